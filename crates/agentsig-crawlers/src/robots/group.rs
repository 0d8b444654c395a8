//! Matches a path against the rules of one group of a robots.txt.

use std::borrow::Cow;
use std::fmt;

use agentsig_core::text::printable;
use memchr::memmem;

/// A line of a robots.txt, to be quoted.
#[derive(Debug)]
pub struct Line {
    number: usize,
    text: String,
}

#[derive(Debug)]
pub(super) struct Rule {
    /// What comes before the first `*`.
    start: Box<[u8]>,
    /// What comes after each `*`.
    pieces: Vec<Box<[u8]>>,
    /// Whether it ends in `$`.
    is_anchored: bool,
    length: usize,
    allows: bool,
    line: Line,
}

#[derive(Debug)]
pub(super) struct Group {
    /// In the order of their starts.
    rules: Vec<Rule>,
    /// For each rule: the last one before it whose start is a prefix of its own, and the [`pairs`] that
    /// a path must have.
    links: Vec<(Option<u32>, u128)>,
}

/// A request's path and query.
pub(super) struct Path<'p> {
    bytes: Cow<'p, [u8]>,
    pairs: u128,
}

impl Line {
    pub(super) fn new(number: usize, text: &[u8]) -> Self {
        let text = String::from_utf8_lossy(&text[..text.len().min(200)]);
        Self { number, text: printable(&text).into_owned() }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.number, self.text)
    }
}

impl Rule {
    pub(super) fn new(allows: bool, pattern: &[u8], line: Line) -> Self {
        let pattern = respell(pattern, |it| !it.is_ascii(), |_| false);
        let open = pattern.strip_suffix(b"$");
        let mut pieces = open.unwrap_or(&pattern).split(|&it| it == b'*').map(Box::from);
        let (start, is_anchored) = (pieces.next().unwrap_or_default(), open.is_some());
        Self { start, pieces: pieces.collect(), is_anchored, length: pattern.len(), allows, line }
    }

    /// The longest rule wins, and of two as long the one that allows.
    pub(super) fn rank(&self) -> (usize, bool) {
        (self.length, self.allows)
    }

    pub(super) fn disallowing(&self) -> Option<&Line> {
        (!self.allows).then_some(&self.line)
    }

    /// Each piece takes its first place, so nothing is tried twice.
    fn matches(&self, path: &[u8]) -> bool {
        let Some(mut rest) = path.strip_prefix(&*self.start) else { return false };
        let mut pieces = &self.pieces[..];
        if self.is_anchored {
            let Some((last, others)) = pieces.split_last() else { return rest.is_empty() };
            let Some(before) = rest.strip_suffix(&**last) else { return false };
            (rest, pieces) = (before, others);
        }
        let after = |rest, piece: &[u8]| Some(&rest[memmem::find(rest, piece)? + piece.len()..]);
        pieces.iter().try_fold(rest, |rest: &[u8], piece| after(rest, piece)).is_some()
    }
}

impl Group {
    pub(super) fn new(mut rules: Vec<Rule>) -> Self {
        rules.sort_by(|a, b| a.start.cmp(&b.start));
        let (mut links, mut open) = (Vec::new(), Vec::<u32>::new());
        for (rule, place) in rules.iter().zip(0..) {
            while open.pop_if(|it| !rule.start.starts_with(&rules[*it as usize].start)).is_some() {}
            let needed = rule.pieces.iter().fold(pairs(&rule.start), |all, it| all | pairs(it));
            links.push((open.last().copied(), needed));
            open.push(place);
        }
        Self { rules, links }
    }

    pub(super) fn bytes(&self) -> usize {
        let of = |it: &Rule| 2 * size_of::<Rule>() + 2 * it.length + 32 * it.pieces.len();
        size_of::<Self>() + self.rules.iter().map(of).sum::<usize>()
    }

