//! The scheme's ids, and what it reads differently from the RFC.

use agentsig_core::Failure;
use agentsig_core::keys::Algorithm;
use agentsig_rfc9421::SignatureParams;

pub(super) const ID_PREFIX: &str = "httpsig:";

pub(super) fn is_name(text: &str) -> bool {
    (1..=64).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

/// The algorithm that `alg` names, in any letter case: Visa's samples write `Ed25519`.
pub(super) fn algorithm(params: &SignatureParams<'_>) -> Result<Option<Algorithm>, Failure> {
    params.algorithm().or_else(|failure| {
        let name = params.string("alg")?.unwrap_or_default().to_ascii_lowercase();
        Algorithm::from_name(&name).map(Some).ok_or(failure)
    })
}
