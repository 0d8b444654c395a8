//! The layers and the middleware, in axum, hyper and reqwest, over loopback.

use std::convert::Infallible;

use agentsig::bytes::Bytes;
use agentsig::client::sign_error;
use agentsig::http::{Request, Response};
use agentsig::keys::{KeySet, Secret};
use agentsig::resolve::Secrets;
use agentsig::sign::{SignErrorKind, VerifiedResponse};
use agentsig::tower::{Body, DirectoryService, RequireAgentLayer, SignLayer, WELL_KNOWN_PATH};
use agentsig::{Aip, AipSigner, BoxError, Mode, Outcome, Resolver, SignMiddleware, SigningKey};
use agentsig::{Verdict, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth, WebBotAuthSigner};
use axum::Router;
use axum::routing::{get, post};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::client::legacy::Client;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tower::{Layer, ServiceBuilder, ServiceExt};

use crate::support::*;
use crate::traits::Wrapper;

/// A listener, its origin, and a verifier that challenges every first attempt.
async fn site() -> Result<(TcpListener, String, Verifier), BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let secrets = Secrets::from_fn(|id: String| async move { Ok((id == "partner").then(secret)) });
    let keys = Resolver::builder().pin_directory(BOT, key_set()).secrets(secrets).build()?;
    let web = WebBotAuth::new(keys.clone()).issue_nonces(Secret::generate());
    let verifier = Verifier::builder(&origin).scheme(web).scheme(Aip::new(keys)).build()?;
    Ok((listener, origin, verifier))
}

#[tokio::test]
async fn axum_serves_reqwest() -> Test {
    let (listener, origin, verifier) = site().await?;
    let who = async |agent: Option<VerifiedAgent>, verdict: Verdict| {
        format!("{} {}", verdict.outcome(), agent.as_ref().map_or("nobody", VerifiedAgent::id))
    };
    let echo = async |agent: VerifiedAgent, body: String| format!("{} {body}", agent.id());
    let routes = Router::new()
        .route("/who", get(who))
        .route("/partner", post(echo).layer(RequireAgentLayer::new(["aip:partner"])))
        .layer(VerifyLayer::new(verifier).mode(Mode::Optional));
    let moved = get(async || axum::response::Redirect::temporary("/v1/who"));
    let app = Router::new().route("/v1/moved", moved).nest("/v1", routes);
    tokio::spawn(axum::serve(listener, app).into_future());
    let (plain, url) = (|| reqwest::Client::builder().no_proxy(), |it| format!("{origin}/v1/{it}"));

    assert_eq!(plain().build()?.get(url("who")).send().await?.text().await?, "unsigned nobody");

    let signer = Wrapper(WebBotAuthSigner::new(key(), BOT)?);
    let bot = SignMiddleware::new(signer).max_redirects(3).max_body_bytes(1024).client(plain())?;
    assert_eq!(bot.get(url("moved")).send().await?.text().await?, format!("verified {BOT}"));
    assert_eq!(bot.post(url("partner")).send().await?.status(), 403);

    let signer = AipSigner::new(secret(), "partner")?.require_signed_responses();
    let middleware = SignMiddleware::new(Wrapper(signer)).dangerous_allow_http();
    let partner = middleware.client_with(plain(), |stack| stack)?;
    let response = partner.post(url("partner")).body("order").send().await?;
    assert!(response.extensions().get::<VerifiedResponse>().is_some());
    assert_eq!(response.text().await?, "aip:partner order");

    let signer = WebBotAuthSigner::new(key(), BOT)?.cover(["x-absent"])?;
    let refused = SignMiddleware::new(signer).client(plain())?.get(url("who")).send().await;
    assert_eq!(sign_error(&refused.unwrap_err()).unwrap().kind(), SignErrorKind::Request);
    Ok(())
}

async fn echo(request: Request<Body<Incoming>>) -> Result<Response<Full<Bytes>>, Infallible> {
    let agent = request.extensions().get::<VerifiedAgent>().unwrap().clone();
    let body = request.collect().await.unwrap().to_bytes();
    Ok(Response::new(format!("{} {body:?}", agent.id()).into()))
}

#[tokio::test]
async fn hyper_serves_hyper() -> Test {
    let (listener, origin, verifier) = site().await?;
    let service = ServiceBuilder::new().layer(VerifyLayer::new(verifier)).service_fn(echo);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = TowerToHyperService::new(service.clone());
            let http = hyper::server::conn::http1::Builder::new();
            tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
        }
    });

    let client = Client::builder(TokioExecutor::new()).build_http::<Body<String>>();
    let refused = client.get(origin.parse()?).await?;
    assert!(refused.status() == 403 && refused.headers().contains_key("accept-signature"));

    let layer = SignLayer::new(WebBotAuthSigner::new(key(), BOT)?).max_body_bytes(1024);
    let request = Request::post(&origin).body("order".to_owned())?;
    let response = layer.dangerous_allow_http().layer(client).oneshot(request).await?;
    assert_eq!(response.collect().await?.to_bytes(), format!("{BOT} b\"order\""));
    Ok(())
}

#[tokio::test]
async fn outer_layers_find_the_verdict_in_the_response() -> Test {
    let layer = VerifyLayer::new(site().await?.2).mode(Mode::Observe);
    let service = layer.layer(tower::service_fn(async |_: Request<Body<String>>| {
        Ok::<_, Infallible>(Response::new(String::new()))
    }));
    let request = Request::get("/").header("signature-agent", "?").header("signature", "?");
    let request = request.header("signature-input", "?").body(String::new())?;
    let response: Response<Body<String>> = service.oneshot(request).await?;
    assert_eq!(response.status(), 200);
    assert_eq!(response.extensions().get::<Verdict>().unwrap().outcome(), Outcome::Invalid);
    Ok(())
}

#[tokio::test]
async fn a_directory_is_served() -> Test {
    let old = SigningKey::generate().verifying_key().clone();
    let directory = DirectoryService::new(BOT, [key()])?.publish(old)?.max_age(MINUTE).clock(NOW);
    let _: Router = Router::new().route_service(WELL_KNOWN_PATH, directory.clone());
    let response: Response<String> = directory.oneshot(Request::new(())).await?;
    assert!(response.headers().contains_key("signature"));
    assert_eq!(KeySet::from_bytes(response.body())?.keys().len(), 2);
    Ok(())
}
