//! Strict Ed25519 verification: the decisions of `verify_strict`, without decompressing `R`.

use std::sync::{LazyLock, OnceLock};

use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, HalfWidthScalar, Scalar};
use sha2::{Digest, Sha512};

use super::{KeyError, KeyErrorKind};

/// `R` passes only if it equals a point's canonical encoding, so no other spelling needs listing.
static SMALL_ORDER: LazyLock<[[u8; 32]; 8]> =
    LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress().to_bytes()));

/// Where curve25519-dalek uses AVX-512 IFMA, its own multiplication is as fast as a table. It does so
/// if it was built with that code and the CPU can run it.
#[cfg(feature = "hot-keys")]
fn tables_pay() -> bool {
    cfg_select! {
        all(
            target_arch = "x86_64",
            any(curve25519_dalek_backend = "avx512", target_feature = "avx512ifma"),
        ) => { !(is_x86_feature_detected!("avx512ifma") && is_x86_feature_detected!("avx512vl")) }
        _ => { true }
    }
}

pub(super) struct PublicKey {
    pub(super) bytes: [u8; 32],
    minus_a: EdwardsPoint,
    /// `[2^128](-A)`, from the first use on.
    shifted: OnceLock<EdwardsPoint>,
    #[cfg(feature = "hot-keys")]
    pub(super) usage: super::hot::TableUsage,
}

impl PublicKey {
    pub(super) fn new(bytes: &[u8]) -> Result<Self, KeyError> {
        let bytes: [u8; 32] = bytes.try_into().map_err(|_| {
            KeyError::malformed(format!("an Ed25519 public key has 32 bytes, not {}", bytes.len()))
        })?;
        let key = ed25519_dalek::VerifyingKey::from_bytes(&bytes).map_err(|_| {
            KeyError::malformed("the Ed25519 public key is not a point on the curve")
        })?;
        if key.is_weak() {
            let message = "the Ed25519 public key has small order, so anyone could sign for it";
            return Err(KeyError::new(KeyErrorKind::Weak, message));
        }
        Ok(Self {
            bytes,
            minus_a: -key.to_edwards(),
            shifted: OnceLock::new(),
            #[cfg(feature = "hot-keys")]
            usage: Default::default(),
        })
    }

    /// Checks that `[s]B - [k]A` compresses to `R`, with `s` canonical and `R` not of small order.
    pub(super) fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let ([r, s], []) = signature.as_chunks::<32>() else { return false };
        let Some(s) = Scalar::from_canonical_bytes(*s).into_option() else { return false };
        if SMALL_ORDER.contains(r) {
            return false;
        }
        let hash = Sha512::new().chain_update(r).chain_update(self.bytes).chain_update(message);
        let k = Scalar::from_bytes_mod_order_wide(&hash.finalize().into());

