//! Remembers which signatures verified, since some agents send the same one again and again.
//!
//! An entry is the SHA-256 of a key, an algorithm, a signature and a message. That these verify is
//! arithmetic, which no rotation, revocation or reload can change. So an entry never goes stale, the
//! process needs only one memory, and every other check is still made on every request.

use std::sync::{Mutex, MutexGuard, PoisonError};

use sha2::{Digest, Sha256};

use super::Algorithm;
use crate::standing::Standing;

/// A cache has this many sets of [`WAYS`] entries: 8,192 signatures in 264 KiB.
const SETS: usize = 1024;
const WAYS: usize = 8;

/// Anyone can make valid signatures without end, so strangers have a cache of their own.
static NAMED: RecentSignatures = RecentSignatures::new();
static STRANGERS: RecentSignatures = RecentSignatures::new();

/// Everything that decides whether a signature verifies.
pub(super) struct SignatureHash([u8; 32]);

impl SignatureHash {
    pub(super) fn new(
        thumbprint: &str,
        algorithm: Algorithm,
        signature: &[u8],
        message: &[u8],
    ) -> Self {
        // With the lengths in front, no byte can move from one part to the next.
        let lengths = [thumbprint.len(), signature.len()].map(|len| (len as u64).to_le_bytes());
        let hash = Sha256::new().chain_update(lengths.as_flattened());
        let hash = hash.chain_update([algorithm as u8]).chain_update(thumbprint);
        Self(hash.chain_update(signature).chain_update(message).finalize().into())
    }

    /// Whether it is remembered, or else whether `verify` proves it.
    pub(super) fn holds(&self, standing: Standing, verify: impl FnOnce() -> bool) -> bool {
        #[cfg(feature = "test-util")]
        if !probe::IS_ON.get() {
            return verify();
        }
        let cache = if standing == Standing::Named { &NAMED } else { &STRANGERS };
        if cache.recall(self) {
            #[cfg(feature = "test-util")]
            probe::HITS.set(probe::HITS.get() + 1);
            return true;
        }
        let valid = verify();
        if valid {
            cache.remember(self);
        }
        valid
    }
}

/// Each set is in the order of last use. An empty place is all zeros, which nobody can hash to.
struct RecentSignatures([Mutex<[[u8; 32]; WAYS]>; SETS]);

impl RecentSignatures {
    const fn new() -> Self {
        Self([const { Mutex::new([[0; 32]; WAYS]) }; SETS])
    }

    fn recall(&self, hash: &SignatureHash) -> bool {
        let mut set = self.set_of(hash);
        let place = set.iter().position(|entry| *entry == hash.0);
        place.map(|place| set[..=place].rotate_right(1)).is_some()
    }

    fn remember(&self, hash: &SignatureHash) {
        let mut set = self.set_of(hash);
        set.rotate_right(1);
        set[0] = hash.0;
    }

    fn set_of(
        &self,
        SignatureHash([low, high, ..]): &SignatureHash,
    ) -> MutexGuard<'_, [[u8; 32]; WAYS]> {
        let set = &self.0[usize::from(u16::from_le_bytes([*low, *high])) % SETS];
        set.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Lets a test turn the memory off, and see it work, on its own thread.
#[cfg(feature = "test-util")]
pub(super) mod probe {
    use std::cell::Cell;

    thread_local! {
        pub(in crate::keys) static IS_ON: Cell<bool> = const { Cell::new(true) };
        pub(in crate::keys) static HITS: Cell<u64> = const { Cell::new(0) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hash(number: usize) -> SignatureHash {
        SignatureHash::new("key", Algorithm::Ed25519, b"signature", &number.to_le_bytes())
    }

    #[test]
    fn only_what_verified_is_remembered() {
        let hash = SignatureHash::new("only", Algorithm::Ed25519, b"signature", b"message");
        assert!(!hash.holds(Standing::Named, || false));
        assert!(!hash.holds(Standing::Named, || false));
        assert!(hash.holds(Standing::Named, || true));
        assert!(hash.holds(Standing::Named, || unreachable!("it is remembered")));
    }

    #[test]
    fn each_part_and_each_border_between_parts_counts() {
        let facts = [
            SignatureHash::new("ab", Algorithm::RsaPssSha512, b"cd", b"ef"),
            SignatureHash::new("ab", Algorithm::RsaV15Sha256, b"cd", b"ef"),
            SignatureHash::new("ax", Algorithm::RsaPssSha512, b"cd", b"ef"),
            SignatureHash::new("ab", Algorithm::RsaPssSha512, b"cx", b"ef"),
            SignatureHash::new("ab", Algorithm::RsaPssSha512, b"cd", b"ex"),
            SignatureHash::new("abc", Algorithm::RsaPssSha512, b"de", b"f"),
            SignatureHash::new("ab", Algorithm::RsaPssSha512, b"cde", b"f"),
        ];
        let distinct: std::collections::HashSet<_> = facts.iter().map(|hash| hash.0).collect();
        assert_eq!(distinct.len(), facts.len());
    }

    #[test]
    fn strangers_push_out_each_other_and_no_named_agent() {
        let (named, stranger) = (hash(0), hash(1));
        assert!(named.holds(Standing::Named, || true));
        assert!(stranger.holds(Standing::Stranger, || true));
        for number in 2..8 * SETS * WAYS {
            assert!(hash(number).holds(Standing::Stranger, || true));
        }
        assert!(named.holds(Standing::Named, || false));
        assert!(!stranger.holds(Standing::Stranger, || false));
    }

    #[test]
    fn a_signature_in_use_outlasts_those_seen_once() {
        static ROOM: RecentSignatures = RecentSignatures::new();
        ROOM.remember(&hash(0));
        for number in 1..8 * SETS * WAYS {
            ROOM.remember(&hash(number));
            assert!(number % 64 != 0 || ROOM.recall(&hash(0)));
        }
        assert!(!ROOM.recall(&hash(1)));
    }
}
