//! Two ways to test an application that is behind the layer. Neither opens a socket.

use agentsig::keys::KeySet;
use agentsig::tower::SignLayer;
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{
    BoxError, Resolver, SigningKey, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth,
    WebBotAuthSigner, test_util,
};
use axum::{Extension, Router};
use http::Request;
use http_body_util::BodyExt;
use tower::{Layer, ServiceExt};

const SITE: &str = "https://api.example.com";
const BOT: &str = "https://bot.example";

fn app() -> Router {
    Router::new().fallback(async |agent: VerifiedAgent| format!("hello, {}", agent.id()))
}

/// The handlers alone. The `test-util` feature makes an agent without any signature.
async fn with_a_made_up_agent() -> Result<(), BoxError> {
    let app = app().layer(Extension(test_util::verified_agent("web-bot-auth", BOT, ())));
    let response = app.oneshot(Request::get("/").body(String::new())?).await?;
    assert_eq!(response.collect().await?.to_bytes(), "hello, https://bot.example");
    Ok(())
}

/// The whole stack. The agent's key is pinned, so that nothing is fetched.
async fn with_real_signatures() -> Result<(), BoxError> {
    let key = SigningKey::generate();
    let pinned = AgentPolicy::new().pinned_keys(KeySet::new([key.verifying_key().clone()]));
    let scheme = WebBotAuth::new(Resolver::new()?).agent(BOT, pinned);
    let app = app().layer(VerifyLayer::new(Verifier::builder(SITE).scheme(scheme).build()?));
    let request = || Request::get(SITE).body(String::new());
    assert_eq!(app.clone().oneshot(request()?).await?.status(), 403);

    let signing = SignLayer::new(WebBotAuthSigner::new(key, BOT)?).layer(app);
    let response = signing.oneshot(request()?).await?;
    assert_eq!(response.collect().await?.to_bytes(), "hello, https://bot.example");
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    with_a_made_up_agent().await?;
    with_real_signatures().await?;
    println!("both pass");
    Ok(())
}

#[test]
fn both_ways_work() {
    main().unwrap();
}
