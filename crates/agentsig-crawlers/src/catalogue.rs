//! Every crawler that a verifier knows, checked and ready to be looked up.

use std::sync::LazyLock;

use agentsig_core::internal::Profile;
use agentsig_core::text::{printable, without_secrets};
use agentsig_core::{ConfigError, Crawler, Origin, Purpose};
use agentsig_policy::internal::Networks;
use foldhash::HashSet;
use http::Uri;
use serde::Deserialize;

use crate::entry::{Entry, Written};
use crate::list::AddressList;
use crate::tokens::Tokens;

#[derive(Deserialize)]
struct File {
    crawler: Vec<Written>,
}

static BUILT_IN: LazyLock<File> = LazyLock::new(|| {
    toml::from_str(include_str!("../catalogue.toml")).expect("a test reads the catalogue")
});

/// The built-in entries and a user's own.
#[derive(Debug)]
pub struct Catalogue {
    entries: Vec<Known>,
    pub(crate) tokens: Tokens,
}

/// An entry that has been checked.
#[derive(Debug)]
pub struct Known {
    /// What rules and handlers see of it.
    pub crawler: Crawler,
    /// Its description.
    pub written: Written,
    /// The URLs of its lists.
    pub urls: Vec<String>,
    /// The addresses that were given whole.
    pub(crate) lists: Vec<AddressList>,
    /// Its domains for reverse DNS, with a space between them.
    pub(crate) suffixes: String,
    /// What it answers to in robots.txt and in a list of services, in lower case. Its own name is first.
    pub(crate) names: Vec<String>,
    pub(crate) fallback: Option<String>,
}

/// The key at fault, the member if it is a list, and why.
type Problem<'w> = (&'static str, &'w str, String);

impl Catalogue {
    /// The built-in entries, with `custom` ones added or in their place.
    pub fn new(custom: &[Entry]) -> Result<Self, ConfigError> {
        let own: HashSet<&str> = custom.iter().map(|it| it.0.name.as_str()).collect();
        let built_in = BUILT_IN.crawler.iter().filter(|it| !own.contains(it.name.as_str()));
        let mut this = Self { entries: Vec::new(), tokens: Tokens::default() };
        let mut names = HashSet::default();
        for written in built_in.chain(custom.iter().map(|it| &it.0)) {
            let added = match names.insert(&written.name) {
                true => this.add(written),
                false => Err(("name", &*written.name, "is given twice".to_owned())),
            };
            added.map_err(|(key, member, why)| {
                let place = custom.iter().rposition(|it| it.0.name == written.name).unwrap_or(0);
                let (name, shown) = (printable(&written.name), without_secrets(member));
                ConfigError::new(format!("the crawler {name:?}: {key}: {shown:?} {why}"))
                    .at_member(format!("crawlers.custom.{place}.{key}"), member)
            })?;
        }
        Ok(this)
    }

    /// Every entry.
    pub fn entries(&self) -> &[Known] {
        &self.entries
    }

    /// The entry that a `User-Agent` claims.
    pub fn claimed_by(&self, user_agent: &[u8]) -> Option<&Known> {
        self.tokens.find(user_agent).map(|token| &self.entries[self.tokens.get(token).entry])
    }

    /// The places of the entries that `crawler:`, `operator:` or `purpose:` and a name stand for.
    /// `None` if `id` has none of those prefixes.
    pub fn select(&self, id: &str) -> Option<Result<Vec<usize>, ConfigError>> {
        let (kind, name) = id.split_once(':')?;
        let of: fn(&Crawler) -> &str = match kind {
            "crawler" => Crawler::name,
            "operator" => Crawler::operator,
            "purpose" => |it| it.purpose().as_str(),
            _ => return None,
        };
        let names = self.entries.iter().map(|it| of(&it.crawler));
        let found = names.clone().enumerate().filter(|(_, it)| it.eq_ignore_ascii_case(name));
        let found: Vec<_> = found.map(|(at, _)| at).collect();
        if !found.is_empty() {
            return Some(Ok(found));
        }
        let name = name.to_ascii_lowercase();
        let by_token = self.claimed_by(name.as_bytes()).map(|it| of(&it.crawler));
        let likeness = |it: &&str| (strsim::jaro_winkler(it, &name) * 1000.0) as u32;
        let nearest = by_token.or_else(|| names.max_by_key(likeness)).unwrap_or_default();
        Some(Err(ConfigError::new(format!(
            "{:?} is not in the catalogue, which `agentsig crawlers` prints; did you mean \
             \"{kind}:{nearest}\"?",
            printable(id)
        ))))
    }

