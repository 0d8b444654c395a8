//! The files in `tests/stored/v1` keep their meaning. The expected values were computed in Python,
//! with `cryptography`, `hashlib` and `hmac`.

mod stored_v2;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use agentsig::redis::RedisNonceStore;
use agentsig::resolve::{Approvals, Secrets};
use agentsig::sigilum::{Identity, parse_public_key};
use agentsig::sign::OutgoingRequest;
use agentsig::{
    Aip, Reason, Resolver, Sigilum, SigilumSigner, Signer, SigningKey, UnixTime, Verifier,
    VerifierBuilder,
};
use bytes::Bytes;
use http::Request;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

const ORIGIN: &str = "https://shop.test";
const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);

#[test]
fn the_keys_keep_their_thumbprints() {
    for (file, thumbprint) in [
        ("key.jwk", "imo5Ek8I0zkYhr0ujbxZ_JiW9MYp0Z5KkfgewBDJIp8"),
        ("key.pem", "vd7lw_I3mUPzkiSrnJop-CLSIRxNVu6etKSmkKIkEgw"),
    ] {
        let key = SigningKey::from_file(stored(file)).unwrap();
        assert_eq!(key.verifying_key().thumbprint(), Some(thumbprint), "{file}");
    }
}

#[tokio::test]
async fn the_sigilum_identity_signs_under_its_id_and_key() {
    let signer = SigilumSigner::new(Identity::from_file(stored("identity.json")).unwrap());
    let (mut head, ()) = Request::get(ORIGIN).body(()).unwrap().into_parts();
    let mut request = OutgoingRequest::new(&mut head, Some(b"")).unwrap().with_time(NOW);
    signer.sign(&mut request).await.unwrap();

    let key = parse_public_key("ed25519:HikttPix+hVbtdUkIUkRZ9yodDJLSOA2lTX6AxL2G/U=").unwrap();
    let keys =
        Resolver::builder().approvals(Approvals::list([("stored-v1", key)])).build().unwrap();
    let verifier = Verifier::builder(ORIGIN).clock(NOW).scheme(Sigilum::new(keys)).build().unwrap();
    let verdict = verifier.verify(&Request::from_parts(head, Bytes::new())).await;
    let agent = verdict.agent().unwrap_or_else(|| panic!("{verdict:?}"));
    assert_eq!(agent.id(), "did:sigilum:stored-v1");
    assert_eq!(agent.key_id(), "did:sigilum:stored-v1#ed25519-d773da2cb08b7558");
}

#[tokio::test]
async fn the_aip_secret_verifies_a_known_hmac() {
    let verdict = aip_verifier().build().unwrap().verify(&aip_request()).await;
    assert_eq!(verdict.agent().map(|agent| agent.id()), Some("aip:partner-1"), "{verdict:?}");
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_redis_record_makes_its_request_a_replay() {
    let record: Value =
        serde_json::from_slice(&std::fs::read(stored("redis.json")).unwrap()).unwrap();
    let [key, value] = ["key", "value"].map(|member| record[member].as_str().unwrap());
    let (_server, url) = start_redis().await;
    let store = RedisNonceStore::builder(&url).timeout(Duration::from_mins(1)).connect().await;
    let verifier = aip_verifier().nonce_store(store.unwrap()).build().unwrap();
    let mut admin = redis::Client::open(url).unwrap().get_connection().unwrap();

    redis::cmd("SET").arg(key).arg(value).exec(&mut admin).unwrap();
    assert_eq!(verifier.verify(&aip_request()).await.reason(), Some(Reason::Replayed));

    // During an upgrade, nodes on version 0.1 must know the nonces that this release records.
    redis::cmd("FLUSHALL").exec(&mut admin).unwrap();
    assert!(verifier.verify(&aip_request()).await.agent().is_some());
    assert_eq!(redis::cmd("GET").arg(key).query::<String>(&mut admin).unwrap(), value);
}

fn stored(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("stored/v1").join(file)
}

fn aip_verifier() -> VerifierBuilder {
    let secrets = Secrets::from_file(stored("aip-secrets.toml")).unwrap();
    let keys = Resolver::builder().secrets(secrets).build().unwrap();
    Verifier::builder(ORIGIN).clock(NOW).scheme(Aip::new(keys))
}

/// The request whose nonce is in `redis.json`.
fn aip_request() -> Request<Bytes> {
    Request::post(format!("{ORIGIN}/bid?slot=1"))
        .header("x-aip-version", "0.1")
        .header("x-aip-key-id", "partner-1")
        .header("x-aip-timestamp", "2027-01-15T08:00:00Z")
        .header("x-aip-nonce", "5f1d0c7a9b3e4d628a7c0e1f2b3d4c59")
        .header("x-aip-signature", "v1=pFCM9GzG+3D6tdZb7d5BPcqgudkn2QzcavgqDgxcXhA=")
        .body("{}".into())
        .unwrap()
}

/// A server that is killed when dropped, and its URL.
async fn start_redis() -> (Child, String) {
    // Another test may take the port between our letting go of it and Redis's binding it.
    for _ in 0..5 {
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command.stdout(Stdio::piped()).kill_on_drop(true);
        let mut server = command.spawn().expect("redis-server is installed");
        let mut log = BufReader::new(server.stdout.as_mut().unwrap()).lines();
        while let Some(line) = log.next_line().await.unwrap() {
            if line.contains("Ready to accept connections") {
                return (server, format!("redis://127.0.0.1:{port}"));
            }
        }
    }
    panic!("redis-server does not start");
}
