//! Reads a robots.txt twice: by RFC 9309, and with Google's tolerance for what people write. A crawler
//! may follow either, so a path is disallowed only if both say so.

use foldhash::HashMap;

use super::group::{Group, Line, Path, Rule};

/// The size of a robots.txt. RFC 9309 has crawlers read 500 KiB at least.
pub const MAX_ROBOTS_BYTES: usize = 512 << 10;

/// A robots.txt.
#[derive(Debug)]
pub struct RobotsTxt {
    tolerant: Reading,
    /// `None` if it is the same.
    strict: Option<Reading>,
}

#[derive(Debug)]
struct Reading {
    groups: Vec<Group>,
    /// The groups of each token, in lower case, and of `*`.
    places: HashMap<String, Vec<usize>>,
}

/// A line that means something.
#[derive(PartialEq)]
enum Record<'t> {
    /// Empty if the line names nobody.
    UserAgent(&'t [u8]),
    Rule {
        allows: bool,
        pattern: Vec<u8>,
        number: usize,
        text: &'t [u8],
    },
}

impl RobotsTxt {
    /// Reads a file. Lines that mean nothing are passed over.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_ROBOTS_BYTES {
            return Err(format!("it is over {MAX_ROBOTS_BYTES} bytes"));
        } else if matches!(bytes, [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            return Err("it is in UTF-16, which crawlers do not read; save it as UTF-8".to_owned());
        }
        let mark = bytes.iter().zip(b"\xef\xbb\xbf").take_while(|(it, mark)| it == mark).count();
        let [tolerant, strict] =
            [true, false].map(|is_tolerant| records(&bytes[mark..], is_tolerant));
        let strict = (strict != tolerant).then(|| Reading::new(strict));
        Ok(Self { tolerant: Reading::new(tolerant), strict })
    }

    /// An estimate of its memory.
    pub fn bytes(&self) -> usize {
        let of = |it: &Reading| {
            128 * it.places.len() + it.groups.iter().map(Group::bytes).sum::<usize>()
        };
        of(&self.tolerant) + self.strict.as_ref().map_or(0, of)
    }

    /// The line that disallows `path`, which includes the query. The group is that of the first of
    /// `tokens`, in lower case, that has one, or else that of `*` if the crawler `obeys_star`.
    pub fn disallows<'t>(
        &self,
        tokens: impl Iterator<Item = &'t str> + Clone,
        obeys_star: bool,
        path: &str,
    ) -> Option<&Line> {
        let tokens = tokens.chain(obeys_star.then_some("*"));
        let line = self.tolerant.disallows(tokens.clone(), path)?;
        self.strict.as_ref().map_or(Some(line), |strict| strict.disallows(tokens, path))
    }
}

impl Reading {
    fn new(records: Vec<Record<'_>>) -> Self {
        let mut places = HashMap::<_, Vec<_>>::default();
        let (mut groups, mut has_rules) = (Vec::<Vec<Rule>>::new(), true);
        for record in records {
            match record {
                Record::UserAgent(token) => {
                    groups.extend(std::mem::take(&mut has_rules).then(Vec::new));
                    if !token.is_empty() {
                        let token = String::from_utf8_lossy(token).to_ascii_lowercase();
                        let (places, place) = (places.entry(token).or_default(), groups.len() - 1);
                        places.extend((places.last() != Some(&place)).then_some(place));
                    }
                }
                Record::Rule { allows, pattern, number, text } => {
                    has_rules = true;
                    if let Some(group) = groups.last_mut().filter(|_| !pattern.is_empty()) {
                        group.push(Rule::new(allows, &pattern, Line::new(number, text)));
                    }
                }
            }
        }
        Self { groups: groups.into_iter().map(Group::new).collect(), places }
    }

    fn disallows<'t>(
        &self,
        mut tokens: impl Iterator<Item = &'t str>,
        path: &str,
    ) -> Option<&Line> {
        let places = tokens.find_map(|token| self.places.get(token))?;
        if path.split('?').next() == Some("/robots.txt") {
            return None;
        }
        let spellings = Path::spellings(path);
        let matched = spellings.iter().flatten().flat_map(|path| {
            places.iter().filter_map(move |&place| self.groups[place].longest_match(path))
        });
        matched.max_by_key(|rule| rule.rank()).and_then(Rule::disallowing)
    }
}

