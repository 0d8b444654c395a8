//! Responses that are tied to their request with `;req`.

use agentsig_core::keys::{Algorithm, KeySet, VerifyingKey};
use agentsig_core::scheme::{BodyDigest, OutgoingResponse};
use agentsig_core::sign::SignError;
use agentsig_core::{Clock, Failure, Origin, RequestView, SystemClock};
use agentsig_rfc9421::{CONTENT_DIGEST, Component, SIGNATURE_INPUT, Signature, SignatureParams};
use http::request::Parts;

use super::wire;
use crate::common::{cannot_sign, malformed};
use crate::profile::coverage::{self, Wanted};
use crate::profile::response::{RequestBinding, Responder, ResponseRules};
use crate::profile::terms::{SKEW, required_time};
use crate::profile::{keys, sign};

/// A signed request as it arrived, kept until its response is signed.
pub(super) struct ReceivedRequest {
    origin: Origin,
    head: Parts,
    label: String,
}

impl ReceivedRequest {
    pub(super) fn new(request: RequestView<'_>, label: &str) -> Result<Self, Failure> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = request.method().clone();
        let target = request.target();
        let target = if target.is_empty() { request.origin().authority() } else { &target };
        head.uri = target.parse().map_err(|_| malformed("the request's target is not valid"))?;
        head.headers = request.headers().clone();
        Ok(Self { origin: request.origin().clone(), head, label: label.to_owned() })
    }

    pub(super) async fn sign(
        &self,
        responder: &Responder,
        response: OutgoingResponse<'_>,
    ) -> Result<(), SignError> {
        let signatures = Signature::parse_all(&self.head.headers).map_err(cannot_sign)?;
        let params = signatures.iter().find(|it| it.label() == self.label).map(Signature::params);
        let params = params.expect("these headers gave the label");
        responder.sign(response, Some(self.tie(params).map_err(cannot_sign)?)).await
    }

    /// The target, all that the request's signature covers, and that signature's parameters, whose
    /// nonce tells the request from others like it. RFC 9421, 2.4 advises against covering the
    /// signature itself.
    fn tie<'a>(&'a self, params: &'a SignatureParams<'a>) -> Result<RequestBinding<'a>, Failure> {
        let request = RequestView::new(&self.origin, &self.head);
        let mut components = sign::named(coverage::target(request))?;
        sign::add(&mut components, params.components().iter().cloned());
        let input = Component::new(SIGNATURE_INPUT.as_str())?.with_string("key", &*self.label)?;
        let components = components.into_iter().chain([input]).map(|it| it.with_flag("req"));
        let components = components.collect::<Result<_, _>>()?;
        Ok(RequestBinding { request, components, tag: params.string("tag")? })
    }
}

/// What a client asks of responses.
#[derive(Clone, Debug, Default)]
pub(super) struct Expected {
    pub(super) keys: Option<KeySet>,
    /// `None` asks for the request's target and digest.
    pub(super) components: Option<Vec<Wanted>>,
}

impl ResponseRules for Expected {
    fn admit(
        &self,
        params: &SignatureParams<'_>,
        _: &[BodyDigest],
        request: RequestView<'_>,
    ) -> Result<Option<Algorithm>, Failure> {
        required_time(params, "created")?;
        let usual;
        let wanted = match &self.components {
            Some(components) => components,
            None => {
                let digest = request.headers().contains_key(&CONTENT_DIGEST);
                let names = coverage::target(request).chain(digest.then_some("content-digest"));
                usual = Wanted::parse_all(names.map(|name| format!("{name};req")))?;
                &usual
            }
        };
        wanted.iter().try_for_each(|wanted| wanted.require(params))?;
        wire::algorithm(params)
    }

    async fn key(&self, key_id: &str, _: RequestView<'_>) -> Result<VerifyingKey, Failure> {
        let found = self.keys.as_ref().and_then(|keys| keys::named(keys, key_id).next());
        let found =
            found.ok_or_else(|| keys::unknown(format!("the key {key_id:?} is not known")))?;
        found.in_force(SystemClock.now(), SKEW).cloned()
    }
}
