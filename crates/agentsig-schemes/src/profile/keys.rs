//! Which keys may sign.

use std::time::Duration;

use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, Query, ResolveError, Standing};
use agentsig_core::scheme::Credential;
use agentsig_core::{Failure, Reason, UnixTime};

/// How many keys that share a `keyid` are tried, as in the pipeline.
pub(crate) const MAX_TRIED: usize = 4;

/// The thumbprints of the asymmetric keys in RFC 9421's Appendix B.1.
const TEST_KEYS: [&str; 4] = [
    "BHj8s0GPnMEQtkaULIM-PLgEhLBbuGUQ1vMxmBWZzEo",
    "oD0HwocPBSfpNy5W3bpJeyFGY_IQ_YpqxSjQ3Yd-CLA",
    "ydQXMtvbsOsZyFir-Y7A8t7fKEM1gbKPvyFkdpu4fvI",
    "poqkLGiymh_W0uP6PZFw-dvez3QJT5SolqXBCW38r0U",
];

/// Whether `key` is one of RFC 9421's test keys, which anyone can sign with.
pub fn is_test_key(key: &VerifyingKey) -> bool {
    key.thumbprint().is_some_and(|thumbprint| TEST_KEYS.contains(&thumbprint))
}

pub(crate) fn unknown(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::UnknownKey, detail)
}

pub(crate) fn refuse_test_key(key: &VerifyingKey) -> Result<(), Failure> {
    if is_test_key(key) {
        return Err(unknown("this is a test key of RFC 9421, which anyone can sign with"));
    }
    Ok(())
}

pub(crate) fn is_secret(key: &VerifyingKey) -> bool {
    key.algorithm() == Algorithm::HmacSha256
}

/// The keys that `key_id` names among those of one known signer. A lone key needs no name: it
/// answers to an empty `key_id`, and to any if it has no `kid`, as in a PEM file.
pub(crate) fn named<'a>(
    keys: &'a KeySet,
    key_id: &'a str,
) -> impl Iterator<Item = &'a PublishedKey> {
    let lone = match keys.keys() {
        [lone] if key_id.is_empty() || lone.kid().is_none() => Some(lone),
        _ => None,
    };
    lone.into_iter().chain(keys.find_all(key_id).filter(move |_| lone.is_none()))
}

/// Those of the keys `found` that are in force and that `accept` takes, to be tried in order.
/// Failing any, the first objection, or `None` if nothing was found.
pub(crate) fn credential<'a>(
    found: impl Iterator<Item = &'a PublishedKey>,
    (now, skew): (UnixTime, Duration),
    accept: impl Fn(&VerifyingKey) -> Result<Credential, Failure>,
) -> Option<Result<Credential, Failure>> {
    found.map(|key| accept(key.in_force(now, skew)?)).reduce(|so_far, next| match (so_far, next) {
        (Ok(so_far), Ok(next)) => Ok(so_far.or(next)),
        (Err(_), Ok(next)) => Ok(next),
        (so_far, Err(_)) => so_far,
    })
}

/// Keys that a resolver fetches.
pub(crate) struct Published<'a, R> {
    pub(crate) resolver: &'a R,
    pub(crate) url: &'a str,
    pub(crate) format: KeyFormat,
    pub(crate) standing: Standing,
}

impl<R: KeyResolver> Published<'_, R> {
    pub(crate) async fn keys(&self, key_id: &str) -> Result<KeySet, ResolveError> {
        self.resolver.key_set(self.url, self.format, key_id, self.standing).await
    }

    /// The keys once more, after those that were cached have failed a request, if the resolver
    /// will look again.
    pub(crate) async fn newer_keys(&self, key_id: &str) -> Option<KeySet> {
        let query = Query::KeySet(self.url, self.format);
        self.resolver.refetch(query, self.standing).await.then_some(())?;
        self.keys(key_id).await.ok()
    }
}

/// Whether the owner of a cached key may since have mended what it was refused for.
pub(crate) fn may_be_stale<T>(picked: &Result<T, Failure>) -> bool {
    matches!(picked, Err(it) if matches!(it.reason(), Reason::KeyExpired | Reason::NotYetValid))
}
