use std::fmt;
use std::sync::Arc;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::{KeyError, KeyErrorKind};

/// A shared secret for HMAC-SHA256. Cheap to clone, wiped when dropped, and never shown.
///
/// Two secrets are equal if they make the same signatures, compared in constant time.
#[derive(Clone)]
pub struct Secret(Arc<Hmac<Sha256>>);

impl Secret {
    /// A secret made of exactly these bytes. An empty one is refused.
    pub fn new(bytes: impl AsRef<[u8]>) -> Result<Self, KeyError> {
        // HMAC pads its key with zeros, so a key of zeros is the empty key.
        if bytes.as_ref().iter().all(|&byte| byte == 0) {
            return Err(KeyError::new(KeyErrorKind::Weak, "the secret is empty"));
        }
        Ok(Self::keyed(bytes.as_ref()))
    }

    /// A random secret that lives in this process alone.
    pub fn generate() -> Self {
        Self::keyed(&*Zeroizing::new(rand::random::<[u8; 32]>()))
    }

    /// The HMAC-SHA256 of `message`.
    pub fn sign(&self, message: &[u8]) -> [u8; 32] {
        Hmac::clone(&self.0).chain_update(message).finalize().into_bytes().into()
    }

    /// Whether `tag` is the whole HMAC of `message`, compared in constant time.
    #[must_use]
    pub fn verify(&self, message: &[u8], tag: &[u8]) -> bool {
        let ([first, second], []) = tag.as_chunks() else { return false };
        let ours = self.sign(message);
        let (ours, _) = ours.as_chunks();
        // `subtle` pays for each element that it compares, so they are made large.
        let words = |halves: [[u8; 16]; 2]| halves.map(u128::from_ne_bytes);
        words([ours[0], ours[1]]).ct_eq(&words([*first, *second])).into()
    }

    fn keyed(bytes: &[u8]) -> Self {
        Self(Arc::new(Hmac::new_from_slice(bytes).expect("HMAC takes a key of any length")))
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.verify(b"", &other.sign(b""))
    }
}

impl Eq for Secret {}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_of_a_tag_counts_and_so_does_its_length() {
        let secret = Secret::generate();
        let tag = secret.sign(b"message");
        assert!(secret.verify(b"message", &tag));
        for at in 0..tag.len() {
            let mut changed = tag;
            changed[at] ^= 1;
            assert!(!secret.verify(b"message", &changed) && !secret.verify(b"message", &tag[..at]));
            assert!(!secret.verify(b"message", &[&tag[..], &tag[..=at]].concat()));
        }
    }
}