        #[cfg(feature = "hot-keys")]
        if let Some(point) = self.usage.combine(&k, &s) {
            return point.compress().as_bytes() == r;
        }
        let valid = self.combine(&k, &s).compress().as_bytes() == r;
        #[cfg(feature = "hot-keys")]
        if valid && tables_pay() {
            self.usage.count_success(&self.minus_a);
        }
        valid
    }

    /// `[k](-A) + [s]B`. With `k` split in two, it takes half the doublings; the first call makes up
    /// the other half. The split is exact, so it holds for a key of mixed order too.
    fn combine(&self, k: &Scalar, s: &Scalar) -> EdwardsPoint {
        let shifted = self.shifted.get_or_init(|| {
            let shift = Scalar::from(u128::MAX) + Scalar::ONE;
            EdwardsPoint::vartime_double_scalar_mul_basepoint(&shift, &self.minus_a, &Scalar::ZERO)
        });
        let (halves, _) = k.as_bytes().as_chunks();
        let [low, high] = [halves[0], halves[1]].map(HalfWidthScalar::from_bytes);
        EdwardsPoint::vartime_triple_scalar_mul_basepoint(&low, &self.minus_a, &high, shifted, s)
    }

    #[cfg(all(feature = "hot-keys", any(test, feature = "test-util")))]
    pub(super) fn force_table(&self, size: usize) {
        self.usage.force(&self.minus_a, size);
    }
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::ED25519_BASEPOINT_POINT as B;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// Decides on each of our paths, and insists that `verify_strict` decides alike.
    fn decide(keys: &[PublicKey], message: &[u8], signature: &[u8; 64]) -> bool {
        let theirs = ed25519_dalek::VerifyingKey::from_bytes(&keys[0].bytes).unwrap();
        let expected = theirs.verify_strict(message, &signature.into()).is_ok();
        for key in keys {
            assert_eq!(
                key.verify(message, signature),
                expected,
                "{:02x?} {signature:02x?}",
                key.bytes
            );
        }
        expected
    }

    fn cold_and_hot(point: EdwardsPoint) -> [PublicKey; 3] {
        let keys = [(); 3].map(|()| PublicKey::new(point.compress().as_bytes()).unwrap());
        #[cfg(feature = "hot-keys")]
        (0..2).for_each(|size| keys[size + 1].force_table(size));
        keys
    }

    /// Signs as an attacker may, with any encoding for `R`.
    fn sign(a: Scalar, key: &PublicKey, r: Scalar, r_bytes: [u8; 32], message: &[u8]) -> [u8; 64] {
        let hash = Sha512::digest([&r_bytes, &key.bytes, message].concat());
        let s = r + Scalar::from_bytes_mod_order_wide(&hash.into()) * a;
        [r_bytes, s.to_bytes()].concat().try_into().unwrap()
    }

    fn scalar(rng: &mut StdRng) -> Scalar {
        Scalar::from_bytes_mod_order(rng.random())
    }

    #[test]
    fn valid_and_mutated_signatures_are_decided_as_verify_strict_does() {
        let mut rng = StdRng::seed_from_u64(1);
        for _ in 0..8 {
            let a = scalar(&mut rng);
            let keys = cold_and_hot(a * B);
            for _ in 0..200 {
                let (r, message) = (scalar(&mut rng), rng.random::<[u8; 24]>());
                let mut signature = sign(a, &keys[0], r, (r * B).compress().0, &message);
                assert!(decide(&keys, &message, &signature));
                assert!(!decide(&keys, &message[1..], &signature));
                signature[rng.random_range(0..64)] ^= 1 << rng.random_range(0..8);
                assert!(!decide(&keys, &message, &signature));
            }
        }
    }

    #[test]
    fn mixed_order_keys_and_commitments_are_decided_as_verify_strict_does() {
        let mut rng = StdRng::seed_from_u64(2);
        let mut accepted = 0;
        for key_torsion in EIGHT_TORSION {
            let a = scalar(&mut rng);
            let keys = cold_and_hot(a * B + key_torsion);
            for torsion in EIGHT_TORSION.iter().cycle().take(160) {
                let r = scalar(&mut rng);
                let signature = sign(a, &keys[0], r, (r * B + torsion).compress().0, b"m");
                accepted += usize::from(decide(&keys, b"m", &signature));
            }
        }
        // The torsion parts cancel about one time in eight.
        assert!((100..220).contains(&accepted), "{accepted}");
    }

    #[test]
    fn a_small_order_or_non_canonical_commitment_is_refused() {
        let a = scalar(&mut StdRng::seed_from_u64(3));
        // y = p + 1 and x = -0 both spell the identity.
        let mut y_over_p = [0xff; 32];
        (y_over_p[0], y_over_p[31]) = (0xee, 0x7f);
        let mut minus_zero = SMALL_ORDER[0];
        minus_zero[31] |= 0x80;
        for torsion in EIGHT_TORSION {
            let keys = cold_and_hot(a * B + torsion);
            for r in SMALL_ORDER.iter().chain([&y_over_p, &minus_zero]) {
                for message in 0..16 {
                    let signature = sign(a, &keys[0], Scalar::ZERO, *r, &[message]);
                    assert!(!decide(&keys, &[message], &signature));
                }
            }
        }
    }

    #[test]
    fn a_non_canonical_s_is_refused() {
        let mut rng = StdRng::seed_from_u64(4);
        let (a, r) = (scalar(&mut rng), scalar(&mut rng));
        let keys = cold_and_hot(a * B);
        let mut signature = sign(a, &keys[0], r, (r * B).compress().0, b"m");
        assert!(decide(&keys, b"m", &signature));
        // Adds the group order, as (order - 1) + 1.
        let mut carry = 1;
        for (byte, addend) in signature[32..].iter_mut().zip((-Scalar::ONE).to_bytes()) {
            let sum = u16::from(*byte) + u16::from(addend) + carry;
            (*byte, carry) = (sum as u8, sum >> 8);
        }
        assert!(!decide(&keys, b"m", &signature));
    }

    #[test]
    fn a_key_in_a_non_canonical_encoding_is_decided_as_verify_strict_does() {
        let mut usable = 0;
        for (low, high) in (0xed..=0xff).flat_map(|low| [(low, 0x7f), (low, 0xff)]) {
            let mut bytes = [0xff; 32];
            (bytes[0], bytes[31]) = (low, high);
            let theirs = ed25519_dalek::VerifyingKey::from_bytes(&bytes);
            let ours = PublicKey::new(&bytes);
            assert_eq!(ours.is_ok(), theirs.is_ok_and(|key| !key.is_weak()));
            if let Ok(key) = ours {
                usable += 1;
                let signature = sign(Scalar::ONE, &key, Scalar::ONE, B.compress().0, b"m");
                assert!(!decide(&[key], b"m", &signature));
            }
        }
        assert!(usable > 0);
    }

    #[test]
    fn a_small_order_key_is_refused() {
        for bytes in *SMALL_ORDER {
            assert_eq!(PublicKey::new(&bytes).err().unwrap().kind(), KeyErrorKind::Weak);
        }
    }
}
