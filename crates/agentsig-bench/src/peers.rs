//! The other libraries, each behind the thinnest adapter that its API takes.

use std::time::Duration;

use agentsig::keys::{KeySet, VerifyingKey};
use agentsig::rfc9421::{Message, SIGNATURE, SIGNATURE_INPUT, Signature, SignatureParams};
use agentsig::{RequestView, SigningKey};
use anyhow::{Context, Result};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use ed25519_dalek::{Signer, Verifier};
use futures_util::FutureExt;
use http::{HeaderValue, Request};
use http_body_util::Full;
use httpsig_hyper::MessageSignatureReq;
use httpsig_hyper::prelude::{AlgorithmName, PublicKey};
use indexmap::IndexMap;
use serde_json::Value;
use web_bot_auth::components::{CoveredComponent, DerivedComponent};
use web_bot_auth::components::{HTTPField, HTTPFieldParameters, HTTPFieldParametersSet};
use web_bot_auth::keyring::{Algorithm, KeyRing};
use web_bot_auth::message_signatures::{GenerateSignature, MessageSigner};
use web_bot_auth::message_signatures::{SignedMessage, UnsignedMessage};
use web_bot_auth::{ImplementationError, WebBotAuthVerifier};

use crate::agents::ORIGIN;

const LABEL: &str = "sig1";

/// `web-bot-auth`'s parse and verify. Its key ring holds bytes, which it decodes on each request.
pub(crate) struct WebBotAuthPeer(KeyRing);

impl WebBotAuthPeer {
    pub(crate) fn new<'a>(keys: impl IntoIterator<Item = &'a VerifyingKey>) -> Result<Self> {
        let mut ring = KeyRing::default();
        for key in keys {
            ring.import_raw(key_id(key)?, Algorithm::Ed25519, ed25519(key)?.to_vec());
        }
        Ok(Self(ring))
    }

    pub(crate) fn verify(&self, request: &Request<Full<Bytes>>) {
        let parsed = WebBotAuthVerifier::parse(&Incoming(request)).expect("web-bot-auth parses");
        parsed.verify(&self.0, None).expect("web-bot-auth verifies");
    }
}

struct Incoming<'a>(&'a Request<Full<Bytes>>);

impl SignedMessage for Incoming<'_> {
    fn lookup_component(&self, component: &CoveredComponent) -> Vec<String> {
        let CoveredComponent::HTTP(HTTPField { name, parameters }) = component else {
            return derive(self.0, component).into_iter().collect();
        };
        let lines = self.0.headers().get_all(name).iter().filter_map(|line| line.to_str().ok());
        // These dictionaries have one member, so the adapter is spared a parser.
        let value = |line: &str| match line.split_once('=') {
            Some((_, member)) if !parameters.0.is_empty() => member.to_owned(),
            _ => line.to_owned(),
        };
        lines.map(value).collect()
    }
}

fn derive<B>(request: &Request<B>, component: &CoveredComponent) -> Option<String> {
    let CoveredComponent::Derived(derived) = component else { return None };
    let value = match derived {
        DerivedComponent::Authority { .. } => request.uri().authority()?.as_str(),
        DerivedComponent::Method { .. } => request.method().as_str(),
        DerivedComponent::Path { .. } => request.uri().path(),
        DerivedComponent::Query { .. } => {
            return Some(["?", request.uri().query().unwrap_or_default()].concat());
        }
        _ => return None,
    };
    Some(value.to_owned())
}

/// `web-bot-auth`'s signer, covering what ours does.
pub(crate) struct WebBotAuthSigning {
    key_id: String,
    quoted_url: String,
}

impl WebBotAuthSigning {
    pub(crate) fn new(key: &SigningKey, url: &str) -> Result<Self> {
        Ok(Self { key_id: key_id(key.verifying_key())?, quoted_url: format!("\"{url}\"") })
    }

    pub(crate) fn sign(&self, request: &mut Request<Bytes>, key: &impl GenerateSignature) {
        let mut nonce = [0; 64];
        rand::fill(&mut nonce);
        let (keyid, nonce) = (self.key_id.clone(), URL_SAFE_NO_PAD.encode(nonce));
        let signer = MessageSigner { keyid, nonce, tag: "web-bot-auth".to_owned() };
        let (mut message, lifetime) = (Outgoing(request, self), Duration::from_secs(300));
        signer
            .generate_signature_headers_content(&mut message, lifetime, Algorithm::Ed25519, key)
            .expect("web-bot-auth signs");
    }
}

/// A key that is expanded once. The signers that `web-bot-auth` provides do so on each call.
pub(crate) struct ExpandedKey(pub(crate) ed25519_dalek::SigningKey);

impl GenerateSignature for ExpandedKey {
    fn generate_signature(
        &self,
        _: Algorithm,
        base: &[u8],
    ) -> Result<Vec<u8>, ImplementationError> {
        Ok(self.0.sign(base).to_bytes().to_vec())
    }
}

struct Outgoing<'a>(&'a mut Request<Bytes>, &'a WebBotAuthSigning);

