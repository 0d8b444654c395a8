use std::time::Duration;

use agentsig::keys::Secret;
use agentsig::resolve::Secrets;
use agentsig::{Aip, AipSigner, Signer};
use axum::extract::Request;
use axum::middleware::map_request;
use rmcp::model::ProtocolVersion;
use rmcp::service::{ClientLifecycleMode, ClientServiceExt, RoleClient, RunningService};
use tokio::sync::mpsc;

use super::*;

fn scheme_and_signer() -> (WebBotAuth<Resolver>, WebBotAuthSigner) {
    let key = SigningKey::generate();
    let keys = KeySet::new([key.verifying_key().clone()]);
    let scheme = WebBotAuth::new(Resolver::new().unwrap()).pinned_keys(keys);
    (scheme, WebBotAuthSigner::without_url(key).unwrap())
}

async fn whoami(session: &RunningService<RoleClient, ()>) -> String {
    let result = session.call_tool(CallToolRequestParams::new("whoami")).await.unwrap();
    result.content[0].as_text().unwrap().text.clone()
}

/// Runs a session from start to end, and checks that each kind of request passed the layer.
async fn assert_whole_session_is_verified(scheme: impl agentsig::Scheme, signer: impl Signer) {
    let (sender, mut admitted) = mpsc::unbounded_channel();
    let record = map_request(move |request: Request| {
        _ = sender.send(request.method().clone());
        async { request }
    });
    let url = serve(scheme, tools().layer(record)).await.unwrap();
    let mut wait_for = async |method| while admitted.recv().await.unwrap() != method {};
    let session = async {
        let transport = McpClient::new(signer).unwrap().transport(url);
        let session = ().serve_with_lifecycle(transport, ClientLifecycleMode::Initialize);
        let session = session.await.unwrap();
        // The event stream that this opens stays open during the call.
        wait_for("GET").await;
        assert!(whoami(&session).await.ends_with("covered: true)"));
        session.cancel().await.unwrap();
        wait_for("DELETE").await;
    };
    tokio::time::timeout(Duration::from_secs(60), session).await.expect("the session hangs");
}

#[test]
fn the_example_runs() {
    main().unwrap();
}

#[tokio::test]
async fn a_whole_session_is_signed_even_with_the_servers_nonces() {
    let (scheme, signer) = scheme_and_signer();
    assert_whole_session_is_verified(scheme.issue_nonces(Secret::generate()), signer).await;
}

#[tokio::test]
async fn a_scheme_that_signs_responses_does_not_hold_up_events() {
    let secret = Secret::generate();
    let signer = AipSigner::new(secret.clone(), "partner").unwrap();
    let secrets = Secrets::from_fn(move |_| std::future::ready(Ok(Some(secret.clone()))));
    let scheme = Aip::new(Resolver::builder().secrets(secrets).build().unwrap());
    assert_whole_session_is_verified(scheme, signer).await;
}

#[tokio::test]
async fn a_client_without_a_session_is_signed_too() {
    let (scheme, signer) = scheme_and_signer();
    let transport =
        McpClient::new(signer).unwrap().transport(serve(scheme, tools()).await.unwrap());
    let preferred_versions = vec![ProtocolVersion::STANDARD_HEADERS];
    let session =
        ().serve_with_lifecycle(transport, ClientLifecycleMode::Discover { preferred_versions });
    assert!(whoami(&session.await.unwrap()).await.ends_with("covered: true)"));
}

#[tokio::test]
async fn a_refusal_names_its_reason() {
    let ((scheme, _), (_, stranger)) = (scheme_and_signer(), scheme_and_signer());
    let url = serve(scheme, tools()).await.unwrap();
    let error = ().serve(McpClient::new(stranger).unwrap().transport(url)).await.unwrap_err();
    assert!(error.to_string().contains("unknown_key"), "{error}");
}
