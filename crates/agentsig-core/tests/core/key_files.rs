use agentsig_core::keys::{Algorithm, KeyErrorKind, Secret, SigningKey, VerifyingKey};
use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, KeyPair};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use serde_json::json;

const SEED: [u8; 32] = [0xfb; 32];

fn pem(label: &str, der: &[u8]) -> String {
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", STANDARD.encode(der))
}

fn as_people_save(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        text.into(),
        format!("\n\t {}  \n\n", text.replace('\n', "\n    ")).into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.into(),
    ]
}

#[test]
fn an_ed25519_key_loads_from_every_format_however_it_was_saved() {
    let key = SigningKey::from_ed25519_seed(&SEED);
    let public = key.verifying_key().as_ed25519().unwrap();
    let theirs = aws::Ed25519KeyPair::from_seed_unchecked(&SEED).unwrap();
    let (v1, v2) = (theirs.to_pkcs8v1().unwrap(), theirs.to_pkcs8().unwrap());
    assert_eq!(key.to_pem().unwrap(), pem("PRIVATE KEY", v1.as_ref()));
    let texts = [
        key.to_jwk().unwrap(),
        format!(r#"{{"keys": [{}]}}"#, key.to_jwk().unwrap()),
        key.to_pem().unwrap(),
        format!("Bag Attributes\n{}{}", pem("CERTIFICATE", b"x"), pem("PRIVATE KEY", v2.as_ref())),
        STANDARD.encode(v1.as_ref()),
        STANDARD.encode(SEED),
        URL_SAFE_NO_PAD.encode(SEED),
        STANDARD.encode([SEED, *public].concat()),
        hex::encode(SEED),
        format!("0x{}", hex::encode_upper(SEED)),
    ];
    let saved = texts.iter().flat_map(|text| as_people_save(text));
    for bytes in saved.chain([v1.as_ref().to_vec(), v2.as_ref().to_vec()]) {
        let loaded = SigningKey::from_bytes(&bytes);
        let loaded = loaded.unwrap_or_else(|error| panic!("{error}: {}", bytes.escape_ascii()));
        assert_eq!(loaded.verifying_key(), key.verifying_key());
    }
}

#[test]
fn a_wrong_file_gets_an_error_that_names_the_cause_and_hides_the_key() {
    let key = SigningKey::from_ed25519_seed(&SEED);
    let secret = URL_SAFE_NO_PAD.encode(SEED);
    let x = URL_SAFE_NO_PAD.encode(key.verifying_key().as_ed25519().unwrap());
    let spki =
        aws::Ed25519KeyPair::from_seed_unchecked(&SEED).unwrap().public_key().as_der().unwrap();
    let jwk = |d: &str| json!({"kty": "OKP", "crv": "Ed25519", "x": x, "d": d}).to_string();
    let cases = [
        (json!({"kty": "OKP", "crv": "Ed25519", "x": x}).to_string(), "this is a public key"),
        (pem("PUBLIC KEY", spki.as_ref()), "this is a public key"),
        (pem("ENCRYPTED PRIVATE KEY", &SEED), "encrypted"),
        (pem("OPENSSH PRIVATE KEY", &SEED), "OpenSSH"),
        (pem("RSA PRIVATE KEY", &SEED), "not PKCS#8"),
        (pem("CERTIFICATE", &SEED), "certificate"),
        (key.to_pem().unwrap().repeat(2), "several keys"),
        (key.to_pem().unwrap()[..70].to_owned(), "cut short"),
        (jwk(&secret).replace('}', ""), "not valid JSON"),
        (jwk(&x), "does not belong"),
        (jwk(&secret).replace("Ed25519", "X25519"), "not an Ed25519"),
        (format!(r#"{{"keys": [{0}, {0}]}}"#, jwk(&secret)), "set of 2 keys"),
        (hex::encode(&SEED[1..]), "31 bytes"),
        (format!("{secret}!"), "not a JWK, PEM, base64 or hex"),
        (" \r\n".to_owned(), "empty"),
    ];
    for (text, cause) in cases {
        let error = SigningKey::from_bytes(&text).unwrap_err();
        assert!(error.to_string().contains(cause), "{error} should say {cause}");
        assert!(!format!("{error:?}").contains(&secret[..8]));
    }
}

#[test]
fn a_file_error_names_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let error = SigningKey::from_file(folder.path().join("agent.key")).unwrap_err();
    assert_eq!(error.kind(), KeyErrorKind::Io);
    assert!(error.to_string().contains("agent.key: "));
}

#[test]
fn a_bare_seed_is_never_taken_for_a_public_key() {
    let public = *SigningKey::generate().verifying_key().as_ed25519().unwrap();
    assert!(VerifyingKey::from_bytes(STANDARD.encode(public)).is_err());
}

fn assert_signs(key: &SigningKey, public: &VerifyingKey, algorithm: Algorithm) -> Vec<u8> {
    let signature = key.sign_local(b"message").unwrap();
    assert_eq!(key.algorithm(), algorithm);
    assert_eq!(public.verify(Some(algorithm), b"message", &signature), Ok(()));
    assert!(public.verify(Some(algorithm), b"massage", &signature).is_err());
    assert!(public.verify(Some(Algorithm::Ed25519), b"message", &signature).is_err());
    signature
}

#[test]
fn ecdsa_keys_load_from_pkcs8_and_jwk() {
    let curves = [
        (&aws::ECDSA_P256_SHA256_FIXED_SIGNING, "P-256", Algorithm::EcdsaP256Sha256),
        (&aws::ECDSA_P384_SHA384_FIXED_SIGNING, "P-384", Algorithm::EcdsaP384Sha384),
    ];
    for (curve, name, algorithm) in curves {
        let pair = EcdsaKeyPair::generate(curve).unwrap();
        let public =
            VerifyingKey::from_bytes(pair.public_key().as_der().unwrap().as_ref()).unwrap();
        let point = &pair.public_key().as_ref()[1..];
        let (x, y) = point.split_at(point.len() / 2);
        let d = pair.private_key().as_be_bytes().unwrap();
        let [x, y, d] = [x, y, d.as_ref()].map(|bytes| URL_SAFE_NO_PAD.encode(bytes));
        let jwk = json!({"kty": "EC", "crv": name, "x": x, "y": y, "d": d}).to_string();
        for text in [jwk, pem("PRIVATE KEY", pair.to_pkcs8v1().unwrap().as_ref())] {
            assert_signs(&SigningKey::from_bytes(text).unwrap(), &public, algorithm);
        }
    }
}

#[test]
fn an_rsa_key_fits_both_algorithms_unless_it_names_one() {
    let pair = aws::RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap();
    let key = SigningKey::from_bytes(pair.as_der().unwrap().as_ref()).unwrap();
    let open = VerifyingKey::from_bytes(pair.public_key().as_der().unwrap().as_ref()).unwrap();
    let pss = assert_signs(&key, &open, Algorithm::RsaPssSha512);
    let mut v15 = vec![0; 256];
    pair.sign(&aws::RSA_PKCS1_SHA256, &aws_lc_rs::rand::SystemRandom::new(), b"message", &mut v15)
        .unwrap();
    assert_eq!(open.verify(Some(Algorithm::RsaV15Sha256), b"message", &v15), Ok(()));

    let n = URL_SAFE_NO_PAD
        .encode([&[0], pair.public_key().modulus().big_endian_without_leading_zero()].concat());
    let jwk = json!({"kty": "RSA", "alg": "RS256", "e": "AQAB", "n": n});
    let fixed = VerifyingKey::from_bytes(jwk.to_string()).unwrap();
    assert_eq!(fixed.thumbprint(), open.thumbprint());
    assert_eq!(fixed.verify(None, b"message", &v15), Ok(()));
    assert!(fixed.verify(Some(Algorithm::RsaPssSha512), b"message", &pss).is_err());
}

/// A public RSA JWK whose modulus has this many bits.
pub(crate) fn rsa_jwk(bits: usize) -> String {
    let mut n = vec![0xff_u8; bits.div_ceil(8)];
    n[0] >>= (8 - bits % 8) % 8;
    json!({"kty": "RSA", "e": "AQAB", "n": URL_SAFE_NO_PAD.encode(n)}).to_string()
}

#[test]
fn an_rsa_modulus_has_2048_to_8192_bits() {
    for (bits, usable) in [(2047, false), (2048, true), (8192, true), (8193, false)] {
        assert_eq!(VerifyingKey::from_bytes(rsa_jwk(bits)).is_ok(), usable, "{bits}");
    }
    assert!(VerifyingKey::from_bytes(rsa_jwk(2048).replace("AQAB", "AQ")).is_err());
}

#[test]
fn a_secret_is_not_empty_takes_whole_tags_only_and_is_never_shown() {
    assert!(Secret::new("").is_err() && Secret::new([0; 8]).is_err());
    let secret = Secret::new("hunter2").unwrap();
    let tag = secret.sign(b"m");
    assert!(secret.verify(b"m", &tag));
    assert!(!secret.verify(b"m", &tag[..16]) && !secret.verify(b"m", &[]));
    let shown = format!("{secret:?} {:?}", SigningKey::from(secret.clone()));
    assert_eq!(shown, "Secret(..) SigningKey { public: VerifyingKey(hmac-sha256 ..), .. }");
}

#[tokio::test]
async fn a_remote_key_signs_only_what_its_public_key_verifies() {
    let (held, other) = (SigningKey::generate(), SigningKey::generate());
    let remote = |public: &VerifyingKey| {
        let held = held.clone();
        SigningKey::remote(public.clone(), move |message| {
            std::future::ready(held.sign_local(&message).map_err(Into::into))
        })
    };
    assert_eq!(
        remote(held.verifying_key()).sign(b"m").await.unwrap(),
        held.sign_local(b"m").unwrap()
    );
    let error = remote(other.verifying_key()).sign(b"m").await.unwrap_err();
    assert_eq!(error.kind(), KeyErrorKind::Signing);
}
