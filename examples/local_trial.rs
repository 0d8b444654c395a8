//! A server to try your own agent against before you have published its key.
//!
//! ```sh
//! agentsig keygen --out agent.key
//! cargo run --example local_trial agent.key https://bot.example &
//! agentsig sign --scheme web-bot-auth --key agent.key --agent https://bot.example \
//!     http://127.0.0.1:3000/ | curl -H @- http://127.0.0.1:3000/
//! ```

use agentsig::keys::KeySet;
use agentsig::web_bot_auth::AgentPolicy;
use agentsig::{BoxError, Mode, Resolver, Verdict, Verifier, VerifyLayer, WebBotAuth};
use axum::Router;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [_, key, agent] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: local_trial KEY_FILE AGENT_URL".into());
    };
    // A pinned key stands in for the agent's directory. Only the file's public half is kept.
    let pinned = AgentPolicy::new().pinned_keys(KeySet::from_file(key)?);
    let scheme = WebBotAuth::new(Resolver::new()?).agent(agent, pinned);
    let verifier = Verifier::builder("http://127.0.0.1:3000").scheme(scheme).build()?;
    let app = Router::new().fallback(explain).layer(VerifyLayer::new(verifier).mode(Mode::Observe));

    let listener = tokio::net::TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on http://127.0.0.1:3000");
    Ok(axum::serve(listener, app).await?)
}

/// A failure's detail is meant for the operator. A real site logs it, and does not send it.
async fn explain(verdict: Verdict) -> String {
    match (verdict.agent(), verdict.failure()) {
        (Some(agent), _) => format!("verified: {}\n", agent.id()),
        (None, Some(failure)) => format!("{}: {}\n", failure.reason().as_str(), failure.detail()),
        (None, None) => "unsigned\n".to_owned(),
    }
}
