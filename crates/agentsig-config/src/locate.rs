//! Finds the line for an error that came up after parsing. The libraries that raise these know
//! nothing of the file, but their messages name the setting or quote its value.

use std::cmp::Reverse;

use crate::document::{At, Item, items};
use crate::error::{causes, join};
use crate::wording::place;

/// What to do, for messages that do not say.
const ADVICE: [(&str, &str); 5] = [
    ("at least one scheme", "add a table such as [web_bot_auth]"),
    ("No such file", "a relative path starts from the configuration's folder"),
    ("Permission denied", "run as a user who may do that"),
    ("Address already in use", "stop what listens there, or choose another port"),
    ("KeyMismatch", "give the key that the certificate was made for"),
];

/// The error on one line, after its place in `text` if that can be told.
pub(crate) fn explain(error: &anyhow::Error, text: &str) -> String {
    let (items, mut causes) = (items(text), causes(error));
    let item = match error.downcast_ref() {
        Some(At { path, from }) => {
            let found = items.iter().filter(|item| item.path == *path && item.offset >= *from);
            found.min_by_key(|item| item.offset)
        }
        None => culprit(&items, &causes),
    };
    if let Some(Item { path, offset, .. }) = item {
        // The place says what these contexts did.
        causes.retain(|cause| !path.iter().any(|key| key == cause.trim_matches(['[', ']'])));
        causes.insert(0, place(text, *offset, Some(&path.join("."))));
    }
    let message = join(causes);
    match ADVICE.iter().find(|(symptom, _)| message.contains(symptom)) {
        Some((_, advice)) if !message.contains("did you mean") => format!("{message}; {advice}"),
        _ => message,
    }
}

/// The item of which the message tells the most.
fn culprit<'i>(items: &'i [Item], causes: &[String]) -> Option<&'i Item> {
    let table = causes.first().and_then(|it| it.strip_prefix('[')?.split_once(']'));
    let table = table.map(|(table, _)| table.trim_start_matches('['));
    let message = causes.join(": ").to_lowercase();
    let mention = |key: &String| {
        let key = key.to_lowercase();
        // The library has `min_ttl` for `min_ttl_secs`, and `window` or `max age` in a sentence.
        let short = key.trim_end_matches("_secs");
        let spellings = [&key, short, &short.replace('_', " ")];
        spellings.into_iter().filter_map(|word| find(&message, word, false)).min()
    };
    let scored = items.iter().filter(|item| table.is_none_or(|it| item.path[0] == it));
    let scored = scored.filter_map(|item| {
        // A message quotes the value at fault before any that it suggests.
        let quoted_at = item.value.as_ref().and_then(|value| quote(&message, value)).map(Reverse);
        let named_at = item.path.last().and_then(mention).map(Reverse);
        let keys_named = item.path.iter().filter_map(mention).count();
        let score = (quoted_at.is_some(), keys_named, quoted_at, named_at, Reverse(item.offset));
        quoted_at.or(named_at).map(|_| (score, item))
    });
    scored.max_by_key(|&(score, _)| score).map(|(_, item)| item)
}

/// Where `message` quotes `value`.
fn quote(message: &str, value: &str) -> Option<usize> {
    let value = value.to_lowercase();
    // A plain word or a number could be there by chance.
    let is_plain = value.parse::<f64>().is_ok() || value.chars().all(char::is_alphabetic);
    let bare = || find(message, value.trim_end_matches('/'), true).filter(|_| !is_plain);
    message.find(&format!("{value:?}")).or_else(bare)
}

/// Where `word` stands by itself in `message`. A path may stand after its folder.
fn find(message: &str, word: &str, is_path: bool) -> Option<usize> {
    let goes_on = |c: char| c.is_alphanumeric() || "_-/".contains(c);
    let starts = message.match_indices(word).map(|(start, _)| start);
    starts.filter(|_| !word.is_empty()).find(|&start| {
        let (before, after) = (&message[..start], &message[start + word.len()..]);
        let is_start = !before.ends_with(goes_on) || (is_path && before.ends_with('/'));
        is_start
            && !before.ends_with('.')
            && !after.trim_start_matches(['.', ':']).starts_with(goes_on)
    })
}
