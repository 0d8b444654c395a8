//! The whole `VerifyLayer`, around an application that does next to nothing.

use std::cell::RefCell;
use std::convert::Infallible;
use std::future::{Ready, ready};
use std::task::{Context, Poll};

use agentsig::tower::Verify;
use agentsig::{Mode, Outcome, Reason, Verdict, VerifiedAgent, Verifier, VerifyLayer};
use axum::Router;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http::{Extensions, Request, Response, StatusCode};
use http_body_util::Full;
use tokio::runtime::Handle;
use tower::{Layer, Service};

use crate::agents::Agent;
use crate::timing::micros_each;

/// Below the resolver's limit on strangers' lookups, so that none is shed.
pub(crate) const LOOKUPS_AT_ONCE: usize = 48;

thread_local! {
    /// Requests that have been served. Freeing them is the server's work, with or without a layer.
    static SPENT: RefCell<Vec<Parts>> = const { RefCell::new(Vec::new()) };
}

/// A request, and the id that it must be verified as. Without one, it must pass as unsigned.
pub(crate) type Expected<'a, B = Full<Bytes>> = (Request<B>, Option<&'a str>);

pub(crate) fn expect(agent: &Agent, request: Request<Bytes>) -> Expected<'_> {
    (request.map(Full::new), Some(&agent.id))
}

#[derive(Clone)]
pub(crate) struct Server<S = Verify<Application>> {
    service: S,
    runtime: Handle,
}

impl Server {
    pub(crate) fn new(verifier: Verifier, runtime: &Handle) -> Self {
        let service = VerifyLayer::new(verifier).mode(Mode::Optional).layer(Application);
        Self { service, runtime: runtime.clone() }
    }

    /// Like [`time`](Self::time), for the application without the layer.
    pub(crate) fn time_application(&self, batch: Vec<Expected<'_>>) -> f64 {
        Server { service: Application, runtime: self.runtime.clone() }.time(batch)
    }
}

impl Server<Router> {
    pub(crate) fn routed(layer: VerifyLayer, runtime: &Handle) -> Self {
        let router = Router::new().route_service("/catalogue/items/{id}", Application);
        Self { service: router.layer(layer).with_state(()), runtime: runtime.clone() }
    }

    /// Like [`time`](Self::time), for requests that must be refused as `bad_signature`.
    pub(crate) fn time_forgeries(&self, mut batch: Vec<Request<Full<Bytes>>>) -> f64 {
        // The layer drops a request that it refuses, so these keep its headers' values alive.
        let _headers: Vec<_> = batch.iter().map(|request| request.headers().clone()).collect();
        let (count, mut router) = (batch.len(), self.service.clone());
        let serve = async {
            for request in batch.drain(..) {
                let Ok(response) = router.call(request).await;
                let reason = response.extensions().get().and_then(Verdict::reason);
                assert_eq!(response.status(), StatusCode::FORBIDDEN);
                assert_eq!(reason, Some(Reason::BadSignature));
            }
        };
        micros_each(count, || self.runtime.block_on(serve))
    }
}

impl<S: Clone> Server<S> {
    /// Serves a batch, and gives the CPU microseconds for each request.
    pub(crate) fn time<B, R>(&self, mut batch: Vec<Expected<'_, B>>) -> f64
    where
        S: Service<Request<B>, Response = Response<R>, Error = Infallible>,
    {
        make_room(batch.len());
        micros_each(batch.len(), || self.serve(batch.drain(..)))
    }

    /// Serves requests one by one, and panics at a wrong verdict.
    pub(crate) fn serve<'a, B, R>(&self, requests: impl IntoIterator<Item = Expected<'a, B>>)
    where
        S: Service<Request<B>, Response = Response<R>, Error = Infallible>,
    {
        self.runtime.block_on(serve(self.service.clone(), requests));
    }
}

async fn serve<'a, B, R>(
    mut service: impl Service<Request<B>, Response = Response<R>, Error = Infallible>,
    requests: impl IntoIterator<Item = Expected<'a, B>>,
) {
    for (request, id) in requests {
        let Ok(response) = service.call(request).await;
        let verdict = response.extensions().get::<Verdict>();
        assert_eq!(response.status(), StatusCode::OK, "{verdict:?}");
        assert_eq!(verdict.and_then(Verdict::agent).map(VerifiedAgent::id), id);
    }
}

/// Frees this thread's spent requests, and makes room to keep `count` more.
pub(crate) fn make_room(count: usize) {
    SPENT.with_borrow_mut(|spent| {
        spent.clear();
        spent.reserve_exact(count);
    });
}

/// Verifies a request of each agent, which puts its keys in the resolver's cache.
pub(crate) async fn introduce(verifier: &Verifier, agents: &[Agent]) {
    let verify = async |agent: &Agent| {
        let verdict = verifier.verify(&agent.get()).await;
        assert_eq!(verdict.outcome(), Outcome::Verified, "{verdict:?}");
    };
    stream::iter(agents).for_each_concurrent(LOOKUPS_AT_ONCE, verify).await;
}

#[derive(Clone)]
pub(crate) struct Application;

impl<B> Service<Request<B>> for Application {
    type Response = Response<Full<Bytes>>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut head, _) = request.into_parts();
        // What the layer has added is freed on its time.
        head.extensions = Extensions::new();
        SPENT.with_borrow_mut(|spent| {
            if spent.len() < spent.capacity() {
                spent.push(head);
            }
        });
        ready(Ok(Response::new(Full::from(r#"{"status":"ok"}"#))))
    }
}
