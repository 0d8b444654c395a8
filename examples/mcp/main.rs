//! An rmcp client that signs its requests, and an rmcp server that admits only verified agents.

#[cfg(test)]
mod tests;

use std::sync::Arc;

use agentsig::keys::KeySet;
use agentsig::{
    BoxError, Resolver, SigningKey, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth,
    WebBotAuthSigner,
};
use agentsig_mcp::McpClient;
use axum::Router;
use rmcp::model::{CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::StreamableHttpService;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::{ErrorData, RoleServer, ServerHandler, ServiceExt};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let key = SigningKey::generate();
    // The server pins the key. Without that it would fetch it from the agent's directory.
    let keys = KeySet::new([key.verifying_key().clone()]);
    let url = serve(WebBotAuth::new(Resolver::new()?).pinned_keys(keys), tools()).await?;

    let signer = WebBotAuthSigner::without_url(key)?;
    let session = ().serve(McpClient::new(signer)?.transport(url)).await?;
    let result = session.call_tool(CallToolRequestParams::new("whoami")).await?;
    for text in result.content.iter().filter_map(ContentBlock::as_text) {
        println!("{}", text.text);
    }
    session.cancel().await?;
    Ok(())
}

/// Starts a server for `routes`, and gives the URL of its MCP endpoint.
async fn serve(scheme: impl agentsig::Scheme, routes: Router) -> Result<String, BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin).scheme(scheme).build()?;
    tokio::spawn(axum::serve(listener, routes.layer(VerifyLayer::new(verifier))).into_future());
    Ok(format!("{origin}/mcp"))
}

fn tools() -> Router {
    let sessions = Arc::new(LocalSessionManager::default());
    let service = StreamableHttpService::new(|| Ok(WhoAmI), sessions, Default::default());
    Router::new().nest_service("/mcp", service)
}

struct WhoAmI;

impl ServerHandler for WhoAmI {
    async fn call_tool(
        &self,
        _: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        // rmcp hands on the head of the HTTP request that carried the call.
        let head = context.extensions.get::<http::request::Parts>();
        let agent = head.and_then(|head| head.extensions.get::<VerifiedAgent>());
        let agent = agent.ok_or_else(|| ErrorData::invalid_request("no agent", None))?;
        let text = format!("{} (body covered: {})", agent.id(), agent.covers_body());
        Ok(CallToolResult::success(vec![ContentBlock::text(text)]).into())
    }
}
