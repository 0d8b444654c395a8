//! Which parties could have made a signature, found without going through them all.

use std::borrow::Cow;
use std::collections::BTreeSet;

use foldhash::HashMap;

use super::party::{Party, PartyExt};

/// Parties, each by its place in the order in which they were given.
#[derive(Default)]
pub(super) struct Index {
    /// By tag in lower case. The empty tag stands for none.
    by_tag: HashMap<String, TagParties>,
    tag_lengths: BTreeSet<usize>,
    tag_initials: Vec<u8>,
    /// By name in lower case.
    by_name: HashMap<String, usize>,
}

/// The parties that take one tag.
#[derive(Default)]
pub(super) struct TagParties {
    all: Vec<usize>,
    /// Those with a pinned key of this id.
    by_key_id: HashMap<String, KeyParties>,
    /// Those that may have a key of any id: their keys are fetched, or are one without a `kid`.
    open: Vec<usize>,
}

#[derive(Default)]
struct KeyParties {
    places: Vec<usize>,
    is_thumbprint: bool,
}

impl Index {
    pub(super) fn add(&mut self, place: usize, party: &Party) {
        self.by_name.entry(party.name().to_ascii_lowercase()).or_insert(place);
        let mut tags: BTreeSet<_> = party.tags.iter().map(|tag| tag.to_ascii_lowercase()).collect();
        if tags.is_empty() {
            tags.insert(String::new());
        }
        for tag in tags {
            self.tag_lengths.insert(tag.len());
            self.tag_initials
                .extend(tag.bytes().next().filter(|it| !self.tag_initials.contains(it)));
            self.by_tag.entry(tag).or_default().add(place, party);
        }
    }

    /// The first party with this name, in any letter case.
    pub(super) fn named(&self, name: &str) -> Option<usize> {
        self.by_name.get(&*lower_case(name)).copied()
    }

    pub(super) fn takers(&self, tag: Option<&str>) -> Option<&TagParties> {
        self.by_tag.get(&*lower_case(tag.unwrap_or_default()))
    }

    /// Whether a party takes signatures without a tag, or with one that occurs anywhere in `line`.
    pub(super) fn may_take(&self, line: &[u8]) -> bool {
        let is_tag =
            |text: &[u8]| str::from_utf8(text).is_ok_and(|it| self.takers(Some(it)).is_some());
        let starts_with_tag = |rest: &[u8]| {
            self.tag_initials.contains(&rest[0].to_ascii_lowercase())
                && self.tag_lengths.iter().map_while(|&length| rest.get(..length)).any(is_tag)
        };
        // Tags come late in a line.
        self.takers(None).is_some() || (0..line.len()).rev().any(|at| starts_with_tag(&line[at..]))
    }
}

impl TagParties {
    fn add(&mut self, place: usize, party: &Party) {
        self.all.push(place);
        let Some(keys) = party.pinned_keys() else { return self.open.push(place) };
        let mut note = |key_id: &str, is_thumbprint: bool| {
            let holders = self.by_key_id.entry(key_id.to_owned()).or_default();
            holders.is_thumbprint |= is_thumbprint;
            if holders.places.last() != Some(&place) {
                holders.places.push(place);
            }
        };
        for entry in keys.keys() {
            let thumbprints = [entry.key().thumbprint(), entry.nonstandard_thumbprint()];
            thumbprints.into_iter().flatten().for_each(|thumbprint| note(thumbprint, true));
            entry.kid().into_iter().for_each(|kid| note(kid, false));
        }
        match keys.keys() {
            [lone] if lone.kid().is_none() => self.open.push(place),
            [_] => note("", false),
            _ => {}
        }
    }

    /// Those that have the key or, for all that is known without a lookup, may have it. A party
    /// that is alone in taking the tag answers for an unknown key too.
    pub(super) fn candidates(&self, key_id: &str) -> Cow<'_, [usize]> {
        if self.all.len() == 1 {
            return Cow::Borrowed(&self.all);
        }
        match self.by_key_id.get(key_id) {
            None => Cow::Borrowed(&self.open),
            // Anyone may choose a kid, but a thumbprint is that of one key.
            Some(it) if it.is_thumbprint || self.open.is_empty() => Cow::Borrowed(&it.places),
            Some(it) => {
                let places: BTreeSet<_> = it.places.iter().chain(&self.open).copied().collect();
                places.into_iter().collect()
            }
        }
    }
}

fn lower_case(text: &str) -> Cow<'_, str> {
    match text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        true => text.to_ascii_lowercase().into(),
        false => text.into(),
    }
}
