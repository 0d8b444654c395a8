//! A site that is open for reading, takes orders from one agent only, and holds that agent to a rate.

use std::time::Duration;

use agentsig::keys::KeySet;
use agentsig::policy::{Policy, Rate, Rule};
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{
    BoxError, Mode, Part, Resolver, SignMiddleware, SigningKey, Verifier, VerifyLayer, WebBotAuth,
    WebBotAuthSigner,
};
use axum::Router;

const BUYER: &str = "https://buyer.example";
const CRAWLER: &str = "https://crawler.example";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let (buyer, crawler) = (SigningKey::generate(), SigningKey::generate());
    // The keys are pinned, so that nothing is fetched.
    let pin = |key: &SigningKey| {
        AgentPolicy::new().pinned_keys(KeySet::new([key.verifying_key().clone()]))
    };
    let scheme =
        WebBotAuth::new(Resolver::new()?).agent(BUYER, pin(&buyer)).agent(CRAWLER, pin(&crawler));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin).scheme(scheme).build()?;

    let orders = Rule::new("orders")
        .paths(["/orders/*"])
        .mode(Mode::Require)
        .allow([BUYER])
        .require([Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce]);
    let policy = Policy::builder(&verifier)
        .rule(orders)
        .rate(Rate::new(2, Duration::from_hours(1)).agents([BUYER]))
        .build()?;
    let layer = VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy);
    tokio::spawn(axum::serve(listener, Router::new().fallback("ok").layer(layer)).into_future());

    let calls = [
        (CRAWLER, &crawler, "/catalogue", 200),
        (CRAWLER, &crawler, "/orders", 403),
        (BUYER, &buyer, "/orders", 200),
        (BUYER, &buyer, "/orders", 200),
        (BUYER, &buyer, "/orders", 429),
    ];
    for (agent, key, path, expected) in calls {
        let signer = WebBotAuthSigner::new(key.clone(), agent)?;
        let client = SignMiddleware::new(signer).client(reqwest::Client::builder().no_proxy())?;
        let response = client.post(format!("{origin}{path}")).body("one book").send().await?;
        assert_eq!(response.status(), expected);
        println!("{agent:<24} {path:<11} {expected} {}", response.text().await?);
    }
    Ok(())
}

#[test]
fn each_call_gets_its_status() {
    main().unwrap();
}
