mod incoming;
mod layer;
mod outgoing;

use std::fmt::Display;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use agentsig_policy::Decision;
use agentsig_policy::internal::EngineExt;
use http::{Method, Request, Response};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use self::incoming::Incoming;
use self::layer::InForce;
pub use self::layer::VerifyLayer;
use crate::future::annotate;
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
        let in_force = self.layer.0.load();
        let mut request = Incoming::new(request, in_force.engine.verifier().limits());
        let decided = in_force.engine.decide_at_once(&mut request.head);
        if let Some(Ok(verdict)) = decided {
            return ResponseFuture::passed(self.inner.call(request.into_request()), verdict);
        }
        // Replacing the inner service with a clone gives back whatever `poll_ready` reserved.
        self.inner = self.inner.clone();
        match decided {
            Some(Err(refusal)) => ResponseFuture::refused(refusal),
            _ => {
                let serving = serve(Arc::clone(&in_force), self.inner.clone(), request);
                ResponseFuture::verifying(Box::pin(serving))
            }
        }
    }
}

async fn serve<S, ReqBody, ResBody>(
    in_force: Arc<InForce>,
    mut inner: S,
    mut request: Incoming<ReqBody>,
) -> Result<Response<Body<ResBody>>, S::Error>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>>,
    ReqBody: HttpBody<Error: Display + Send> + Send + 'static,
    ResBody: HttpBody<Error: Display>,
{
    let InForce { engine, budget } = &*in_force;
    let is_nested = engine.is_nested(&request.head);
    let (head, body) = request.parts(engine.verifier().limits(), budget);
    let verdict = match engine.decide(head, body).await {
        Decision::Pass(verdict) => verdict,
        Decision::Refuse(refusal) => return Ok(refusal.map(Body::fixed)),
    };

    poll_fn(|cx| inner.poll_ready(cx)).await?;
    let is_head = request.head.method == Method::HEAD;
    let mut response = inner.call(request.into_request()).await?.map(Body::untouched);
    if !is_nested && verdict.signs_response() {
        let (mut head, mut body) = response.into_parts();
        outgoing::sign(&mut head, &mut body, is_head, &verdict, budget).await;
        response = Response::from_parts(head, body);
    }
    annotate(&mut response, verdict);
    Ok(response)
}