    /// Every start that is a prefix of the path is also one of the last start that sorts before it.
    pub(super) fn longest_match(&self, path: &Path<'_>) -> Option<&Rule> {
        let last = self.rules.partition_point(|it| *it.start <= *path.bytes).checked_sub(1);
        let chain = std::iter::successors(last, |&at| self.links[at].0.map(|it| it as usize));
        let likely = chain.filter(|&at| self.links[at].1 & !path.pairs == 0);
        let matched = likely.map(|at| &self.rules[at]).filter(|it| it.matches(&path.bytes));
        matched.max_by_key(|rule| rule.rank())
    }
}

impl<'p> Path<'p> {
    /// The path as it was sent, and as RFC 9309 compares it if that differs: without needless
    /// escapes, and with the characters that are special in a rule escaped.
    pub(super) fn spellings(path: &'p str) -> [Option<Self>; 2] {
        let new = |bytes: Cow<'p, [u8]>| Some(Self { pairs: pairs(&bytes), bytes });
        let path = path.as_bytes();
        if memchr::memchr3(b'%', b'*', b'$', path).is_none() {
            return [new(path.into()), None];
        }
        let is_unreserved = |it: u8| it.is_ascii_alphanumeric() || b"-._~".contains(&it);
        let plain = respell(path, |it| b"*$".contains(&it), is_unreserved);
        [new(respell(path, |_| false, |_| false).into()), new(plain.into())]
    }
}

/// `text` with some bytes escaped, some unescaped, and every escape in upper case.
fn respell(
    mut text: &[u8],
    escapes: impl Fn(u8) -> bool,
    unescapes: impl Fn(u8) -> bool,
) -> Vec<u8> {
    let digit = |it: &u8| char::from(*it).to_digit(16).map(|it| it as u8);
    let mut all = Vec::with_capacity(text.len());
    while let [first, rest @ ..] = text {
        let escaped = match text {
            [b'%', high, low, ..] => digit(high).zip(digit(low)).map(|(high, low)| high << 4 | low),
            _ => None,
        };
        let byte = escaped.unwrap_or(*first);
        if escaped.map_or(escapes(byte), |it| !unescapes(it)) {
            all.push(b'%');
            all.extend([byte >> 4, byte & 15].map(|it| b"0123456789ABCDEF"[usize::from(it)]));
        } else {
            all.push(byte);
        }
        text = &rest[if escaped.is_some() { 2 } else { 0 }..];
    }
    all
}

/// A bit for each pair of neighbouring bytes, which rules out most wildcards without a search.
fn pairs(bytes: &[u8]) -> u128 {
    bytes
        .windows(2)
        .fold(0, |all, it| all | 1 << (it[0].wrapping_mul(37).wrapping_add(it[1]) & 127))
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn by_the_book(pattern: &[u8], path: &[u8]) -> bool {
        match pattern {
            [] => true,
            [b'$'] => path.is_empty(),
            [b'*', rest @ ..] => (0..=path.len()).any(|at| by_the_book(rest, &path[at..])),
            [first, rest @ ..] => path.first() == Some(first) && by_the_book(rest, &path[1..]),
        }
    }

    #[test]
    fn the_index_finds_the_rule_that_trying_every_one_would() {
        let rng = &mut StdRng::seed_from_u64(1);
        let mut random = |letters: &[u8]| -> Vec<u8> {
            let length = rng.random_range(0..7);
            [b'/'].into_iter().chain((0..length).map(|_| *letters.choose(rng).unwrap())).collect()
        };
        let mut matched = 0;
        for _ in 0..200 {
            let patterns: Vec<_> = (0..20).map(|_| random(b"aab/*$")).collect();
            let rules = patterns.iter().map(|it| Rule::new(false, it, Line::new(0, b"")));
            let group = Group::new(rules.collect());
            for _ in 0..50 {
                let path = String::from_utf8(random(b"ab/")).unwrap();
                let expected = patterns.iter().filter(|it| by_the_book(it, path.as_bytes()));
                let [Some(spelt), None] = Path::spellings(&path) else { panic!("{path}") };
                let found = group.longest_match(&spelt).map(|rule| rule.length);
                assert_eq!(found, expected.map(Vec::len).max(), "{path} {patterns:?}");
                matched += usize::from(found > Some(1));
            }
        }
        assert!(matched > 2000, "{matched}");
    }
}
