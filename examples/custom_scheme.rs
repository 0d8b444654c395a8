//! A fifth scheme, written with the public API alone:
//!
//! ```text
//! Fleet-Signature: <robot> <unix time> <nonce> <hex Ed25519 signature>
//! ```
//!
//! The scheme reads the header and finds the key. The pipeline checks the origin, the time, the
//! signature, the body and the nonce, and the layer and the middleware work with it unchanged.

use std::collections::HashMap;
use std::time::Duration;

use agentsig::keys::VerifyingKey;
use agentsig::resolve::Standing;
use agentsig::scheme::{Claim, Context, Credential, Validity};
use agentsig::sign::{OutgoingRequest, SignError, SignErrorKind};
use agentsig::{
    BoxError, Failure, Limits, Reason, RequestView, Scheme, SignMiddleware, Signer, SigningKey,
    UnixTime, VerifiedAgent, Verifier, VerifyLayer,
};
use http::{HeaderMap, HeaderName};
use sha2::{Digest, Sha256};

const HEADER: HeaderName = HeaderName::from_static("fleet-signature");
const WINDOW: Duration = Duration::from_secs(60);

/// The signed text, given the body's hash. `stamp` is the header up to its signature.
fn base(stamp: &str, request: RequestView<'_>) -> impl Fn(&[u8; 32]) -> String + use<> {
    let head =
        format!("fleet\n{stamp}\n{} {}{}", request.method(), request.origin(), request.target());
    move |body| format!("{head}\n{}", hex::encode(body))
}

struct Fleet(HashMap<String, VerifyingKey>);

impl Scheme for Fleet {
    type Lookup = ();

    fn name(&self) -> &'static str {
        "fleet"
    }

    fn headers(&self) -> Vec<HeaderName> {
        vec![HEADER]
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        headers.contains_key(HEADER)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, ()), Failure>> {
        let malformed = || Failure::new(Reason::Malformed, "fleet-signature cannot be read");
        [claim(request).map(|claim| (claim, ())).ok_or_else(malformed)]
    }

    async fn resolve(&self, claim: &Claim, (): (), _: Context) -> Result<Credential, Failure> {
        let key = self
            .0
            .get(claim.key_id())
            .ok_or_else(|| Failure::new(Reason::UnknownKey, "no such robot"))?;
        Ok(Credential::new(key.clone()).with_standing(Standing::Named))
    }
}

fn claim(request: RequestView<'_>) -> Option<Claim> {
    let (stamp, signature) = request.headers().get(HEADER)?.to_str().ok()?.rsplit_once(' ')?;
    let [robot, time, nonce] = stamp.split(' ').collect::<Vec<_>>()[..] else { return None };
    let validity = Validity::around(UnixTime::from_secs(time.parse().ok()?), WINDOW, WINDOW);
    let claim = Claim::new(format!("fleet:{robot}"), robot, validity, hex::decode(signature).ok()?)
        .with_base_from_body(base(stamp, request))
        .with_nonce(Some(nonce.to_owned()))
        .with_covered(["@method", "@target-uri"]);
    Some(claim)
}

struct FleetSigner {
    robot: &'static str,
    key: SigningKey,
}

impl Signer for FleetSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let stamp = format!("{} {} {:x}", self.robot, request.now(), rand::random::<u128>());
        let base = base(&stamp, request.view())(&Sha256::digest(request.body()?).into());
        let signature = hex::encode(self.key.sign(base.as_bytes()).await?);
        let value = format!("{stamp} {signature}").try_into();
        let value = value
            .map_err(|_| SignError::new(SignErrorKind::Request, "the robot's name is not valid"))?;
        request.headers_mut().insert(HEADER, value);
        Ok(())
    }
}

/// What a server that knows the robot `r2` answers when `key` signs in its name.
async fn call(known: &SigningKey, key: SigningKey) -> Result<String, BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let fleet = Fleet([("r2".to_owned(), known.verifying_key().clone())].into());
    let layer = VerifyLayer::new(Verifier::builder(&origin).scheme(fleet).build()?);
    let hello = async |agent: VerifiedAgent| format!("hello, {}", agent.id());
    tokio::spawn(
        axum::serve(listener, axum::Router::new().fallback(hello).layer(layer)).into_future(),
    );

    let client = SignMiddleware::new(FleetSigner { robot: "r2", key })
        .client(reqwest::Client::builder().no_proxy())?;
    Ok(client.post(origin).body("beep").send().await?.text().await?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let key = SigningKey::generate();
    println!("{}", call(&key, key.clone()).await?);
    println!("{}", call(&key, SigningKey::generate()).await?);
    Ok(())
}

#[tokio::test]
async fn the_robot_is_recognised_and_an_impostor_is_not() {
    let key = SigningKey::generate();
    assert_eq!(call(&key, key.clone()).await.unwrap(), "hello, fleet:r2");
    assert!(call(&key, SigningKey::generate()).await.unwrap().contains("bad_signature"));
}
