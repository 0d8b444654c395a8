//! An axum server with an open route, a route for any verified agent, and a route for one agent.

use agentsig::tower::RequireAgentLayer;
use agentsig::{
    ApertoId, BoxError, Mode, Resolver, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth,
};
use axum::Router;
use axum::routing::get;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let keys = Resolver::new()?;
    let verifier = Verifier::builder("http://127.0.0.1:3000")
        .scheme(WebBotAuth::new(keys.clone()))
        .scheme(ApertoId::new(keys))
        .build()?;
    let app = Router::new()
        .route("/", get(anyone))
        .route("/agents", get(agent))
        .route("/chatgpt", get(agent).layer(RequireAgentLayer::new(["https://chatgpt.com"])))
        .layer(VerifyLayer::new(verifier).mode(Mode::Optional));

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://127.0.0.1:3000");
    Ok(axum::serve(listener, app).await?)
}

async fn anyone(agent: Option<VerifiedAgent>) -> String {
    format!("hello, {}\n", agent.as_ref().map_or("stranger", VerifiedAgent::id))
}

async fn agent(agent: VerifiedAgent) -> String {
    format!("hello, {}, verified by {}\n", agent.id(), agent.scheme())
}