impl UnsignedMessage for Outgoing<'_> {
    fn fetch_components_to_cover(&self) -> IndexMap<CoveredComponent, String> {
        let derived = [
            DerivedComponent::Authority { req: false },
            DerivedComponent::Method { req: false },
            DerivedComponent::Path { req: false },
            DerivedComponent::Query { req: false },
        ];
        let derived = derived.map(CoveredComponent::Derived).map(|component| {
            let value = derive(self.0, &component).unwrap_or_default();
            (component, value)
        });
        let parameters = HTTPFieldParametersSet(vec![HTTPFieldParameters::Key(LABEL.to_owned())]);
        let agent = HTTPField { name: "signature-agent".to_owned(), parameters };
        let agent = (CoveredComponent::HTTP(agent), self.1.quoted_url.clone());
        derived.into_iter().chain([agent]).collect()
    }

    fn register_header_contents(&mut self, input: String, signature: String) {
        let url = &self.1.quoted_url;
        for (name, member) in
            [("signature-agent", url), ("signature-input", &input), ("signature", &signature)]
        {
            let value = HeaderValue::try_from([LABEL, "=", member].concat());
            self.0.headers_mut().insert(name, value.expect("a member is a field value"));
        }
    }
}

/// `httpsig-hyper`'s verify.
pub(crate) struct HttpsigPeer {
    key: PublicKey,
    key_id: String,
}

impl HttpsigPeer {
    pub(crate) fn new(key: &VerifyingKey) -> Result<Self> {
        let parsed = match key.as_ed25519() {
            Some(bytes) => PublicKey::from_bytes(&AlgorithmName::Ed25519, bytes)?,
            None => PublicKey::from_bytes(&AlgorithmName::EcdsaP256Sha256, &p256_point(key)?)?,
        };
        Ok(Self { key: parsed, key_id: key_id(key)? })
    }

    pub(crate) fn verify(&self, request: &Request<Full<Bytes>>) {
        let verified = request.verify_message_signature(&self.key, Some(&self.key_id));
        verified.now_or_never().expect("it does no I/O").expect("httpsig-hyper verifies");
    }
}

/// Signs again with the parameters in the one order that `httpsig-hyper` can verify.
pub(crate) fn in_httpsig_order(
    request: Request<Bytes>,
    key: &SigningKey,
) -> Result<Request<Bytes>> {
    let ((mut head, body), origin) = (request.into_parts(), ORIGIN.parse()?);
    let headers = head.headers.clone();
    let signature = Signature::parse_all(&headers)?.pop().context("no signature")?;
    let given = signature.params();
    let mut params = SignatureParams::new(given.components().iter().cloned());
    for name in ["created", "expires"] {
        params = params.with_time(name, given.time(name)?.context(name)?)?;
    }
    for name in ["nonce", "alg", "keyid", "tag"] {
        params = params.with_string(name, given.string(name)?.context(name)?)?;
    }
    let base = params.base(&Message::request(RequestView::new(&origin, &head)))?;
    head.headers.remove(&SIGNATURE_INPUT);
    head.headers.remove(&SIGNATURE);
    Signature::new(LABEL, params, key.sign_local(base.as_bytes())?)?
        .append_to(&mut head.headers)?;
    Ok(Request::from_parts(head, body))
}

/// ed25519-dalek's `verify`, with nothing to parse.
pub(crate) struct BareEd25519(ed25519_dalek::VerifyingKey);

/// A request's signature base and signature.
pub(crate) struct Signed(String, ed25519_dalek::Signature);

impl BareEd25519 {
    pub(crate) fn new(key: &VerifyingKey) -> Result<Self> {
        Ok(Self(ed25519_dalek::VerifyingKey::from_bytes(ed25519(key)?)?))
    }

    pub(crate) fn verify(&self, Signed(base, signature): &Signed) {
        self.0.verify(base.as_bytes(), signature).expect("ed25519-dalek verifies");
    }
}

impl Signed {
    pub(crate) fn of<B: Clone>(request: &Request<B>) -> Result<Self> {
        let ((head, _), origin) = (request.clone().into_parts(), ORIGIN.parse()?);
        let signature = Signature::parse_all(&head.headers)?.pop().context("no signature")?;
        let base = signature.params().base(&Message::request(RequestView::new(&origin, &head)))?;
        Ok(Self(base, signature.bytes().try_into()?))
    }
}

fn ed25519(key: &VerifyingKey) -> Result<&[u8; 32]> {
    key.as_ed25519().context("not an Ed25519 key")
}

/// As SEC 1 writes it: 4, then x, then y.
fn p256_point(key: &VerifyingKey) -> Result<Vec<u8>> {
    let directory: Value = serde_json::from_str(&KeySet::new([key.clone()]).to_directory())?;
    let mut point = vec![4];
    for name in ["x", "y"] {
        URL_SAFE_NO_PAD
            .decode_vec(directory["keys"][0][name].as_str().context(name)?, &mut point)?;
    }
    Ok(point)
}

fn key_id(key: &VerifyingKey) -> Result<String> {
    key.thumbprint().map(str::to_owned).context("not a public key")
}
