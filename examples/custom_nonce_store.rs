//! A nonce store of your own, and the test that shows that it keeps the contract.
//!
//! In a database, `record` is one statement, such as
//! `INSERT … ON CONFLICT (key) DO UPDATE SET expires = $2 WHERE nonces.expires <= $3`.

use std::collections::HashMap;

use agentsig::keys::KeySet;
use agentsig::nonce::{Freshness, Nonce};
use agentsig::sign::OutgoingRequest;
use agentsig::{
    BoxError, NonceStore, Resolver, Signer, SigningKey, UnixTime, Verifier, WebBotAuth,
    WebBotAuthSigner,
};
use tokio::sync::Mutex;

const CAPACITY: usize = 100_000;

#[derive(Default)]
struct MapStore(Mutex<HashMap<[u8; 32], UnixTime>>);

impl NonceStore for MapStore {
    async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
        // One lock around the check and the insert makes them one step.
        let mut records = self.0.lock().await;
        if records.get(&nonce.key()).is_some_and(|&expires| nonce.now() < expires) {
            return Ok(Freshness::Replayed);
        }
        if records.len() >= CAPACITY {
            records.retain(|_, expires| nonce.now() < *expires);
        }
        if records.len() >= CAPACITY {
            // Dropping a live record to make room would let its request be replayed.
            return Err("the nonce store is full".into());
        }
        records.insert(nonce.key(), nonce.expires());
        Ok(Freshness::New)
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let key = SigningKey::generate();
    let keys = Resolver::builder()
        .pin_directory("https://bot.example", KeySet::new([key.verifying_key().clone()]));
    let verifier = Verifier::builder("https://api.example.com")
        .scheme(WebBotAuth::new(keys.build()?))
        .nonce_store(MapStore::default())
        .build()?;

    let (mut head, body) =
        http::Request::get("https://api.example.com/").body("".into())?.into_parts();
    let signer = WebBotAuthSigner::new(key, "https://bot.example")?;
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(b""))?).await?;
    let request = http::Request::from_parts(head, body);
    for attempt in ["first", "second"] {
        let verdict = verifier.verify(&request).await;
        println!("{attempt} use: {} {:?}", verdict.outcome(), verdict.reason());
    }
    Ok(())
}

#[tokio::test]
async fn the_store_keeps_the_contract() {
    agentsig::test_util::check_nonce_store(&MapStore::default()).await.unwrap();
}