fn records(bytes: &[u8], is_tolerant: bool) -> Vec<Record<'_>> {
    let lines = bytes.split(|&it| it == b'\n').map(|it| it.strip_suffix(b"\r").unwrap_or(it));
    let mut records = Vec::new();
    for (line, number) in lines.flat_map(|line| line.split(|&it| it == b'\r')).zip(1..) {
        let text = line.split(|&it| it == b'#').next().unwrap_or_default().trim_ascii();
        let Some((key, value)) = split(text, is_tolerant) else { continue };
        let is = |spellings: &[&str]| match is_tolerant {
            true => spellings.iter().any(|it| {
                key.get(..it.len()).is_some_and(|start| start.eq_ignore_ascii_case(it.as_bytes()))
            }),
            false => key.eq_ignore_ascii_case(spellings[0].as_bytes()),
        };
        let rule = |allows, pattern| Record::Rule { allows, pattern, number, text };
        if is(&["user-agent", "useragent", "user agent"]) {
            records.push(Record::UserAgent(token(value, is_tolerant)));
        } else if is(&["disallow", "dissallow", "dissalow", "disalow", "diasllow", "disallaw"]) {
            records.push(rule(false, value.to_vec()));
        } else if is(&["allow"]) {
            records.push(rule(true, value.to_vec()));
            // Google takes a folder's index page for the folder.
            let name = value.iter().rposition(|&it| it == b'/').map(|at| value.split_at(at + 1));
            let index = name.filter(|(_, name)| is_tolerant && name.starts_with(b"index.htm"));
            records.extend(index.map(|(folder, _)| rule(true, [folder, b"$"].concat())));
        }
    }
    records
}

/// A line's key and value. People forget the colon.
fn split(line: &[u8], is_tolerant: bool) -> Option<(&[u8], &[u8])> {
    if let Some(colon) = line.iter().position(|&it| it == b':') {
        return Some((line[..colon].trim_ascii(), line[colon + 1..].trim_ascii()));
    }
    let mut words = line.split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
    words.next().zip(words.next()).filter(|_| is_tolerant && words.next().is_none())
}

/// Whom a `User-agent` line names. A version after the token is common, and leaves no doubt.
fn token(value: &[u8], is_tolerant: bool) -> &[u8] {
    let is_in_token = |it: &&u8| it.is_ascii_alphanumeric() || b"-_".contains(it);
    let (token, rest) = match value {
        [b'*'] | [b'*', b' ' | b'\t', ..] => value.split_at(1),
        _ => value.split_at(value.iter().take_while(is_in_token).count()),
    };
    if is_tolerant || matches!(rest, [] | [b'/', ..]) { token } else { &[] }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(robots: &str, tokens: &[&str], obeys_star: bool, path: &str) -> Option<String> {
        let robots = RobotsTxt::parse(robots.as_bytes()).unwrap();
        robots.disallows(tokens.iter().copied(), obeys_star, path).map(Line::to_string)
    }

    #[test]
    fn the_first_token_with_a_group_chooses_it() {
        let robots = "User-agent: *\r\nDisallow: /\r\n\r\nUser-agent: Bot2/1.0\r\n\
            Content-Signal: ai-train=no\r\nDisallow: /a # why\r\nUser-agent: Bot2-Image\r\nDisallow:";
        assert_eq!(line(robots, &["x", "bot2"], false, "/a").unwrap(), "line 6: Disallow: /a");
        assert_eq!(line(robots, &["bot2"], true, "/b"), None);
        assert_eq!(line(robots, &["bot2-image", "bot2"], true, "/a"), None);
        assert_eq!(line(robots, &["bot"], true, "/b").unwrap(), "line 2: Disallow: /");
        assert_eq!(line(robots, &["bot"], false, "/b"), None);
        assert_eq!(line(robots, &["bot"], true, "/robots.txt?a"), None);
    }

    #[test]
    fn a_misspelling_can_allow_but_not_disallow() {
        assert_eq!(line("User-agent: *\nDissallow: /", &[], true, "/a"), None);
        let robots = "User-agent: *\nDisallow: /\nallow /a";
        assert_eq!(line(robots, &[], true, "/a"), None);
        assert!(line(robots, &[], true, "/b").is_some());
    }

    #[test]
    fn an_escape_is_no_way_round_a_rule() {
        let robots = "User-agent: *\nDisallow: /private\nDisallow: /é\nDisallow: /a%2a";
        for path in ["/%70rivate", "/%c3%a9", "/a*"] {
            assert!(line(robots, &[], true, path).is_some(), "{path}");
        }
        assert_eq!(line(robots, &[], true, "/Private"), None);
    }

    #[test]
    fn a_file_that_crawlers_would_not_read_whole_is_an_error() {
        assert!(RobotsTxt::parse(&[b'#'; MAX_ROBOTS_BYTES]).is_ok());
        assert!(
            RobotsTxt::parse(&[b'#'; MAX_ROBOTS_BYTES + 1]).unwrap_err().contains("over 524288")
        );
        assert!(RobotsTxt::parse(b"\xff\xfeU\0").unwrap_err().contains("UTF-8"));
    }
}
