//! Finding a party's key, and the party whose key made a signature.

use std::borrow::Cow;

use agentsig_core::keys::{KeySet, VerifyingKey};
use agentsig_core::resolve::KeyResolver;
use agentsig_core::{Failure, Reason, UnixTime};
use futures_util::future::join_all;

use super::party::{Party, PartyExt};
use crate::common::unsupported;
use crate::profile::keys::{self, MAX_TRIED};
use crate::profile::reading::Reading;

impl Party {
    /// Refuses a fetched key that anyone could sign with.
    pub(super) fn trusts(&self, key: &VerifyingKey) -> Result<(), Failure> {
        match self.keys_url() {
            None => Ok(()),
            Some(_) if keys::is_secret(key) => {
                Err(unsupported("a shared secret may be pinned, but never fetched"))
            }
            Some(_) => keys::refuse_test_key(key),
        }
    }

    fn signed(&self, keys: &KeySet, reading: &Reading, now: UnixTime) -> bool {
        let Reading { key_id, algorithm, base, bytes, .. } = reading;
        let found = keys::named(keys, key_id).map(|it| it.in_force(now, self.window.skew));
        let mut usable = found.flatten().filter(|key| self.trusts(key).is_ok()).take(MAX_TRIED);
        usable.any(|key| key.verify(algorithm.or(self.algorithm), base.as_bytes(), bytes).is_ok())
    }
}

/// A party that has a key of the signature's id, by its place among the candidates.
type Holder<'a> = (usize, Cow<'a, KeySet>);

/// Which of several `parties` is to answer for a signature, and its keys. That is the one whose key
/// verifies it. If none does, it is one that has such a key, so that the pipeline can say why not.
///
/// Pinned keys go first: a party that publishes another's public key must not get its requests.
pub(super) async fn attribute<'a>(
    parties: &[&'a Party],
    resolver: &'a impl KeyResolver,
    reading: &Reading,
    now: UnixTime,
) -> Result<Holder<'a>, Failure> {
    let key_id = &*reading.key_id;
    let signer = |holders: &[Holder<'a>]| {
        let mut signers =
            holders.iter().filter(|(at, keys)| parties[*at].signed(keys, reading, now));
        match (signers.next(), signers.next()) {
            (Some((one, _)), Some((other, _))) => {
                let (one, other) = (&parties[*one].id, &parties[*other].id);
                let detail = format!("{one} and {other} both have the key that signed");
                Err(Failure::new(Reason::IdentityMismatch, detail))
            }
            (signer, _) => Ok(signer.cloned()),
        }
    };
    let holds = |(_, keys): &Holder<'a>| keys::named(keys, key_id).next().is_some();

    let places = || parties.iter().enumerate();
    let pinned = places().filter_map(|(at, party)| Some((at, Cow::Borrowed(party.pinned_keys()?))));
    let pinned: Vec<_> = pinned.collect();
    if let Some(signer) = signer(&pinned)? {
        return Ok(signer);
    }

    let lookups = places().filter(|(_, party)| party.pinned_keys().is_none());
    let lookup = async |at: usize| (at, parties[at].source(resolver).keys(key_id).await);
    let lookups: Vec<_> = lookups.map(|(at, _)| lookup(at)).collect();
    let (mut fetched, mut unavailable) = (Vec::new(), None);
    for (at, keys) in join_all(lookups).await {
        match keys {
            Ok(keys) => fetched.extend(Some((at, keys)).filter(holds)),
            Err(error) => unavailable = unavailable.or(Some(error)),
        }
    }
    if fetched.len() == 1 && unavailable.is_none() {
        // The pipeline is about to verify it, and there is no other party to try.
        return Ok(fetched.remove(0));
    } else if let Some(signer) = signer(&fetched)? {
        return Ok(signer);
    }

    let lookup = async |at: usize| (at, parties[at].source(resolver).newer_keys(key_id).await);
    let lookups = fetched.iter().map(|&(at, _)| lookup(at));
    let newer = join_all(lookups.collect::<Vec<_>>()).await;
    let newer: Vec<_> = newer.into_iter().filter_map(|(at, keys)| Some((at, keys?))).collect();
    match (signer(&newer)?, unavailable) {
        (Some(signer), _) => Ok(signer),
        (None, Some(error)) => Err(error.into()),
        (None, None) => pinned.into_iter().chain(fetched).next().ok_or_else(|| {
            keys::unknown(format!("no party that takes this tag has the key {key_id:?}"))
        }),
    }
}
