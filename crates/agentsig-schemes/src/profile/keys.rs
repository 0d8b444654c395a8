//! Finding a signer's keys, and which of them may sign.

use std::borrow::Cow;

use agentsig_core::keys::{Algorithm, KeySet, PublishedKey, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, Query, ResolveError, Standing};
use agentsig_core::scheme::Credential;
use agentsig_core::{Failure, Reason};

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

/// Those of the keys `found` that `accept` takes, to be tried in order. Failing any, the first
/// objection, or `None` if nothing was found.
pub(crate) fn credential<'a>(
    found: impl Iterator<Item = &'a PublishedKey>,
    accept: impl Fn(&PublishedKey) -> Result<Credential, Failure>,
) -> Option<Result<Credential, Failure>> {
    found.map(accept).reduce(|so_far, next| match (so_far, next) {
        (Ok(so_far), Ok(next)) => Ok(so_far.or(next)),
        (Err(_), Ok(next)) => Ok(next),
        (so_far, Err(_)) => so_far,
    })
}

/// Where one signer's keys are.
pub(crate) enum KeySource<'a, R> {
    Pinned(&'a KeySet),
    /// At a URL. With no format, the document is an ordinary key directory.
    Fetched {
        resolver: &'a R,
        url: &'a str,
        format: Option<KeyFormat>,
        standing: Standing,
    },
}

impl<'a, R: KeyResolver> KeySource<'a, R> {
    pub(crate) fn is_pinned(&self) -> bool {
        matches!(self, Self::Pinned(_))
    }

    pub(crate) async fn keys(&self, key_id: &str) -> Result<Cow<'a, KeySet>, ResolveError> {
        match *self {
            Self::Pinned(keys) => Ok(Cow::Borrowed(keys)),
            Self::Fetched { resolver, url, format: None, standing } => {
                resolver.directory(url, key_id, standing).await.map(Cow::Owned)
            }
            Self::Fetched { resolver, url, format: Some(format), standing } => {
                resolver.key_set(url, format, key_id, standing).await.map(Cow::Owned)
            }
        }
    }

    /// What `pick` makes of `keys`, or of newer ones if the key is out of its time. A resolver
    /// looks again for a key that it lacks, but does not judge one that it has.
    pub(crate) async fn pick(
        &self,
        keys: &KeySet,
        key_id: &str,
        pick: impl Fn(&KeySet) -> Result<Credential, Failure>,
    ) -> Result<Credential, Failure> {
        let failure = match pick(keys) {
            Err(it) if matches!(it.reason(), Reason::KeyExpired | Reason::NotYetValid) => it,
            picked => return picked,
        };
        // Boxed, so that the future of a hit stays small.
        Box::pin(self.newer_keys(key_id)).await.map_or(Err(failure), |keys| pick(&keys))
    }

    /// The keys once more, after those that were cached have failed a request, if the resolver
    /// will look again.
    pub(crate) async fn newer_keys(&self, key_id: &str) -> Option<Cow<'a, KeySet>> {
        let Self::Fetched { resolver, url, format, standing } = *self else { return None };
        resolver.refetch(query(url, format), standing).await.then_some(())?;
        self.keys(key_id).await.ok()
    }

    /// Tells the resolver that the URL is really that of an agent of this standing.
    pub(crate) fn confirm(&self, standing: Standing) {
        if let Self::Fetched { resolver, url, format, .. } = *self {
            resolver.confirm(query(url, format), standing);
        }
    }
}

fn query(url: &str, format: Option<KeyFormat>) -> Query<'_> {
    format.map_or(Query::Directory(url), |format| Query::KeySet(url, format))
}