    fn add<'w>(&mut self, written: &'w Written) -> Result<(), Problem<'w>> {
        let known = Known::new(written)?;
        for token in &written.user_agents {
            self.tokens.insert(token, self.entries.len()).map_err(|owner| {
                let why = match owner.map(|at| self.entries.get(at).unwrap_or(&known)) {
                    Some(owner) => format!(
                        "is taken by the crawler {:?}; give yours that name to replace it",
                        owner.crawler.name()
                    ),
                    None => "must be one word of 3 to 64 letters, digits, - and _, without a \
                        version, as in \"ExampleBot\""
                        .to_owned(),
                };
                ("user_agents", token.as_str(), why)
            })?;
        }
        self.entries.push(known);
        Ok(())
    }
}

impl Known {
    fn new(written: &Written) -> Result<Self, Problem<'_>> {
        let Written { name, operator, purpose, user_agents, agents, .. } = written;
        for (key, text) in [("name", name), ("operator", operator)] {
            let is_plain = |it: u8| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'_');
            if !(1..=64).contains(&text.len()) || !text.bytes().all(is_plain) {
                let why = "must be 1 to 64 lower-case letters, digits, -, . and _";
                return Err((key, text, why.to_owned()));
            }
        }
        let Some(purpose) = Purpose::all().find(|it| it.as_str() == purpose) else {
            let all = Purpose::all().map(Purpose::as_str).collect::<Vec<_>>().join(", ");
            return Err(("purpose", purpose, format!("is not one of {all}")));
        };
        if user_agents.is_empty() && agents.is_empty() {
            return Err(("name", name, "has no user_agents or agents to be known by".to_owned()));
        }
        let (urls, lists) = addresses(written)?;
        let suffixes = written.reverse_dns.iter().map(|it| suffix(it));
        let names = user_agents.first().into_iter().chain([name]);
        let (id, operator, agents) = (format!("crawler:{name}"), operator.clone(), agents.clone());
        Ok(Self {
            crawler: Profile { id, name: name.as_str().into(), operator, purpose, agents }.into(),
            urls,
            lists,
            suffixes: suffixes.collect::<Result<Vec<_>, _>>()?.join(" "),
            names: names.map(|it| it.to_ascii_lowercase()).collect(),
            fallback: written.robots_fallback.as_ref().map(|it| it.to_ascii_lowercase()),
            written: Written { lists: Vec::new(), ..written.clone() },
        })
    }

    /// Whether it has a list of addresses, given whole or by its URL.
    pub fn has_addresses(&self) -> bool {
        !(self.urls.is_empty() && self.lists.is_empty())
    }

    /// Whether the `*` group of robots.txt binds it. It does not bind one that a person sent.
    pub(crate) fn obeys_star(&self) -> bool {
        !self.written.ignores_star
            && !matches!(self.crawler.purpose(), Purpose::Assistant | Purpose::Preview)
    }
}

