//! Keys, text and time.

use agentsig::keys::{Algorithm, KeyErrorKind, KeySet, PublishedKey, Secret, VerifyingKey};
use agentsig::sigilum::{Identity, parse_public_key};
use agentsig::{Origin, SigningKey, UnixTime, file, text};

use crate::support::*;

#[tokio::test]
async fn keys_sign_and_survive_their_encodings() -> Test {
    let (key, public) = (key(), key().verifying_key().clone());
    for text in [key.to_jwk()?, key.to_pem()?] {
        assert_eq!(SigningKey::from_bytes(text)?.to_ed25519_seed()?, [7; 32]);
    }
    assert_eq!(VerifyingKey::from_ed25519(public.as_ed25519().unwrap())?, public);
    assert_eq!(Algorithm::from_name("ed25519"), Some(key.algorithm()));
    public.verify(Some(Algorithm::Ed25519), b"text", &key.sign_local(b"text")?)?;
    assert!(public.verify(None, b"other", &key.sign(b"text").await?).is_err());
    assert_ne!(SigningKey::generate().verifying_key(), &public);

    let remote = SigningKey::remote(public.clone(), move |message: Vec<u8>| {
        let signature = key.sign_local(&message);
        async move { Ok(signature?) }
    });
    public.verify(None, b"text", &remote.sign(b"text").await?)?;
    assert!(remote.to_jwk().is_err());

    assert!(secret().verify(b"text", &secret().sign(b"text")));
    assert_ne!(Secret::generate(), secret());
    assert_eq!(SigningKey::from(secret()).verifying_key(), &VerifyingKey::from(secret()));
    Ok(())
}

#[test]
fn a_key_set_is_a_directory() -> Test {
    let public = key().verifying_key().clone();
    let dated = PublishedKey::from(public.clone()).with_not_before(NOW).with_expires(NOW + MINUTE);
    let directory = KeySet::new([dated]).to_directory();
    let set = KeySet::from_directory(directory.as_bytes(), 10)?;
    assert_eq!((set.keys().len(), set.skipped().count()), (1, 0));
    assert_eq!(KeySet::from_bytes(&directory)?, set);
    let found: &PublishedKey = set.find(public.thumbprint().unwrap()).unwrap();
    assert_eq!((found.not_before(), found.expires()), (Some(NOW), Some(NOW + MINUTE)));
    assert_eq!(found.in_force(NOW, MINUTE)?, found.key());
    assert!(found.in_force(NOW + 9 * MINUTE, MINUTE).is_err());
    Ok(())
}

#[tokio::test]
async fn files_open() -> Test {
    let stored = |name| format!("{}/../stored/v1/{name}", env!("CARGO_MANIFEST_DIR"));
    assert_eq!(SigningKey::from_file(stored("key.pem"))?.algorithm(), Algorithm::Ed25519);
    assert_eq!(KeySet::from_file(stored("config/keys.json"))?.keys().len(), 1);
    assert!(file::read_text(stored("key.jwk"))?.contains("Ed25519"));
    assert_eq!(Identity::from_file(stored("identity.json"))?.id(), "did:sigilum:stored-v1");
    assert_eq!(SigningKey::from_file(stored("absent")).unwrap_err().kind(), KeyErrorKind::Io);
    assert!(file::create_private(stored("absent/key"), "").is_err());

    let identity = Identity::certify("alice", key(), NOW, Some(NOW + MINUTE)).await?;
    let identity = Identity::from_json(&identity.to_json()?)?;
    assert_eq!((identity.namespace(), identity.key_expires()), ("alice", Some(NOW + MINUTE)));
    assert_eq!(&parse_public_key(identity.public_key())?, identity.verifying_key());
    Ok(())
}

#[test]
fn origins_text_and_time() -> Test {
    let origin: Origin = "https://API.example:443".parse()?;
    assert_eq!((origin.scheme(), origin.authority()), ("https", "api.example"));
    assert!(origin.is_secure() && origin.to_string() == SITE);
    assert_eq!(text::decode(b"\xef\xbb\xbfkey")?, "key");
    assert_eq!(text::decode_base64("a2V5"), Some(b"key".to_vec()));
    assert!(!text::without_secrets("redis://user:hunter2@host").contains("hunter2"));
    assert!(!text::printable("\x1b[2J").contains('\x1b'));
    assert_eq!((NOW + MINUTE).since(NOW - MINUTE), 2 * MINUTE);
    assert_eq!(UnixTime::from(std::time::UNIX_EPOCH + MINUTE).as_secs(), 60);
    Ok(())
}
