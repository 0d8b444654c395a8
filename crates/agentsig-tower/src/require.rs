use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};

use agentsig_core::internal::{VerdictExt, VerifierExt, uncovered};
use agentsig_core::{Failure, Part, Reason, Verdict, VerifiedAgent};
use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use crate::{Body, ResponseFuture};

/// Keeps a route for certain agents, or for signatures that cover enough, whatever the mode of the
/// [`VerifyLayer`](crate::VerifyLayer) around it. It judges that layer's verdict and verifies nothing
/// again. Without that layer, every request gets a 500.
///
/// One and the same signature must meet every demand, and its agent becomes the request's
/// [`VerifiedAgent`]. Other agents are refused as `not_allowed`, and signatures that cover too little
/// as `insufficient_coverage`.
///
/// ```
/// use agentsig_core::Part;
/// use agentsig_tower::RequireAgentLayer;
/// use axum::{Router, routing::post};
///
/// let billing = RequireAgentLayer::new(["https://billing.example"]).require([Part::Body]);
/// let routes: Router = Router::new().route("/refunds", post(async || "done").layer(billing));
/// ```
#[derive(Clone, Debug)]
pub struct RequireAgentLayer {
    /// `None` admits any agent.
    ids: Option<Arc<[String]>>,
    required: Arc<[Part]>,
    /// Whether a mistake in the ids has been logged.
    complained: Arc<AtomicBool>,
}

impl RequireAgentLayer {
    /// Admits the agents with these ids, written as for
    /// [`VerifierBuilder::allow`](agentsig_core::VerifierBuilder::allow).
    pub fn new(ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { ids: Some(ids.into_iter().map(Into::into).collect()), ..Self::any() }
    }

    /// Admits any verified agent.
    pub fn any() -> Self {
        Self { ids: None, required: Arc::default(), complained: Arc::default() }
    }

    /// Admits only signatures that cover these parts.
    #[must_use]
    pub fn require(self, parts: impl IntoIterator<Item = Part>) -> Self {
        Self { required: self.required.iter().copied().chain(parts).collect(), ..self }
    }

    fn fault(&self, verdict: &Verdict, agent: &VerifiedAgent) -> Option<Failure> {
        let unlisted = self.ids.as_deref().and_then(|ids| self.unlisted(ids, verdict, agent.id()));
        unlisted.or_else(|| uncovered(agent, (&self.required, &[]), &HeaderMap::new(), "the route"))
    }

    /// The ids can be read only now, since it takes the verifier's schemes.
    fn unlisted(&self, ids: &[String], verdict: &Verdict, agent: &str) -> Option<Failure> {
        if ids.iter().any(|id| id == agent) {
            return None;
        }
        let mut detail = format!("the route does not allow {agent}");
        let mut mistake = None;
        for id in ids {
            match verdict.verifier().agent_ids([id]) {
                Ok(ids) if ids.contains(agent) => return None,
                Ok(_) => {}
                Err(error) => mistake = mistake.or(Some(error)),
            }
        }
        if let Some(mistake) = mistake {
            if !self.complained.swap(true, Relaxed) {
                tracing::error!("RequireAgentLayer: {mistake}");
            }
            detail = format!("{detail}; in its list, {mistake}");
        }
        Some(Failure::new(Reason::NotAllowed, detail))
    }
}

impl<S> Layer<S> for RequireAgentLayer {
    type Service = RequireAgent<S>;

    fn layer(&self, inner: S) -> RequireAgent<S> {
        RequireAgent { inner, layer: self.clone() }
    }
}

/// The service that [`RequireAgentLayer`] makes.
#[derive(Clone, Debug)]
pub struct RequireAgent<S> {
    inner: S,
    layer: RequireAgentLayer,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for RequireAgent<S>
where
    S: Service<Request<ReqBody>, Response = Response<ResBody>>,
    ResBody: HttpBody,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, ResBody, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<ReqBody>) -> Self::Future {
        let Some(verdict) = request.extensions().get::<Verdict>() else {
            return ResponseFuture::refused(missing_layer());
        };
        let fault = |agent: &VerifiedAgent| self.layer.fault(verdict, agent);
        let Some(agent) = verdict.agents().find(|agent| fault(agent).is_none()).cloned() else {
            let mut verdict = verdict.clone();
            if verdict.overrule(fault)
                && let Some(failure) = verdict.failure()
            {
                let (reason, detail) = (failure.reason().as_str(), failure.detail());
                tracing::info!(reason, detail, "the route refuses the request");
            }
            return ResponseFuture::refused(verdict.refusal());
        };
        request.extensions_mut().insert(agent);
        ResponseFuture::passed(self.inner.call(request), None)
    }
}

fn missing_layer() -> Response<Bytes> {
    const MESSAGE: &str = "RequireAgentLayer is not wrapped in agentsig's VerifyLayer";
    tracing::error!("{MESSAGE}");
    let mut response = Response::new(MESSAGE.into());
    *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    response
}