fn addresses(written: &Written) -> Result<(Vec<String>, Vec<AddressList>), Problem<'_>> {
    let (urls, networks): (Vec<_>, Vec<_>) =
        written.addresses.iter().partition(|it| it.contains("://"));
    let is_https = |url: &str| {
        let origin = url.parse::<Uri>().ok().and_then(|uri| Origin::of(&uri).ok());
        origin.is_some_and(|it| it.scheme() == "https")
    };
    let wrong_url = urls.iter().find(|it| !is_https(it));
    if let Some(it) = wrong_url.or(networks.iter().find(|it| Networks::parse([it]).is_err())) {
        let why =
            "is neither an https URL without credentials nor a network, as in \"192.0.2.0/24\"";
        return Err(("addresses", it, why.to_owned()));
    }
    let networks = Networks::parse(&networks).ok().filter(|_| !networks.is_empty());
    let lists = written.lists.iter().map(|(name, bytes)| {
        AddressList::parse(bytes)
            .map_err(|why| ("addresses", &**name, format!("is unusable: {why}")))
    });
    let lists = lists.chain(networks.map(|it| Ok(it.into())));
    Ok((urls.into_iter().cloned().collect(), lists.collect::<Result<_, _>>()?))
}

fn suffix(text: &str) -> Result<String, Problem<'_>> {
    let suffix = text.trim_matches('.').to_ascii_lowercase();
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && label.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-')
    };
    let why = if !suffix.contains('.') || !suffix.split('.').all(is_label) {
        "must be a domain, as in \"crawl.example.com\""
    } else if ["googleusercontent.com", "bc.googleusercontent.com", "amazonaws.com"]
        .contains(&&*suffix)
    {
        "is where any customer of that cloud has a name"
    } else {
        return Ok(suffix);
    };
    Err(("reverse_dns", text, why.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(name: &str) -> Entry {
        Entry::new(name, "example", Purpose::Search).user_agents(["ExampleBot"])
    }

    #[test]
    fn the_catalogue_holds_no_addresses_and_every_purpose() {
        let catalogue = Catalogue::new(&[]).unwrap();
        assert!(catalogue.entries.len() >= 80);
        assert!(catalogue.entries.iter().all(|it| it.lists.is_empty()));
        assert!(
            Purpose::all().all(|it| catalogue.select(&format!("purpose:{it}")).unwrap().is_ok())
        );
    }

    #[test]
    fn an_entry_takes_the_place_of_one_of_its_name() {
        let catalogue = Catalogue::new(&[entry("gptbot")]).unwrap();
        assert!(catalogue.claimed_by(b"GPTBot/1.0").is_none());
        assert_eq!(catalogue.claimed_by(b"ExampleBot/1.0").unwrap().crawler.name(), "gptbot");
    }

    #[test]
    fn an_unknown_name_gets_a_suggestion() {
        let catalogue = Catalogue::new(&[]).unwrap();
        let cases = [
            ("crawler:gtpbot", "crawler:gptbot"),
            ("crawler:Googlebot-Image", "crawler:googlebot"),
            ("operator:open-ai", "operator:openai"),
            ("purpose:train", "purpose:training"),
        ];
        for (id, meant) in cases {
            let error = catalogue.select(id).unwrap().unwrap_err().to_string();
            assert!(error.ends_with(&format!("did you mean {meant:?}?")), "{error}");
        }
    }

    #[test]
    fn a_mistake_names_its_key() {
        let cases = [
            (entry("Example"), "name: "),
            (Entry::new("a", "b", Purpose::Seo), "no user_agents or agents"),
            (entry("a").user_agents(["Bot/1.0"]), "without a version"),
            (entry("a").user_agents(["gptbot"]), "taken by the crawler \"gptbot\""),
            (entry("a").addresses(["http://example.com/a.json"]), "neither an https URL"),
            (entry("a").addresses(["https://user:hunter2@example.com/"]), "without credentials"),
            (entry("a").addresses(["192.0.2.0/33"]), "nor a network"),
            (entry("a").address_list(""), "it lists no address"),
            (entry("a").reverse_dns(["com"]), "must be a domain"),
            (entry("a").reverse_dns(["googleusercontent.com"]), "any customer"),
        ];
        for (entry, expected) in cases {
            let error = Catalogue::new(&[entry]).unwrap_err().to_string();
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
        let twice = Catalogue::new(&[entry("a"), entry("a")]).unwrap_err();
        assert!(twice.to_string().contains("twice"));
    }
}
