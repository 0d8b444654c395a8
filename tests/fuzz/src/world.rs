//! The agents of the conformance cases in `vectors/`, whose requests are the seeds.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock, Mutex};

use agentsig_core::keys::{KeySet, Secret, SigningKey, VerifyingKey};
use agentsig_core::nonce::{Freshness, Nonce, NonceStore};
use agentsig_core::resolve::{KeyFormat, KeyResolver, ResolveError, Standing, TxtRecords};
use agentsig_core::{BoxError, UnixTime};
use agentsig_schemes::apertoid::Zone;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderName, HeaderValue, Request, Version};
use serde_json::Value;
use sha2::{Digest, Sha256};

pub(crate) const SCHEMES: [&str; 4] = ["web-bot-auth", "apertoid", "sigilum", "aip"];
pub(crate) const SECRET: &str = "agentsig-vectors:secret";
pub(crate) const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);

pub(crate) static ALICE: LazyLock<SigningKey> = LazyLock::new(|| {
    SigningKey::from_ed25519_seed(&Sha256::digest("agentsig-vectors:alice").into())
});

pub(crate) fn secret() -> Secret {
    Secret::new(SECRET).unwrap()
}

/// Alice's key, with its thumbprint as the `kid` that UCP demands.
pub(crate) fn profile_keys() -> KeySet {
    static KEYS: LazyLock<KeySet> = LazyLock::new(|| {
        KeySet::from_bytes(KeySet::new([ALICE.verifying_key().clone()]).to_directory()).unwrap()
    });
    KEYS.clone()
}

pub(crate) fn zone() -> Zone {
    Zone::new("bot@example.com", "https://agent.example.com/mcp", ALICE.verifying_key(), NOW)
        .unwrap()
}

pub(crate) fn requests(schemes: &[&str]) -> Vec<Vec<u8>> {
    let mut requests = Vec::new();
    for scheme in schemes {
        let path = format!("{}/../../vectors/{scheme}.json", env!("CARGO_MANIFEST_DIR"));
        let file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let steps = file["cases"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|case| case["steps"].as_array().unwrap());
        requests.extend(steps.map(|step| step["request"].as_str().unwrap().as_bytes().to_vec()));
    }
    requests
}

/// Reads a request leniently, leaving out any line that `http` cannot hold.
pub(crate) fn request(input: &[u8]) -> Option<Request<Bytes>> {
    let end = input.windows(4).position(|four| four == b"\r\n\r\n").unwrap_or(input.len());
    let mut lines = input[..end].split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii_end);
    let mut start = lines.next()?.split(|&byte| byte == b' ');
    let body = Bytes::copy_from_slice(input.get(end + 4..).unwrap_or_default());
    let mut request =
        Request::builder().method(start.next()?).uri(start.next()?).body(body).ok()?;
    if start.next() == Some(b"HTTP/2") {
        *request.version_mut() = Version::HTTP_2;
    }
    for line in lines {
        let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':').unwrap_or(0));
        if let Ok(name) = HeaderName::from_bytes(name)
            && let Ok(value) = HeaderValue::from_bytes(value[1..].trim_ascii())
        {
            request.headers_mut().append(name, value);
        }
    }
    Some(request)
}

pub(crate) fn head(input: &[u8]) -> Option<(Parts, Bytes)> {
    request(input).map(Request::into_parts)
}

/// The files in these folders of the repository, in the order of their names.
pub(crate) fn files(folders: &[&str], is_wanted: impl Fn(&str) -> bool) -> Vec<Vec<u8>> {
    let list = |folder| std::fs::read_dir(format!("{}/../../{folder}", env!("CARGO_MANIFEST_DIR")));
    let entries = folders.iter().flat_map(|folder| list(folder).unwrap());
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| is_wanted(path.to_str().unwrap()));
    paths.sort();
    paths.into_iter().map(|path| std::fs::read(path).unwrap()).collect()
}

/// Gives Alice's key or secret for any name, so that as many inputs as possible reach a signature.
#[derive(Clone, Copy)]
pub(crate) struct Generous;

impl KeyResolver for Generous {
    fn serves(&self, _: agentsig_core::resolve::Source) -> bool {
        true
    }

    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(KeySet::new([ALICE.verifying_key().clone()]))
    }

    async fn key_set(
        &self,
        _: &str,
        _: KeyFormat,
        _: &str,
        _: Standing,
    ) -> Result<KeySet, ResolveError> {
        Ok(profile_keys())
    }

    async fn txt(&self, name: &str, _: Standing) -> Result<TxtRecords, ResolveError> {
        let record =
            zone().records().nth(usize::from(!name.starts_with('_'))).map(|(_, text)| text);
        Ok(TxtRecords::new(record))
    }

    async fn secret(&self, _: &str, _: Standing) -> Result<Option<Secret>, ResolveError> {
        Ok(Some(secret()))
    }

    async fn approval(
        &self,
        _: &str,
        key: &VerifyingKey,
        _: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        Ok((key == ALICE.verifying_key()).then_some(Standing::Named))
    }
}

/// A nonce store that can be emptied between inputs.
#[derive(Clone, Default)]
pub(crate) struct Nonces(pub(crate) Arc<Mutex<HashSet<[u8; 32]>>>);

impl NonceStore for Nonces {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        Ok(if self.0.lock().unwrap().insert(nonce.key()) {
            Freshness::New
        } else {
            Freshness::Replayed
        })
    }
}
