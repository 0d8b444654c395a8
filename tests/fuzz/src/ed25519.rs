//! Our Ed25519 verification, with and without a table, against `verify_strict`.

use std::sync::LazyLock;

use agentsig_core::internal::VerifyingKeyExt;
use agentsig_core::keys::VerifyingKey;
use curve25519_dalek::constants::EIGHT_TORSION;
use curve25519_dalek::{EdwardsPoint, Scalar};
use sha2::{Digest, Sha512};

/// One secret scalar under each torsion component, each with a table.
static KEYS: LazyLock<[VerifyingKey; 8]> = LazyLock::new(|| {
    EIGHT_TORSION.map(|torsion| {
        let bytes = (EdwardsPoint::mul_base(&secret()) + torsion).compress();
        let key = VerifyingKey::from_ed25519(bytes.as_bytes()).unwrap();
        key.force_table();
        key
    })
});

fn secret() -> Scalar {
    Scalar::from_bytes_mod_order([7; 32])
}

/// The input picks the torsion of the key and of `R`, the nonce, and bits to flip in `R` before
/// signing and in `S` after. The rest is the message. A fuzzer would never find these by itself.
pub(crate) fn check(input: &[u8]) {
    let Some((&[choice], input)) = input.split_first_chunk() else { return };
    let Some((fields, message)) = input.split_first_chunk::<96>() else { return };
    let [nonce, flip_r, flip_s] = fields.as_chunks::<32>().0 else { return };
    let flip =
        |bytes: [u8; 32], mask: &[u8; 32]| std::array::from_fn::<_, 32, _>(|i| bytes[i] ^ mask[i]);

    let hot = &KEYS[usize::from(choice & 7)];
    let (public, nonce) = (hot.as_ed25519().unwrap(), Scalar::from_bytes_mod_order(*nonce));
    let r = EdwardsPoint::mul_base(&nonce) + EIGHT_TORSION[usize::from(choice >> 3 & 7)];
    let r = flip(r.compress().0, flip_r);
    let k =
        Scalar::from_bytes_mod_order_wide(&Sha512::digest([&r, public, message].concat()).into());
    let signature = [r, flip((nonce + k * secret()).to_bytes(), flip_s)].concat();

    let cold = VerifyingKey::from_ed25519(public).unwrap();
    for key in [&cold, hot] {
        assert_eq!(
            key.verify(None, message, &signature).is_ok(),
            strict(public, message, &signature)
        );
    }
    // The same signature under arbitrary bytes as a key.
    let ours = VerifyingKey::from_ed25519(flip_r)
        .is_ok_and(|key| key.verify(None, message, &signature).is_ok());
    assert_eq!(ours, strict(flip_r, message, &signature));
}

fn strict(key: &[u8; 32], message: &[u8], signature: &[u8]) -> bool {
    let signature = signature.try_into().unwrap();
    ed25519_dalek::VerifyingKey::from_bytes(key)
        .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let seed = |choice, nonce| [&[choice][..], &[nonce; 32], &[0; 64], b"message"].concat();
    (0..64).flat_map(|choice| [seed(choice, 0), seed(choice, 9)]).collect()
}
