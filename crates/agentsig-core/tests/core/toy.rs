//! A scheme with one header line per signature, `agent nonce body-rule tag`, and no format to speak of.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use agentsig_core::keys::{Secret, VerifyingKey};
use agentsig_core::scheme::{BodyDigest, Claim, Context, Credential, Scheme, Validity};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Failure, Limits, Reason, RequestView, UnixTime, Verifier, VerifierBuilder};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request};
use sha2::{Digest, Sha256};

pub(crate) const T: UnixTime = UnixTime::from_secs(1_800_000_000);
pub(crate) const WINDOW: Duration = Duration::from_secs(60);
pub(crate) const BODY: &str = "body";

#[derive(Clone, Default)]
pub(crate) struct Toy {
    pub(crate) lookups: Arc<AtomicUsize>,
}

impl Scheme for Toy {
    type Lookup = ();

    fn name(&self) -> &'static str {
        "toy"
    }

    fn headers(&self) -> Vec<HeaderName> {
        vec![HeaderName::from_static("toy")]
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        headers.contains_key("toy")
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, ()), Failure>> {
        let lines = request.headers().get_all("toy").iter().filter(|line| *line != "foreign");
        lines.map(|line| {
            let fields: Vec<_> = line.to_str().unwrap().split(' ').collect();
            let [agent, nonce, rule, tag] = fields[..] else {
                return Err(Failure::new(Reason::Malformed, "cause"));
            };
            let claim = Claim::new(
                format!("toy:{agent}"),
                "key",
                Validity::around(T, WINDOW, WINDOW),
                hex::decode(tag).unwrap(),
            )
            .with_nonce((nonce != "-").then(|| nonce.to_owned()));
            let based = |claim: Claim| claim.with_base(nonce.to_owned());
            let claim = match rule {
                "digest" => based(claim)
                    .with_body_digests(vec![BodyDigest::Sha256(Sha256::digest(BODY).into())]),
                "empty" => based(claim).forbid_uncovered_body(),
                "baseless" => claim,
                _ => based(claim),
            };
            Ok((claim, ()))
        })
    }

    async fn resolve(&self, claim: &Claim, (): (), _: Context) -> Result<Credential, Failure> {
        self.lookups.fetch_add(1, SeqCst);
        match claim.agent_id() {
            "toy:unknown" => Err(Failure::new(Reason::UnknownKey, "cause")),
            "toy:down" => Err(Failure::new(Reason::KeyUnavailable, "cause")),
            "toy:rsa" => Ok(Credential::new(
                VerifyingKey::from_bytes(crate::key_files::rsa_jwk(2048)).unwrap(),
            )),
            _ => Ok(Credential::new(secret().into())),
        }
    }
}

fn secret() -> Secret {
    Secret::new("toy").unwrap()
}

pub(crate) fn signed(agent: &str, nonce: &str, rule: &str) -> String {
    format!("{agent} {nonce} {rule} {}", hex::encode(secret().sign(nonce.as_bytes())))
}

pub(crate) fn forged(agent: &str, nonce: &str, rule: &str) -> String {
    format!("{agent} {nonce} {rule} 00")
}

pub(crate) fn request(lines: &[String], body: &'static str) -> Request<Bytes> {
    let request = Request::post("https://api.example/");
    lines
        .iter()
        .fold(request, |request, line| request.header("toy", line))
        .body(body.into())
        .unwrap()
}

pub(crate) struct Rig {
    pub(crate) verifier: Verifier,
    pub(crate) clock: ManualClock,
    pub(crate) toy: Toy,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(|builder, _| builder)
    }

    pub(crate) fn with(
        configure: impl FnOnce(VerifierBuilder, &ManualClock) -> VerifierBuilder,
    ) -> Self {
        let (clock, toy) = (ManualClock::new(T), Toy::default());
        let builder =
            Verifier::builder("https://api.example").scheme(toy.clone()).clock(clock.clone());
        Self { verifier: configure(builder, &clock).build().unwrap(), clock, toy }
    }

    pub(crate) fn limited(change: impl FnOnce(&mut Limits)) -> Self {
        let mut limits = Limits::default();
        change(&mut limits);
        Self::with(|builder, _| builder.limits(limits))
    }

    /// The reason, or the outcome where there is none.
    pub(crate) async fn send(&self, lines: &[String], body: &'static str) -> &'static str {
        let verdict = self.verifier.verify(&request(lines, body)).await;
        verdict.reason().map_or(verdict.outcome().as_str(), Reason::as_str)
    }
}
