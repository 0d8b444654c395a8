//! Key files as ssh-keygen and openssl write them, and ours as openssl reads them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::{Algorithm, KeyErrorKind, KeySet, SigningKey, VerifyingKey};

const KEPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src/keys/testdata");
const ASYMMETRIC: [Algorithm; 5] = [
    Algorithm::Ed25519,
    Algorithm::EcdsaP256Sha256,
    Algorithm::EcdsaP384Sha384,
    Algorithm::RsaPssSha512,
    Algorithm::RsaV15Sha256,
];

/// Each file in `folder`, with its name up to the first dot.
fn files(folder: PathBuf) -> Vec<(PathBuf, String)> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = Vec::from_iter(
        paths.map(|it| (it.clone(), it.file_prefix().unwrap().display().to_string())),
    );
    assert!(files.len() >= 9);
    files
}

fn kept(name: &str) -> String {
    fs::read_to_string(format!("{KEPT}/good/{name}")).unwrap()
}

fn assert_each_loads_or_names_its_fault(folder: &Path) {
    for (path, name) in files(folder.join("good")) {
        let public =
            VerifyingKey::from_bytes(fs::read(path.with_file_name(name + ".pub")).unwrap())
                .unwrap();
        assert_eq!(KeySet::from_file(&path).unwrap().keys()[0].key(), &public, "{path:?}");
        let private = SigningKey::from_file(&path);
        if path.extension().unwrap() == "pub" {
            assert_eq!(private.unwrap_err().kind(), KeyErrorKind::PublicKey, "{path:?}");
        } else {
            let signature = private.unwrap().sign_local(b"message").unwrap();
            assert_eq!(public.verify(None, b"message", &signature), Ok(()), "{path:?}");
        }
    }
    for (path, word) in files(folder.join("bad")) {
        let error = SigningKey::from_bytes(fs::read(&path).unwrap()).unwrap_err();
        assert!(error.to_string().contains(&word), "{path:?}: {error}");
    }
}

#[test]
fn keys_that_the_tools_made_load_or_name_their_fault() {
    assert_each_loads_or_names_its_fault(Path::new(KEPT));
}

#[test]
#[ignore = "needs openssl and ssh-keygen"]
fn keys_that_the_tools_make_now_load_or_name_their_fault() {
    let folder = tempfile::tempdir().unwrap();
    let made = Command::new("sh").arg(format!("{KEPT}/make")).arg(folder.path()).output().unwrap();
    assert!(made.status.success(), "{made:?}");
    assert_each_loads_or_names_its_fault(folder.path());
}

#[test]
fn a_key_loads_as_an_environment_variable_holds_it() {
    let jwk = SigningKey::from_bytes(kept("p256.key")).unwrap().to_jwk().unwrap();
    let pems =
        ["ed25519.key", "p256.key", "rsa.key", "ssh-ed25519.key", "rsa.pub", "ssh-ed25519.pub"];
    for text in pems.map(kept).into_iter().chain([jwk]) {
        let key = VerifyingKey::from_bytes(&text).unwrap();
        let spellings = [
            text.replace('\n', r"\n"),
            text.replace('\n', r"\r\n"),
            text.replace('\n', r"\\n"),
            text.replace('\n', " "),
            format!("'{}'\n", text.replace('\n', r"\n")),
            serde_json::to_string(&text).unwrap().replace('/', r"\/"),
        ];
        for spelling in spellings {
            assert_eq!(VerifyingKey::from_bytes(&spelling).ok().as_ref(), Some(&key), "{spelling}");
        }
    }
}

#[test]
fn a_cut_or_changed_key_is_an_error_or_signs_for_its_own_public_half() {
    for name in ["ssh-ed25519.key", "ssh-p256.key", "ssh-rsa.key", "p384.key", "rsa.key"] {
        let text = kept(name);
        let lines = Vec::from_iter(text.lines());
        let [first, body @ .., last] = &lines[..] else { panic!("{name} is no PEM") };
        let bytes = STANDARD.decode(body.concat()).unwrap();
        let load = |bytes: &[u8]| {
            SigningKey::from_bytes(format!("{first}\n{}\n{last}", STANDARD.encode(bytes)))
        };
        for index in (0..bytes.len()).step_by(bytes.len() / 60) {
            assert!(load(&bytes[..index]).is_err(), "{name} cut at {index}");
            let mut changed = bytes.clone();
            changed[index] ^= 0x81;
            if let Ok(key) = load(&changed) {
                let signature = key.sign_local(b"m").unwrap();
                assert_eq!(key.verifying_key().verify(None, b"m", &signature), Ok(()));
            }
        }
    }
}

#[test]
fn several_ssh_keys_are_not_taken_for_the_first() {
    let error = KeySet::from_bytes(kept("ssh-ed25519.pub") + &kept("ssh-rsa.key.pub")).unwrap_err();
    assert!(error.to_string().contains("several"), "{error}");
}

#[test]
fn an_rsa_key_takes_either_algorithm_unless_its_file_names_one() {
    let with =
        |name, algorithm| SigningKey::from_bytes(kept(name)).unwrap().with_algorithm(algorithm);
    let signature = with("rsa.key", Algorithm::RsaV15Sha256).unwrap().sign_local(b"m").unwrap();
    let public = VerifyingKey::from_bytes(kept("rsa.pub")).unwrap();
    assert_eq!(public.verify(Some(Algorithm::RsaV15Sha256), b"m", &signature), Ok(()));
    assert!(with("pss.key", Algorithm::RsaV15Sha256).is_err());
    assert!(with("rsa.key", Algorithm::Ed25519).is_err());
    assert!(with("p256.key", Algorithm::EcdsaP256Sha256).is_ok());
}

#[test]
fn a_generated_key_reads_back_with_its_algorithm() {
    for algorithm in ASYMMETRIC {
        let key = SigningKey::generate_for(algorithm).unwrap();
        assert_eq!(key.to_pem().is_err(), algorithm == Algorithm::RsaV15Sha256);
        for text in key.to_pem().into_iter().chain([key.to_jwk().unwrap()]) {
            let signature = SigningKey::from_bytes(text).unwrap().sign_local(b"m").unwrap();
            assert_eq!(key.verifying_key().verify(Some(algorithm), b"m", &signature), Ok(()));
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn openssl_finds_the_same_key_in_our_pem() {
    for name in ["ssh-ed25519.key", "ssh-p256.key", "ssh-p384.key", "ssh-rsa.key"] {
        let (key, file) =
            (SigningKey::from_bytes(kept(name)).unwrap(), tempfile::NamedTempFile::new().unwrap());
        fs::write(&file, key.to_pem().unwrap()).unwrap();
        let read = Command::new("openssl")
            .args(["pkey", "-check", "-pubout", "-in"])
            .arg(file.path())
            .output()
            .unwrap();
        assert!(read.status.success(), "{read:?}");
        assert_eq!(&VerifyingKey::from_bytes(read.stdout).unwrap(), key.verifying_key());
    }
}
