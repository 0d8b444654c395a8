use std::time::Duration;

use agentsig::bytes::Bytes;
use agentsig::http::Request;
use agentsig::keys::{KeySet, Secret};
use agentsig::sign::OutgoingRequest;
use agentsig::{BoxError, Signer, SigningKey, UnixTime};

pub type Test = Result<(), BoxError>;

pub const SITE: &str = "https://api.example";
pub const BOT: &str = "https://bot.example";
pub const NOW: UnixTime = UnixTime::from_secs(1_800_000_000);
pub const MINUTE: Duration = Duration::from_secs(60);

pub fn key() -> SigningKey {
    SigningKey::from_ed25519_seed(&[7; 32])
}

pub fn key_set() -> KeySet {
    KeySet::new([key().verifying_key().clone()])
}

pub fn secret() -> Secret {
    Secret::new("a secret of thirty-two bytes, or more").unwrap()
}

/// A POST to `SITE`, signed at `NOW`.
pub async fn signed(signer: &impl Signer) -> Request<Bytes> {
    let request = Request::post(format!("{SITE}/orders?page=2")).header("x-tenant", "7");
    let (mut head, body) = request.body(Bytes::from("{}")).unwrap().into_parts();
    let mut outgoing = OutgoingRequest::new(&mut head, Some(&body)).unwrap().with_time(NOW);
    signer.sign(&mut outgoing).await.unwrap();
    Request::from_parts(head, body)
}

pub fn unsigned() -> Request<Bytes> {
    Request::get(SITE).body(Bytes::new()).unwrap()
}
