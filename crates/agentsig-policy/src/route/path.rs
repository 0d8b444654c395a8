//! The paths of a rule or a rate: exact ones, prefixes and patterns.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

use super::readings;

/// What clients escape in a path.
const ESCAPED: &AsciiSet =
    &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`').add(b'{').add(b'}');

/// Stands for `*` in a stem, where `%2A` gives a plain `*`. No written path has a control character.
pub(super) const STAR: u8 = 1;
/// The segment `**`.
pub(super) const ANY_SEGMENTS: &[u8] = &[STAR, STAR];

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Path {
    /// Without the `/*` of a prefix.
    pub(super) stem: Vec<u8>,
    pub(super) is_prefix: bool,
    /// The stem in one letter case.
    pub(super) folded: Vec<u8>,
    is_pattern: bool,
}

/// Whether a path matches as it stands, and with its final slash, its case or both ignored.
pub(super) type Variants = [bool; 4];

impl Path {
    pub(super) fn everything() -> Self {
        Self::new(Vec::new(), true)
    }

    fn new(stem: Vec<u8>, is_prefix: bool) -> Self {
        Self { folded: fold(&stem).into_owned(), is_pattern: stem.contains(&STAR), stem, is_prefix }
    }

    /// The path as written, decoded, and as a client would escape it.
    pub(super) fn parse(text: &str) -> Result<Vec<Self>, &'static str> {
        let prefix = text.strip_suffix("/*").or(text.strip_suffix("/**"));
        let stem = prefix.unwrap_or(text);
        let decoded: Vec<u8> = percent_decode_str(stem).collect();
        let slashes = |path: &[u8]| path.iter().filter(|&&byte| byte == b'/').count();
        if text.starts_with("*.") {
            return Err(
                "must start with /; for that ending in any folder, write \"/**/\" before it",
            );
        } else if !text.starts_with('/') {
            return Err("must start with /, as in \"/api/*\"");
        } else if stem.split('/').any(|segment| segment.contains("**") && segment != "**") {
            return Err("may have ** only as a whole segment, as in \"/**/*.pdf\"");
        } else if stem.contains(['?', '#']) {
            return Err("has a query or a fragment, and only the path can be matched");
        } else if !readings::has_plain_syntax(&decoded)
            || slashes(&decoded) != slashes(stem.as_bytes())
            || text.contains("//")
            || decoded.iter().any(u8::is_ascii_control)
        {
            return Err(
                "is read differently by different servers; write it without ; \\ // %2F or dot segments",
            );
        }
        let spell = |spelling: fn(&str) -> Vec<u8>| {
            stem.split('*').map(spelling).collect::<Vec<_>>().join(&STAR)
        };
        let stems = [
            spell(|piece| piece.into()),
            spell(|piece| percent_decode_str(piece).collect()),
            spell(|piece| {
                percent_encode(&Cow::from(percent_decode_str(piece)), ESCAPED).to_string().into()
            }),
        ];
        Ok(stems.map(|stem| Self::new(stem, prefix.is_some())).into())
    }

    /// `folded` is `path` after [`fold`].
    pub(super) fn matches(&self, path: &[u8], folded: &[u8]) -> Variants {
        if self.has(&self.stem, path) {
            return [true; 4];
        }
        let loosely = |stem, path| self.has(without_final_slash(stem), without_final_slash(path));
        let in_any_case = self.has(&self.folded, folded);
        [
            false,
            loosely(&self.stem, path),
            in_any_case,
            in_any_case || loosely(&self.folded, folded),
        ]
    }

    /// Whether this matches every path that `other` does.
    pub(super) fn includes(&self, other: &Self) -> bool {
        // A `*` of the other's stands for itself, and only `**` stands for its `**`.
        let fits = |ours: &[u8], theirs: &[u8]| theirs != ANY_SEGMENTS && has_segment(ours, theirs);
        self.is_everything() || in_order(self.segments(), other.segments(), ANY_SEGMENTS, fits)
    }

    /// Whether some path may match both.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let meet = |ours: &[u8], theirs: &[u8]| match (ends(ours), ends(theirs)) {
            (Some((a, b)), Some((c, d))) => {
                (a.starts_with(c) || c.starts_with(a)) && (b.ends_with(d) || d.ends_with(b))
            }
            _ => has_segment(ours, theirs) || has_segment(theirs, ours),
        };
        let is_fixed = |(ours, theirs): &(&[u8], &[u8])| ![ours, theirs].contains(&&ANY_SEGMENTS);
        let is_open = |it: &Self| it.segments().any(|segment| segment == ANY_SEGMENTS);
        if !is_open(self) || !is_open(other) {
            return in_order(self.segments(), other.segments(), ANY_SEGMENTS, meet)
                || in_order(other.segments(), self.segments(), ANY_SEGMENTS, meet);
        }
        // Between their fixed ends, each can take whatever the other asks for.
        let starts = self.segments().zip(other.segments()).take_while(is_fixed);
        let ends = self.segments().rev().zip(other.segments().rev()).take_while(is_fixed);
        starts.chain(ends).all(|(ours, theirs)| meet(ours, theirs))
    }

    pub(super) fn is_everything(&self) -> bool {
        self.is_prefix && self.stem.is_empty()
    }

    fn segments(&self) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
        segments(&self.stem).chain(self.is_prefix.then_some(ANY_SEGMENTS))
    }

    fn has(&self, stem: &[u8], path: &[u8]) -> bool {
        if self.is_pattern {
            let wanted = segments(stem).chain(self.is_prefix.then_some(ANY_SEGMENTS));
            return in_order(wanted, segments(path), ANY_SEGMENTS, has_segment);
        }
        match path.strip_prefix(stem) {
            Some([]) => true,
            Some([next, ..]) => self.is_prefix && (*next == b'/' || stem.is_empty()),
            None => false,
        }
    }
}

