//! What the proxy would repair, and forward auth can only refuse: the gateway forwards the caller's
//! headers as they came, and overwrites none but ours.

use agentsig::Verdict;
use agentsig_config::internal::{Gateway, fold, overrides_method};
use http::{HeaderMap, HeaderName};

use super::check::{Unclear, setup};
use crate::identity::{Field, is_reserved};

/// Each of several signers may add a line to these, and the application has no need of them.
const SIGNERS_LISTS: [&str; 3] = ["signature", "signature-input", "signature-agent"];
/// Gateways remove or overwrite these, but in this spelling alone.
const GATEWAYS_WORD: [&str; 3] = ["x-forwarded-", "x-original-", "x-rewrite-url"];

/// A copy of the headers for [`inspect`], if any of them could give it cause. Most requests have none.
pub(super) fn suspects(headers: &HeaderMap) -> Option<HeaderMap> {
    let is_odd = |name: &HeaderName| {
        let name = name.as_str();
        is_reserved(name) || fold(name) != name || overrides_method(name)
    };
    (headers.len() > headers.keys_len() || headers.keys().any(is_odd)).then(|| headers.clone())
}

/// Fails if, in these headers, the application could read something that `verdict` did not vouch for.
/// `ours` are the headers that the gateway is sure to overwrite.
pub(super) fn inspect(
    gateway: Gateway,
    mut headers: HeaderMap,
    verdict: &Verdict,
    ours: &[Field<'_>],
) -> Result<(), Unclear> {
    for name in headers.keys() {
        let folded = fold(name.as_str());
        let poses = match ours.iter().find(|(ours, _)| ours == name) {
            // Some releases of Caddy do not copy an empty header, and keep the caller's.
            Some((_, None)) if gateway == Gateway::Caddy => {
                let fault = "the check has a caller's own agentsig-* header, which is removed by \
                    `request_header -Agentsig*`";
                return Err(setup(gateway, fault));
            }
            Some(_) => false,
            None if folded == name.as_str() => is_reserved(&folded),
            None => is_reserved(&folded) || GATEWAYS_WORD.iter().any(|it| folded.starts_with(it)),
        };
        if poses {
            let fault = format!("the application could take the caller's {name} for the gateway's");
            return Err(Unclear::Request(fault));
        }
    }
    for name in SIGNERS_LISTS {
        headers.remove(name);
    }
    if verdict.align_headers(&mut headers) {
        let fault = "a signed header is split over lines, or an unsigned one could stand in for what is signed";
        return Err(Unclear::Request(fault.to_owned()));
    }
    Ok(())
}
