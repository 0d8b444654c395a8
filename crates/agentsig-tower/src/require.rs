use std::collections::HashSet;
use std::sync::Arc;
use std::task::{Context, Poll};

use agentsig_core::Verdict;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use crate::{Body, ResponseFuture};

/// Keeps a route for certain agents, whatever the mode of the [`VerifyLayer`](crate::VerifyLayer)
/// around it. Without that layer, every request gets a 500.
///
/// Any verified signature of the request counts, and the one that matches becomes its
/// [`VerifiedAgent`](agentsig_core::VerifiedAgent). Other agents are refused as `not_allowed`.
///
/// ```
/// use agentsig_tower::RequireAgentLayer;
/// use axum::{Router, routing::post};
///
/// let billing = RequireAgentLayer::new(["https://billing.example"]);
/// let routes: Router = Router::new().route("/refunds", post(async || "done").layer(billing));
/// ```
#[derive(Clone, Debug)]
pub struct RequireAgentLayer {
    ids: Arc<HashSet<String>>,
}

impl RequireAgentLayer {
    /// Admits the agents with these ids, written as for
    /// [`VerifierBuilder::allow`](agentsig_core::VerifierBuilder::allow).
    pub fn new(ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { ids: Arc::new(ids.into_iter().map(Into::into).collect()) }
    }
}

impl<S> Layer<S> for RequireAgentLayer {
    type Service = RequireAgent<S>;

    fn layer(&self, inner: S) -> RequireAgent<S> {
        RequireAgent { inner, ids: self.ids.clone() }
    }
}

/// The service that [`RequireAgentLayer`] makes.
#[derive(Clone, Debug)]
pub struct RequireAgent<S> {
    inner: S,
    ids: Arc<HashSet<String>>,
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
        let exact = verdict.agents().find(|agent| self.ids.contains(agent.id()));
        let respelt = || self.ids.iter().find_map(|id| verdict.find_agent(id));
        let Some(agent) = exact.or_else(respelt).cloned() else {
            return ResponseFuture::refused(verdict.refusal());
        };
        request.extensions_mut().insert(agent);
        ResponseFuture::passed(self.inner.call(request))
    }
}

fn missing_layer() -> Response<Bytes> {
    const MESSAGE: &str = "RequireAgentLayer is not wrapped in agentsig's VerifyLayer";
    tracing::error!("{MESSAGE}");
    let mut response = Response::new(MESSAGE.into());
    *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
    response
}
