//! Which of a profile's keys a signature names.

use std::time::Duration;

use agentsig_core::internal::KeySetExt;
use agentsig_core::keys::{KeySet, VerifyingKey};
use agentsig_core::scheme::Credential;
use agentsig_core::{Failure, Reason, UnixTime};

use crate::common::unsupported;
use crate::profile::keys;

/// How to pick a key.
pub(super) struct Choice<'a> {
    pub(super) key_id: &'a str,
    /// Whether the operator gave the keys, rather than a profile.
    pub(super) pinned: bool,
    /// Whether `key_id` must be the key's thumbprint, as in a signature for Web Bot Auth too.
    pub(super) by_thumbprint: bool,
    pub(super) allow_test_keys: bool,
    pub(super) now: UnixTime,
    pub(super) skew: Duration,
}

impl Choice<'_> {
    /// `owner` names the keys in errors.
    pub(super) fn among(
        &self,
        set: &KeySet,
        owner: &str,
        credential: impl Fn(&VerifyingKey) -> Credential,
    ) -> Result<Credential, Failure> {
        let key_id = self.key_id;
        let found = keys::named(set, key_id)
            .filter(|key| self.pinned || (key.kid() == Some(key_id) && key.may_verify()));
        let found = keys::credential(found, |entry| {
            let key = entry.in_force(self.now, self.skew)?;
            self.check(key).map(|()| credential(key))
        });
        found.unwrap_or_else(|| {
            Err(if set.is_unsupported(key_id) {
                unsupported(format!("the key {key_id:?} of {owner} is of an unsupported type"))
            } else {
                keys::unknown(format!("{owner} has no key {key_id:?} for verifying"))
            })
        })
    }

    fn check(&self, key: &VerifyingKey) -> Result<(), Failure> {
        if keys::is_secret(key) {
            Err(unsupported("UCP has no shared secrets"))
        } else if self.by_thumbprint && key.thumbprint() != Some(self.key_id) {
            let detail = "with the tag web-bot-auth, keyid must be the key's thumbprint";
            Err(Failure::new(Reason::IdentityMismatch, detail))
        } else if self.pinned || self.allow_test_keys {
            Ok(())
        } else {
            keys::refuse_test_key(key)
        }
    }
}