fn has_segment(pattern: &[u8], segment: &[u8]) -> bool {
    match ends(pattern) {
        None => pattern == segment,
        // With one `*`, as nearly always, the ends say it all.
        Some((start, end)) if start.len() + end.len() + 1 == pattern.len() => {
            segment.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
        }
        Some(_) => in_order(pattern.iter().copied(), segment.iter().copied(), STAR, |a, b| a == b),
    }
}

/// What comes before the first `*` of a segment and after the last, if it has any.
pub(super) fn ends(segment: &[u8]) -> Option<(&[u8], &[u8])> {
    let is_star = |&byte: &u8| byte == STAR;
    let (first, last) = (segment.iter().position(is_star)?, segment.iter().rposition(is_star)?);
    Some((&segment[..first], &segment[last + 1..]))
}

/// Whether `items` fit `pattern`, in which `any` stands for any number of them. Only the last `any`
/// is ever tried again, so the time is at most the product of the two lengths.
fn in_order<T: PartialEq + Copy, P, I>(
    mut pattern: P,
    mut items: I,
    any: T,
    fits: impl Fn(T, T) -> bool,
) -> bool
where
    P: Iterator<Item = T> + Clone,
    I: Iterator<Item = T> + Clone,
{
    let mut retry: Option<(P, I)> = None;
    loop {
        let wanted = pattern.next();
        if wanted == Some(any) {
            if pattern.clone().next().is_none() {
                return true;
            }
            retry = Some((pattern.clone(), items.clone()));
            continue;
        }
        match (wanted, items.next()) {
            (None, None) => return true,
            (Some(wanted), Some(item)) if fits(wanted, item) => continue,
            _ => {}
        }
        let Some((after_any, rest)) = &mut retry else { return false };
        if rest.next().is_none() {
            return false;
        }
        (pattern, items) = (after_any.clone(), rest.clone());
    }
}

pub(super) fn segments(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> + Clone {
    path.split(|&byte| byte == b'/')
}

/// The path in one letter case. Some servers take `ſ` for `s`, and the Kelvin sign for `k`.
pub(super) fn fold(path: &[u8]) -> Cow<'_, [u8]> {
    if !path.is_ascii() {
        // Which sigma it is depends on the next letter, for which a pattern may have `*`.
        let lower = String::from_utf8_lossy(path).to_uppercase().to_lowercase();
        lower.replace('ς', "σ").into_bytes().into()
    } else if path.iter().any(u8::is_ascii_uppercase) {
        path.to_ascii_lowercase().into()
    } else {
        path.into()
    }
}

pub(super) fn without_final_slash(path: &[u8]) -> &[u8] {
    path.strip_suffix(b"/").unwrap_or(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap().remove(1)
    }

    #[test]
    fn a_star_stays_in_its_segment_and_two_take_any_number() {
        let cases = [
            ("/**/*.pdf", &["/a.pdf", "/a/b/.pdf", "/a.pdf/b.pdf"][..], &["/a.pdf/b", "/pdf"][..]),
            ("/*.pdf", &["/a.pdf"], &["/a/b.pdf"]),
            ("/p/*/buy", &["/p/1/buy", "/p//buy"], &["/p/buy", "/p/1/2/buy", "/p/1/buy/x"]),
            ("/p/*/*", &["/p/1", "/p/", "/p/1/2/3"], &["/p", "/q/1"]),
            ("/a*b*c", &["/abc", "/a-b-b-cc"], &["/ac", "/a/b/c", "/abcd"]),
            ("/ab*ba", &["/abba"], &["/aba"]),
            ("/a/**", &["/a", "/a/b/c"], &["/ab"]),
            ("/**/x/**/y", &["/x/y", "/x/x/a/y/y"], &["/y/x", "/x/y/z"]),
            ("/a%2Ab", &["/a*b"], &["/axb"]),
        ];
        for (pattern, matched, others) in cases {
            let matches = |it: &&str| path(pattern).matches(it.as_bytes(), it.as_bytes())[0];
            assert!(matched.iter().all(matches) && !others.iter().any(matches), "{pattern}");
        }
    }

    #[test]
    fn patterns_are_compared_with_each_other() {
        let cases = [
            ("/a/*", "/a/*/b", true, true),
            ("/**/*.pdf", "/a/x*.pdf", true, true),
            ("/**/*.pdf", "/a/*", false, true),
            ("/*/b", "/**/b", false, true),
            ("/a/*", "/b/**/*.pdf", false, false),
            ("/**/*.pdf", "/**/*.png", false, false),
            ("/**/*.pdf", "/robots.txt", false, false),
        ];
        for (one, other, includes, overlaps) in cases {
            let found = (path(one).includes(&path(other)), path(other).overlaps(&path(one)));
            assert_eq!(found, (includes, overlaps), "{one} {other}");
        }
    }
}
