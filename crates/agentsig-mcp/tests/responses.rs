//! What rmcp is told about each kind of response. The `mcp` example tests whole sessions.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use agentsig_core::keys::SigningKey;
use agentsig_mcp::McpClient;
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use axum::Router;
use axum::response::{AppendHeaders, IntoResponse};
use futures_util::StreamExt;
use http::{Method, StatusCode};
use rmcp::service::{ClientLifecycleMode, ClientServiceExt};
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::{
    StreamableHttpClient, StreamableHttpClientTransportConfig, StreamableHttpResponseLimits,
};
use serde_json::{Value, json};

const JSON: (&str, &str) = ("content-type", "application/json");
const EVENTS: (&str, &str) = ("content-type", "text/event-stream");
const RPC_ERROR: &str = r#"{"jsonrpc":"2.0","id":1,"error":{"code":-1,"message":"no such tool"}}"#;

fn client() -> McpClient {
    McpClient::new(WebBotAuthSigner::without_url(SigningKey::generate()).unwrap()).unwrap()
}

/// The URL of a server that always gives this response.
async fn serve(status: u16, headers: &[(&str, &str)], body: &str) -> Arc<str> {
    let headers =
        Vec::from_iter(headers.iter().map(|&(name, value)| (name.to_owned(), value.to_owned())));
    let status = StatusCode::from_u16(status).unwrap();
    let response = (status, AppendHeaders(headers), body.to_owned());
    let app = Router::new().fallback(move || {
        let (status, headers, body) = response.clone();
        async move { (status, headers, axum::body::Body::from(body)).into_response() }
    });
    listen(app).await
}

async fn listen(app: Router) -> Arc<str> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, app).into_future());
    url.into()
}

fn ping() -> Value {
    json!({"jsonrpc": "2.0", "id": 1, "method": "ping"})
}

/// The outcome of posting `message`, as `Debug` shows it. JSON is limited to 100 bytes.
async fn post(url: Arc<str>, message: Value, session: Option<&str>) -> String {
    let mut limits = StreamableHttpResponseLimits::default();
    limits.max_json_response_size = 100;
    let (client, message) = (client(), serde_json::from_value(message).unwrap());
    let session = session.map(Into::into);
    let sent = client.post_message_with_response_limits(
        url,
        message,
        session,
        None,
        HashMap::new(),
        limits,
    );
    format!("{:?}", sent.await)
}

