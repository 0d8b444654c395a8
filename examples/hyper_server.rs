//! A plain hyper server, on HTTP/1.1 and HTTP/2, that admits only verified agents.

use std::convert::Infallible;

use agentsig::{BoxError, Resolver, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth};
use bytes::Bytes;
use http::{Request, Response};
use http_body_util::Full;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use hyper_util::service::TowerToHyperService;
use tower::ServiceBuilder;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let verifier = Verifier::builder("http://127.0.0.1:3000")
        .scheme(WebBotAuth::new(Resolver::new()?))
        .build()?;
    let service = ServiceBuilder::new().layer(VerifyLayer::new(verifier)).service_fn(hello);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://127.0.0.1:3000");
    loop {
        let (stream, _) = listener.accept().await?;
        let service = TowerToHyperService::new(service.clone());
        tokio::spawn(async move {
            auto::Builder::new(TokioExecutor::new())
                .serve_connection(TokioIo::new(stream), service)
                .await
        });
    }
}

async fn hello<B>(request: Request<B>) -> Result<Response<Full<Bytes>>, Infallible> {
    let agent = request.extensions().get::<VerifiedAgent>().map_or("stranger", VerifiedAgent::id);
    Ok(Response::new(format!("hello, {agent}\n").into()))
}
