//! The files in `tests/stored/v2` keep their meaning. Thumbprints, signatures and Redis's keys were
//! computed in Python, with `cryptography`, `hashlib` and `hmac`.

mod config;
mod records;

use std::path::{Path, PathBuf};

use agentsig::keys::KeySet;
use agentsig::policy::{Policy, PolicyBuilder};
use agentsig::{Mode, SigningKey, UnixTime, Verdict, Verifier, VerifierBuilder};
use agentsig_config::internal::Settings;
use bytes::Bytes;
use http::Request;

use crate::NOW;

const KEYS: [(&str, &str); 7] = [
    ("ecdsa-p256-sha256.jwk", "03tvifWdQ0bhT3EQDDHKCoWNcr7ptgkjQ8pQCXPdVo0"),
    ("ecdsa-p256-sha256.pem", "_zfff1JUn5A0BK7FXJNItINMgCUCrVNLNJK9DQz2voo"),
    ("ecdsa-p384-sha384.jwk", "M51UyZ0nyFHPpdENkiAtWSLYIgBYG2pC6iJHBdJuXvU"),
    ("ecdsa-p384-sha384.pem", "k6ckL6wZx80QTO_2U6h3n1fzxg3xXFR2I5kLkJuh-E0"),
    ("rsa-pss-sha512.jwk", "gHlqUokJflBEUCVMJ7iu9HaOSbDGRdNZLE2-nIPb4jI"),
    ("rsa-pss-sha512.pem", "iXI9-xPrlxapO7px-EUs_oY8Iq-LlXLMRo9Cw0tsyhU"),
    ("rsa-v1_5-sha256.jwk", "OSd8HXWHZiwK9feZmYIT4qagApXR_YBQjbA-7x-gTxA"),
];

#[test]
fn the_keys_keep_their_algorithms_and_thumbprints() {
    let published = KeySet::from_file(stored("keys/partner.json")).unwrap();
    for (file, thumbprint) in KEYS {
        let key = SigningKey::from_file(stored("keys").join(file)).unwrap();
        assert_eq!(key.algorithm().as_str(), file.split('.').next().unwrap());
        assert_eq!(key.verifying_key().thumbprint(), Some(thumbprint), "{file}");
        let public = published.find(thumbprint).unwrap().key();
        assert_eq!(public.verify(None, b"m", &key.sign_local(b"m").unwrap()), Ok(()), "{file}");
    }
}

#[test]
fn the_shared_secret_keeps_its_id_and_signs_as_it_verifies() {
    let file = stored("keys/hmac-sha256.jwk");
    let (key, set) = (SigningKey::from_file(&file).unwrap(), KeySet::from_file(&file).unwrap());
    assert_eq!(key.algorithm().as_str(), "hmac-sha256");
    let listed = set.find("a21b0890f5aceb29").unwrap().key();
    assert_eq!(listed.verify(None, b"m", &key.sign_local(b"m").unwrap()), Ok(()));
}

#[tokio::test]
async fn a_request_by_each_key_verifies_as_its_party() {
    let partners = KEYS.map(|(file, _)| (file.replace('.', "-"), "httpsig:partner"));
    let others = [("bank".to_owned(), "httpsig:bank"), ("webhook".to_owned(), "httpsig:webhook")];
    for (name, id) in partners.into_iter().chain(others) {
        let (verdict, _) = Site::at(NOW).judge(request(&name)).await;
        assert_eq!(verdict.agent().map(|agent| agent.id()), Some(id), "{name}: {verdict:?}");
        assert_eq!(verdict.signs_response(), id == "httpsig:partner");
    }
}

fn stored(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("stored/v2").join(file)
}

fn request(name: &str) -> Request<Bytes> {
    let text = std::fs::read_to_string(stored(&format!("requests/{name}.txt"))).unwrap();
    let (head, body) = text.split_once("\n\n").unwrap();
    let request = Request::post(head.split(' ').nth(1).unwrap());
    let lines = head.lines().skip(1).map(|line| line.split_once(": ").unwrap());
    let request = lines.fold(request, |request, (name, value)| request.header(name, value));
    request.body(body.to_owned().into()).unwrap()
}

/// What `config/agentsig.toml` describes, with a clock that stands still.
struct Site {
    verifier: Verifier,
    policy: Policy,
    mode: Mode,
}

impl Site {
    fn at(now: UnixTime) -> Self {
        Self::with(|verifier| verifier.clock(now), |policy| policy)
    }

    fn with(
        verifier: impl FnOnce(VerifierBuilder) -> VerifierBuilder,
        policy: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
    ) -> Self {
        let settings = Settings::load(&stored("config/agentsig.toml")).unwrap();
        let resolver = settings.resolver().unwrap().build().unwrap();
        let verifier = verifier(settings.verifier(&resolver, |it| it).unwrap()).build().unwrap();
        let policy = settings.policy.build(&verifier, policy).unwrap().unwrap();
        Self { verifier, policy, mode: settings.mode }
    }

    /// The verdict, and whether the request passes.
    async fn judge(&self, request: Request<Bytes>) -> (Verdict, bool) {
        let mut verdict = self.verifier.verify(&request).await;
        let mode = self.policy.apply(&request.into_parts().0, &mut verdict, self.mode).await;
        let passes = verdict.passes(mode);
        (verdict, passes)
    }
}
