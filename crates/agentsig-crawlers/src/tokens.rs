//! Finds a crawler's name in a `User-Agent`.

use foldhash::HashMap;

const MAX_TOKEN_BYTES: usize = 64;

#[derive(Debug)]
pub(crate) struct Tokens {
    /// Each token as a whole word, which is at an even place, and then as the start of one.
    all: Vec<Token>,
    places: HashMap<Vec<u8>, usize>,
    /// A bit for the first three letters of each token, which rules out nearly every other word.
    starts: Box<[u64; 512]>,
}

#[derive(Debug)]
pub(crate) struct Token {
    /// In lower case.
    pub(crate) text: String,
    /// The place of its entry.
    pub(crate) entry: usize,
    /// If not, a hyphen follows it. That may be a sibling, as `Googlebot-Recipes` would be, or something
    /// else, as `claude-agent-sdk` is.
    pub(crate) is_whole: bool,
}

impl Token {
    /// The word of `text` that starts with this token and a hyphen, in lower case.
    pub(crate) fn longer_word(&self, text: &[u8]) -> Option<String> {
        let text = (!self.is_whole).then(|| text.to_ascii_lowercase())?;
        let mut words = text.split(|&byte| !is_in_word(byte));
        let word =
            words.find(|it| matches!(it.strip_prefix(self.text.as_bytes()), Some([b'-', ..])))?;
        String::from_utf8(word.to_vec()).ok()
    }
}

impl Default for Tokens {
    fn default() -> Self {
        Self { all: Vec::new(), places: HashMap::default(), starts: Box::new([0; 512]) }
    }
}

impl Tokens {
    /// The error has the entry that owns the token, or `None` if it is no token.
    pub(crate) fn insert(&mut self, token: &str, entry: usize) -> Result<(), Option<usize>> {
        let token = token.to_ascii_lowercase();
        let is_word = token.len() <= MAX_TOKEN_BYTES && token.bytes().all(is_in_word);
        let (word, bit) = start_of(token.as_bytes()).filter(|_| is_word).ok_or(None)?;
        if let Some(&place) = self.places.get(token.as_bytes()) {
            let owner = self.all[place].entry;
            return if owner == entry { Ok(()) } else { Err(Some(owner)) };
        }
        self.starts[word] |= bit;
        self.places.insert(token.clone().into(), self.all.len());
        self.all.extend([true, false].map(|is_whole| Token {
            text: token.clone(),
            entry,
            is_whole,
        }));
        Ok(())
    }

    /// The token at a place that [`find`](Self::find) gave.
    pub(crate) fn get(&self, place: usize) -> &Token {
        &self.all[place]
    }

    /// The longest token that stands in `text` as a word.
    pub(crate) fn find(&self, text: &[u8]) -> Option<usize> {
        let (mut longest, mut at) = (None, 0);
        while at < text.len() {
            let length = text[at..].iter().take_while(|&&byte| is_in_word(byte)).count();
            let word = &text[at..at + length];
            if start_of(word).is_some_and(|(word, bit)| self.starts[word] & bit != 0)
                && let Some(found) = self.at_start_of(word)
                && !is_a_likeness(&text[..at])
            {
                longest = self.longer(longest, Some(found));
            }
            at += length + 1;
        }
        longest
    }

    /// The first, if they are as long.
    pub(crate) fn longer(&self, first: Option<usize>, second: Option<usize>) -> Option<usize> {
        second
            .into_iter()
            .chain(first)
            .max_by_key(|&place| (self.all[place].text.len(), self.all[place].is_whole))
    }

    fn at_start_of(&self, word: &[u8]) -> Option<usize> {
        let (mut lower, length) = ([0; MAX_TOKEN_BYTES], word.len().min(MAX_TOKEN_BYTES));
        lower[..length].copy_from_slice(&word[..length]);
        lower[..length].make_ascii_lowercase();
        let ends = (3..=length).rev().filter(|&end| word.get(end).is_none_or(|&it| it == b'-'));
        ends.into_iter()
            .find_map(|end| Some(self.places.get(&lower[..end])? + usize::from(end < word.len())))
    }
}

fn is_in_word(byte: u8) -> bool {
    static TABLE: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0u8);
        while byte < 128 {
            table[byte as usize] = byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
            byte += 1;
        }
        table
    };
    TABLE[usize::from(byte)]
}

/// A letter's low five bits are the same in both cases.
fn start_of(word: &[u8]) -> Option<(usize, u64)> {
    let start = word.first_chunk::<3>()?.iter().fold(0, |all, it| all << 5 | usize::from(it & 31));
    Some((start / 64, 1 << (start % 64)))
}

/// Whether what follows `before` is only something that the caller resembles.
fn is_a_likeness(before: &[u8]) -> bool {
    let before = before.trim_ascii_end();
    [&b"like"[..], b"compatible with"].iter().any(|words| {
        let Some(start) = before.len().checked_sub(words.len()) else { return false };
        before[start..].eq_ignore_ascii_case(words)
            && before[..start].last().is_none_or(|it| !it.is_ascii_alphanumeric())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_whole_word_is_the_claim() {
        let mut tokens = Tokens::default();
        for (entry, token) in ["Googlebot", "Googlebot-Image", "bingbot"].into_iter().enumerate() {
            tokens.insert(token, entry).unwrap();
        }
        let cases = [
            ("Mozilla/5.0 (compatible; GOOGLEBOT/2.1)", Some("googlebot")),
            ("Googlebot-Image/1.0", Some("googlebot-image")),
            ("Googlebot-Recipes", Some("googlebot")),
            ("bingbot Googlebot-Image Googlebot", Some("googlebot-image")),
            ("(KHTML, like Gecko) bingbot", Some("bingbot")),
            ("unlike bingbot", Some("bingbot")),
            ("Feedly/1.0 (like Googlebot)", None),
            ("Fetcher (Compatible With  bingbot/2.0)", None),
            ("NotGooglebot Googlebots not-bingbot bingbot_2", None),
            ("", None),
        ];
        for (text, expected) in cases {
            assert_eq!(
                tokens.find(text.as_bytes()).map(|it| &*tokens.get(it).text),
                expected,
                "{text}"
            );
        }
    }
}
