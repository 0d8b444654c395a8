//! Which of a host's URLs a stranger can make up without end.

use agentsig_rfc9421::directory::WELL_KNOWN_PATH;
use http::Uri;

use crate::cache::{HostShare, Varied};

const WELL_KNOWN_PATHS: [&str; 2] = [WELL_KNOWN_PATH, "/.well-known/ucp"];

/// Whether `url` is a well-known path on the default port. A host has only so many of those.
pub(crate) fn is_fixed(url: &str) -> bool {
    let plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.');
    let origin = WELL_KNOWN_PATHS.iter().find_map(|path| url.strip_suffix(path));
    origin.and_then(|it| it.strip_prefix("https://")).is_some_and(|host| host.bytes().all(plain))
}

/// `None` for a URL that is fixed, or that will not be fetched.
pub(super) fn host_share(url: &str) -> Option<HostShare> {
    let uri: Uri = url.parse().ok().filter(|_| !is_fixed(url))?;
    let part = match uri.query() {
        Some(_) => Varied::Query,
        None if WELL_KNOWN_PATHS.contains(&uri.path()) => Varied::Port,
        None => Varied::Path,
    };
    Some(HostShare { host: uri.host()?.trim_end_matches('.').to_ascii_lowercase(), part })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_well_known_url_in_its_one_spelling_goes_uncounted() {
        assert!(host_share("https://bot.example/.well-known/ucp").is_none());
        for start in ["Bot.example", "bot.example:1", "bot.example./a", "bot.example/?a="] {
            let share = host_share(&format!("https://{start}/.well-known/ucp")).unwrap();
            assert_eq!(share.host, "bot.example");
        }
    }
}
