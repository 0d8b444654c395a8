//! Times as people type and read them.

use agentsig::UnixTime;
use jiff::Timestamp;

/// Reads Unix seconds or RFC 3339.
pub(crate) fn parse(text: &str) -> Result<UnixTime, &'static str> {
    let time = match text.parse() {
        Ok(secs) => Timestamp::from_second(secs).map_err(|_| "too far off; is it in milliseconds?"),
        Err(_) => {
            text.parse().map_err(|_| "expected Unix seconds, or a time like 2030-01-31T12:00:00Z")
        }
    };
    time?.as_second().try_into().map(UnixTime::from_secs).map_err(|_| "the time is before 1970")
}

/// RFC 3339, or the bare number if it is beyond the calendar.
pub(crate) fn show(time: UnixTime) -> String {
    let date = time.as_secs().try_into().ok().and_then(|secs| Timestamp::from_second(secs).ok());
    date.map_or_else(|| time.to_string(), |date| date.to_string())
}
