//! OpenSSH's keys: the private format of its `PROTOCOL.key`, and the blob in a `.pub` line.

use zeroize::Zeroizing;

use super::algorithm::Algorithm;
use super::error::KeyError;
use super::parts::{self, Key};
use super::signing::SigningKey;
use super::verifying::VerifyingKey;

const MAGIC: &[u8] = b"openssh-key-v1\0";
/// No number is longer than the modulus of the largest RSA key that OpenSSH makes.
const MAX_NUMBER_BYTES: usize = 2048;

/// Reads the contents of an `OPENSSH PRIVATE KEY` block.
pub(super) fn private_key(bytes: &[u8]) -> Result<Key, KeyError> {
    let mut file = Fields(bytes.strip_prefix(MAGIC).ok_or_else(damaged)?);
    let [cipher, _kdf, _kdf_options] = [file.string()?, file.string()?, file.string()?];
    if cipher != b"none" {
        return Err(KeyError::encrypted("`ssh-keygen -p -N ''`, on a copy"));
    }
    let (count, _public, mut key) = (file.word()?, file.string()?, Fields(file.string()?));
    // The two words would tell a wrong passphrase.
    if count != 1 || key.word()? != key.word()? {
        return Err(damaged());
    }
    match key.algorithm()? {
        Algorithm::Ed25519 => {
            let (public, seed_and_public) = (key.string()?, key.string()?);
            let seed = seed_and_public.strip_suffix(public).ok_or_else(damaged)?;
            SigningKey::from_halves(seed, Some(public)).map(Key::Private)
        }
        Algorithm::RsaPssSha512 => {
            let [n, e, d, qi, p, q] = [(); 6].map(|()| key.number());
            let (d, p, q) = (d?, p?, q?);
            let [dp, dq] = [p, q].map(|prime| exponent_for(prime, d));
            parts::rsa(None, &[n?, e?, d, p, q, without_zeros(&dp), without_zeros(&dq), qi?])
        }
        algorithm => {
            let (_curve, point, d) = (key.string()?, key.string()?, key.number()?);
            let zeros = vec![0; (point.len() / 2).saturating_sub(d.len())];
            parts::ecdsa(algorithm, point, Some(&Zeroizing::new([&zeros, d].concat())))
        }
    }
}

/// Reads the decoded second word of a line such as `ssh-ed25519 AAAA… comment`.
pub(super) fn public_key(blob: &[u8]) -> Result<Key, KeyError> {
    let mut key = Fields(blob);
    match key.algorithm()? {
        Algorithm::Ed25519 => VerifyingKey::from_ed25519(key.string()?).map(Key::Public),
        Algorithm::RsaPssSha512 => {
            let (e, n) = (key.number()?, key.number()?);
            parts::rsa(None, &[n, e])
        }
        algorithm => {
            let (_curve, point) = (key.string()?, key.string()?);
            parts::ecdsa(algorithm, point, None)
        }
    }
}

/// What is left to read, in the encodings of RFC 4251, section 5.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn word(&mut self) -> Result<u32, KeyError> {
        let (word, rest) = self.0.split_first_chunk().ok_or_else(damaged)?;
        self.0 = rest;
        Ok(u32::from_be_bytes(*word))
    }

    fn string(&mut self) -> Result<&'a [u8], KeyError> {
        let len = self.word()? as usize;
        self.0.split_off(..len).ok_or_else(damaged)
    }

    fn number(&mut self) -> Result<&'a [u8], KeyError> {
        Some(without_zeros(self.string()?))
            .filter(|it| it.len() <= MAX_NUMBER_BYTES)
            .ok_or_else(damaged)
    }

    fn algorithm(&mut self) -> Result<Algorithm, KeyError> {
        match self.string()? {
            b"ssh-ed25519" => Ok(Algorithm::Ed25519),
            b"ecdsa-sha2-nistp256" => Ok(Algorithm::EcdsaP256Sha256),
            b"ecdsa-sha2-nistp384" => Ok(Algorithm::EcdsaP384Sha384),
            b"ssh-rsa" => Ok(Algorithm::RsaPssSha512),
            _ => Err(KeyError::unsupported(
                "this OpenSSH key is not a plain Ed25519, P-256, P-384 or RSA key",
            )),
        }
    }
}

/// `d mod (prime - 1)`, which OpenSSH leaves out and aws-lc wants, and then checks. It is long
/// division a bit at a time, with no branch on either number.
fn exponent_for(prime: &[u8], d: &[u8]) -> Zeroizing<Vec<u8>> {
    // The extra byte holds a doubled remainder. A prime is odd, so its predecessor lacks one bit.
    let mut modulus = Zeroizing::new([&[0], prime].concat());
    modulus[prime.len()] &= !1;
    let [mut rest, mut less] = [(); 2].map(|()| Zeroizing::new(vec![0_u8; modulus.len()]));
    for bit in d.iter().flat_map(|byte| (0..8).rev().map(move |place| byte >> place & 1)) {
        let (mut carry, mut borrow) = (bit, false);
        for index in (0..modulus.len()).rev() {
            (rest[index], carry) = (rest[index] << 1 | carry, rest[index] >> 7);
            (less[index], borrow) = rest[index].borrowing_sub(modulus[index], borrow);
        }
        let keep = u8::from(borrow).wrapping_neg();
        for (rest, less) in rest.iter_mut().zip(less.iter()) {
            *rest = *rest & keep | less & !keep;
        }
    }
    rest
}

fn without_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|&&byte| byte == 0).count()..]
}

fn damaged() -> KeyError {
    KeyError::malformed("the OpenSSH key is damaged")
}
