//! RFC 3339 timestamps, to the second.

use agentsig_core::UnixTime;
use jiff::Timestamp;
use jiff::civil::{DateTime, datetime};
use jiff::fmt::temporal::{DateTimePrinter, Pieces};

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);

pub(crate) fn parse(text: &str) -> Option<UnixTime> {
    let secs = plain_seconds(text).or_else(|| seconds(text))?;
    Some(UnixTime::from_secs(secs.try_into().unwrap_or(0)))
}

/// Reads `2025-11-14T18:22:00Z`, which is what nearly every signer sends.
fn plain_seconds(text: &str) -> Option<i64> {
    const SHAPE: &[u8; 20] = b"0000-00-00T00:00:00Z";
    let text: &[u8; 20] = text.as_bytes().try_into().ok()?;
    let fits =
        |(&byte, &shape): (&u8, &u8)| byte == shape || (shape == b'0' && byte.is_ascii_digit());
    text.iter().zip(SHAPE).all(fits).then_some(())?;
    let two = |at: usize| ((text[at] - b'0') * 10 + (text[at + 1] - b'0')) as i8;
    let year = i16::from(two(0)) * 100 + i16::from(two(2));
    let time = DateTime::new(year, two(5), two(8), two(11), two(14), two(17), 0).ok()?;
    Some(time.duration_since(EPOCH).as_secs())
}

fn seconds(text: &str) -> Option<i64> {
    // RFC 3339 allows more fractional digits than jiff does.
    let text = match text.split_once('.') {
        None => text,
        Some((whole, rest)) => {
            let offset = rest.trim_start_matches(|c: char| c.is_ascii_digit());
            &(offset.len() < rest.len()).then(|| [whole, offset].concat())?
        }
    };
    // A `Timestamp` ends before 9999-12-31T23:59:59Z, which is how many issuers write "never".
    let pieces = Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time()?).duration_since(EPOCH).as_secs();
    Some(local - i64::from(pieces.to_numeric_offset()?.seconds()))
}

pub(crate) fn format(time: UnixTime) -> String {
    let latest = Timestamp::MAX.as_second();
    let secs = i64::try_from(time.as_secs()).map_or(latest, |secs| secs.min(latest));
    // A text with no room to spare becomes a header without a further allocation.
    let mut text = String::with_capacity("0000-00-00T00:00:00Z".len());
    let time = Timestamp::from_second(secs).unwrap_or(Timestamp::MAX);
    DateTimePrinter::new().print_timestamp(&time, &mut text).expect("a string takes any text");
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_agrees_with_jiff() {
        let mut shortcuts = 0;
        for (at, byte) in (0..20).flat_map(|at| (b' '..=b'z').map(move |byte| (at, byte))) {
            for mut text in [*b"2024-02-29T23:59:59Z", *b"9999-12-31T00:00:60Z"] {
                text[at] = byte;
                let text = str::from_utf8(&text).unwrap();
                shortcuts += usize::from(plain_seconds(text).is_some());
                assert_eq!(plain_seconds(text).or(seconds(text)), seconds(text), "{text}");
            }
        }
        assert!(shortcuts > 80, "{shortcuts}");
    }

    #[test]
    fn every_spelling_of_an_instant_is_read() {
        let time = UnixTime::from_secs(1_763_144_520);
        assert_eq!(format(time), "2025-11-14T18:22:00Z");
        let spellings =
            ["t18:22:00z", "T19:22:00+01:00", " 18:22:00-00:00", "T18:22:00.123456789012Z"];
        for spelling in spellings {
            assert_eq!(parse(&format!("2025-11-14{spelling}")), Some(time), "{spelling}");
        }
        for text in ["2025-11-14T18:22:00", "2025-11-14T18:22:00.Z", "1763144520", ""] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
