mod incoming;
mod layer;
mod outgoing;

use std::borrow::Cow;
use std::fmt::Display;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use agentsig_core::Verdict;
use agentsig_core::internal::{Timer, report};
use http::{Method, Request, Response};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use self::incoming::Incoming;
use self::layer::Settings;
pub use self::layer::VerifyLayer;
use crate::future::Stamp;
use crate::{Body, ResponseFuture};

impl<S> Layer<S> for VerifyLayer {
    type Service = Verify<S>;

    fn layer(&self, inner: S) -> Verify<S> {
        Verify { inner, layer: self.clone() }
    }
}

/// The service that [`VerifyLayer`] makes.
#[derive(Clone, Debug)]
pub struct Verify<S> {
    inner: S,
    layer: VerifyLayer,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Verify<S>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>> + Clone + Send + 'static,
    S::Future: Send,
    ReqBody: HttpBody<Error: Display + Send> + Send + 'static,
    ResBody: HttpBody<Error: Display + Send> + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future, ResBody, S::Error>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let settings = self.layer.0.load();
        let request = Incoming::new(request, settings.verifier.limits());
        // Replacing the inner service with a clone gives back whatever `poll_ready` reserved.
        let Some(mut verdict) = settings.verifier.verify_unsigned(&request.head) else {
            self.inner = self.inner.clone();
            let serving = serve(Arc::clone(&settings), self.inner.clone(), request);
            return ResponseFuture::verifying(Box::pin(serving));
        };
        let mode = match &settings.policy {
            Some(policy) => policy.apply_rules(&request.head, &mut verdict, settings.mode),
            None => settings.mode,
        };
        if !verdict.passes(mode) {
            self.inner = self.inner.clone();
            return ResponseFuture::refused(verdict.refusal());
        }
        let stamp = Stamp::new(Cow::Borrowed(&verdict), settings.asks);
        ResponseFuture::passed(self.inner.call(request.admit(verdict)), stamp)
    }
}

async fn serve<S, ReqBody, ResBody>(
    settings: Arc<Settings>,
    mut inner: S,
    mut request: Incoming<ReqBody>,
) -> Result<Response<Body<ResBody>>, S::Error>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>>,
    ReqBody: HttpBody<Error: Display + Send> + Send + 'static,
    ResBody: HttpBody<Error: Display>,
{
    let Settings { verifier, policy, budget, .. } = &*settings;
    let timer = Timer::start();
    let outer = request.head.extensions.get::<Verdict>().filter(|it| it.verifier().is(verifier));
    let (mut verdict, is_ours) = match outer.cloned() {
        Some(verdict) => (verdict, false),
        None => (request.verify(verifier, budget).await, true),
    };
    let mode = match policy {
        Some(policy) => policy.apply(&request.head, &mut verdict, settings.mode).await,
        None => settings.mode,
    };
    if is_ours {
        report(&verdict, timer);
    }
    if !verdict.passes(mode) {
        return Ok(verdict.refusal().map(Body::fixed));
    }

    poll_fn(|cx| inner.poll_ready(cx)).await?;
    let is_head = request.head.method == Method::HEAD;
    let mut response = inner.call(request.admit(verdict.clone())).await?.map(Body::untouched);
    if is_ours && verdict.signs_response() {
        let (mut head, mut body) = response.into_parts();
        outgoing::sign(&mut head, &mut body, is_head, &verdict, budget).await;
        response = Response::from_parts(head, body);
    }
    if let Some(stamp) = Stamp::new(Cow::Owned(verdict), settings.asks) {
        stamp.put_on(&mut response);
    }
    Ok(response)
}