#[tokio::test]
async fn each_response_to_a_request_becomes_what_rmcp_acts_on() {
    let reply = r#"{"jsonrpc":"2.0","id":1,"result":{}}"#;
    let scope = ("www-authenticate", r#"Bearer Scope="a b", error="insufficient_scope""#);
    let problem = ("content-type", "application/problem+json");
    let cases: [(u16, &[_], &str, &str); 15] = [
        (200, &[("content-type", "Application/JSON; charset=utf-8")], reply, "Ok(Json(Response"),
        (200, &[JSON], &format!("{reply:100}"), "Ok(Json(Response"),
        (200, &[JSON], &format!("{reply:101}"), "ResponseBodyTooLarge"),
        (200, &[JSON], "{", "Err(Deserialize"),
        (200, &[("content-type", "text/html")], "", "UnexpectedContentType"),
        (202, &[], "", "Ok(Accepted)"),
        (400, &[JSON], RPC_ERROR, "Ok(Json(Error"),
        (500, &[JSON], RPC_ERROR, "Ok(Json(Error"),
        (503, &[JSON], "{}", "status: 503"),
        (403, &[JSON], RPC_ERROR, "HTTP 403"),
        (401, &[("www-authenticate", "Bearer")], "", "AuthRequired"),
        (403, &[scope], "", r#"required_scope: Some("a b")"#),
        (404, &[], "", "SessionExpired"),
        (429, &[problem, ("retry-after", "7")], "", r#"retry_after: Some("7")"#),
        (429, &[problem], "replayed\n", r"replayed\\n"),
    ];
    for (status, headers, body, expected) in cases {
        let outcome = post(serve(status, headers, body).await, ping(), Some("session")).await;
        assert!(outcome.contains(expected), "{status} {headers:?}: {outcome}");
    }
}

#[tokio::test]
async fn a_notification_takes_any_success() {
    let notification = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});
    assert_eq!(post(serve(200, &[], "ok").await, notification, None).await, "Ok(Accepted)");
}

#[tokio::test]
async fn an_older_servers_rejection_of_discovery_is_a_reply_and_a_refusal_is_not() {
    let discover = json!({"jsonrpc": "2.0", "id": 9, "method": "server/discover", "params": {}});
    let rejected = post(serve(400, &[JSON], RPC_ERROR).await, discover.clone(), None).await;
    assert!(rejected.contains("Number(9)") && rejected.contains("no such tool"), "{rejected}");
    assert!(post(serve(403, &[], "").await, discover, None).await.starts_with("Err("));
}

#[tokio::test]
async fn the_session_is_not_taken_to_another_origin() {
    let elsewhere = serve(202, &[], "").await;
    let url = serve(307, &[("location", &elsewhere)], "").await;
    assert!(post(url, ping(), Some("session")).await.contains("HTTP 307"));
}

#[tokio::test]
async fn the_limit_on_an_event_holds_at_and_just_past_its_bound() {
    let (url, client) = (serve(200, &[EVENTS], &"data: 123\n\n".repeat(3)).await, client());
    let events = async |max| {
        let stream = client.get_stream_with_max_sse_event_size(
            url.clone(),
            None,
            None,
            None,
            HashMap::new(),
            max,
        );
        stream.await.unwrap().map(|event| event.is_ok()).collect::<Vec<_>>().await
    };
    assert_eq!(events(10).await, [true; 3]);
    assert_eq!(events(9).await, [false]);
}

#[tokio::test]
async fn an_error_that_names_no_request_is_the_reply_to_the_one_that_was_sent() {
    let error = r#"{"jsonrpc":"2.0","id":null,"error":{"code":-32001,"message":"no profile"}}"#;
    for status in [200, 424] {
        let outcome = post(serve(status, &[JSON], error).await, ping(), None).await;
        assert!(outcome.contains("Number(1)") && outcome.contains("no profile"), "{outcome}");
    }
}

#[tokio::test]
async fn an_event_over_the_limit_fails_its_request_and_is_not_fetched_again() {
    // The event comes in the response itself, or in the stream that resumes it.
    for is_resumed in [false, true] {
        let downloads = Arc::new(AtomicUsize::new(0));
        let (counted, large) = (downloads.clone(), format!("data: {}\n\n", "x".repeat(2000)));
        let app = Router::new().fallback(move |method: Method, body: String| async move {
            let message: Value = serde_json::from_str(&body).unwrap_or_default();
            let start = "id: 1\nretry: 0\ndata:\n\n".to_owned();
            let chunks = match message["method"].as_str() {
                Some("initialize") => {
                    let info = json!({ "name": "tools", "version": "1" });
                    let result = json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "serverInfo": info });
                    let reply = json!({ "jsonrpc": "2.0", "id": message["id"], "result": result });
                    return ([JSON], reply.to_string()).into_response();
                }
                Some("tools/list") if is_resumed => vec![start],
                Some("tools/list") => vec![start, large],
                _ if method == Method::GET => vec![large],
                _ => return StatusCode::ACCEPTED.into_response(),
            };
            let is_large = chunks.iter().any(|chunk| chunk.len() > 1000);
            if is_large && counted.fetch_add(1, Ordering::SeqCst) > 3 {
                return StatusCode::METHOD_NOT_ALLOWED.into_response();
            }
            let chunks = futures_util::stream::iter(chunks).map(Ok::<_, std::io::Error>);
            ([EVENTS], axum::body::Body::from_stream(chunks)).into_response()
        });
        let mut settings = StreamableHttpClientTransportConfig::with_uri(listen(app).await);
        settings.max_sse_event_size = 1000;
        let transport = StreamableHttpClientTransport::with_client(client(), settings);
        let session = ().serve_with_lifecycle(transport, ClientLifecycleMode::Initialize);
        assert!(session.await.unwrap().list_tools(None).await.is_err());
        assert_eq!(downloads.load(Ordering::SeqCst), 1, "resumed: {is_resumed}");
    }
}
