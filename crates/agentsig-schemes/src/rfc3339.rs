//! RFC 3339 timestamps, to the second.

use agentsig_core::UnixTime;
use jiff::Timestamp;

pub(crate) fn parse(text: &str) -> Option<UnixTime> {
    // RFC 3339 allows more fractional digits than jiff does.
    let timestamp: Timestamp = match text.split_once('.') {
        None => text.parse().ok()?,
        Some((whole, rest)) => {
            let offset = rest.trim_start_matches(|c: char| c.is_ascii_digit());
            (offset.len() < rest.len()).then(|| [whole, offset].concat())?.parse().ok()?
        }
    };
    Some(UnixTime::from_secs(timestamp.as_second().try_into().unwrap_or(0)))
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
