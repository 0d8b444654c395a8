//! Signing in tower, gRPC, reqwest and rmcp.

use std::sync::Arc;

use agentsig::client::Redirect;
use agentsig::http::request::Parts;
use agentsig::http::{Request, StatusCode};
use agentsig::sign::{Replaceable, WhenAsked};
use agentsig::tower::{GrpcChannel, Sign, SignLayer};
use agentsig::{BoxError, Mode, SignMiddleware, VerifiedAgent, Verifier, VerifyLayer};
use agentsig::{WebBotAuth, WebBotAuthSigner};
use agentsig_mcp::McpClient;
use axum::Router;
use axum::body::Body;
use axum::routing::get;
use rmcp::model::{CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::StreamableHttpService;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::{ErrorData, RoleServer, ServerHandler};

use crate::support::*;

#[tokio::test]
async fn a_signer_waits_to_be_asked_and_is_replaced() -> Test {
    let server = VerifyLayer::new(verifier()).mode(Mode::Optional).ask_for_signatures();
    let signer = Replaceable::new(bot(BOT));
    let client = SignLayer::new(WhenAsked::new(signer.clone()));
    assert_eq!(call(&client, &server).await?.into_body(), "nobody");
    assert_eq!(call(&client, &server).await?.into_body(), BOT);
    signer.replace(bot(OTHER))?;
    assert_eq!(call(&client, &server).await?.into_body(), OTHER);
    Ok(())
}

#[tokio::test]
async fn a_channel_that_knows_its_server_is_given_paths() -> Test {
    use tower::{Layer, ServiceExt};

    let server = app(&VerifyLayer::new(verifier()));
    let request = || {
        let request = Request::post("/greeter.Greeter/Greet").header("host", "api.example");
        request.body(Body::from("hello")).unwrap()
    };
    let client = SignLayer::new(bot(BOT)).origin(SITE)?.body_timeout(HOUR);
    let response = client.layer(server.clone()).oneshot(request()).await?;
    assert_eq!(read(response.map(Body::new)).await.into_body(), BOT);

    let channel: Sign<GrpcChannel<Router, Body>> =
        SignLayer::new(bot(BOT)).grpc(SITE, server, Body::new)?;
    let response = channel.oneshot(request()).await?;
    assert_eq!(read(response.map(Body::new)).await.into_body(), BOT);
    Ok(())
}

/// Serves `routes` to verified agents, and gives the origin.
async fn serve(routes: Router) -> Result<String, BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin).scheme(WebBotAuth::new(Everywhere)).build()?;
    tokio::spawn(axum::serve(listener, routes.layer(VerifyLayer::new(verifier))).into_future());
    Ok(origin)
}

#[tokio::test]
async fn redirects_are_filtered() -> Test {
    let moved = get(async || axum::response::Redirect::temporary("/who"));
    let routes = Router::new().route("/a", moved.clone()).route("/b", moved);
    let origin = serve(routes.route("/who", get(who))).await?;
    let middleware = SignMiddleware::new(bot(BOT)).filter_redirects(|hop: &Redirect<'_>| {
        hop.is_same_origin()
            && hop.status() == StatusCode::TEMPORARY_REDIRECT
            && (hop.from().path(), hop.to().path()) == ("/a", "/who")
    });
    let client = middleware.client(reqwest::Client::builder().no_proxy())?;
    assert_eq!(client.get(format!("{origin}/a")).send().await?.text().await?, BOT);
    assert_eq!(client.get(format!("{origin}/b")).send().await?.status().as_u16(), 307);
    Ok(())
}

struct WhoAmI;

impl ServerHandler for WhoAmI {
    async fn call_tool(
        &self,
        _: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let head = context.extensions.get::<Parts>().unwrap();
        let agent = head.extensions.get::<VerifiedAgent>().unwrap();
        let text = format!("{} {}", agent.id(), agent.covers_body());
        Ok(CallToolResult::success(vec![ContentBlock::text(text)]).into())
    }
}

#[tokio::test]
async fn an_mcp_session_is_signed() -> Test {
    use rmcp::ServiceExt;

    let sessions = Arc::new(LocalSessionManager::default());
    let tools = StreamableHttpService::new(|| Ok(WhoAmI), sessions, Default::default());
    let url = serve(Router::new().nest_service("/mcp", tools)).await? + "/mcp";

    let client = SignMiddleware::new(bot(BOT)).client(reqwest::Client::builder().no_proxy())?;
    let session = ().serve(McpClient::from(client).transport(url.clone())).await?;
    let answer = session.call_tool(CallToolRequestParams::new("whoami")).await?;
    assert_eq!(answer.content[0].as_text().unwrap().text, format!("{BOT} true"));
    session.cancel().await?;

    let impostor = McpClient::new(WebBotAuthSigner::new(key(2), BOT)?)?;
    assert!(().serve(impostor.transport(url)).await.is_err());
    Ok(())
}
