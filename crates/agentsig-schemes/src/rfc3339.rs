//! RFC 3339 timestamps, to the second.

use agentsig_core::UnixTime;
use jiff::Timestamp;
use jiff::civil::{DateTime, datetime};
use jiff::fmt::temporal::Pieces;

const EPOCH: DateTime = datetime(1970, 1, 1, 0, 0, 0, 0);

pub(crate) fn parse(text: &str) -> Option<UnixTime> {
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
    let secs = local - i64::from(pieces.to_numeric_offset()?.seconds());
    Some(UnixTime::from_secs(secs.try_into().unwrap_or(0)))
}

pub(crate) fn format(time: UnixTime) -> String {
    let latest = Timestamp::MAX.as_second();
    let secs = i64::try_from(time.as_secs()).map_or(latest, |secs| secs.min(latest));
    Timestamp::from_second(secs).unwrap_or(Timestamp::MAX).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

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
