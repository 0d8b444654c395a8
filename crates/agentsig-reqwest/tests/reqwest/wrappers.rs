//! Signers inside other signers.

use std::sync::Arc;

use agentsig_core::keys::{Secret, SigningKey};
use agentsig_core::sign::{
    AnySigner, OutgoingRequest, Replaceable, SignError, Signer, VerifiedResponse,
};
use agentsig_schemes::aip::AipSigner;
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use axum::middleware::map_response;
use axum::response::Response;

use crate::support::*;

struct Wrapper<S>(S);

impl<S: Signer> Signer for Wrapper<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        self.0.sign(request).await
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&self.0)
    }
}

fn in_every_wrapper(signer: impl Signer) -> impl Signer {
    Wrapper(Arc::new(Replaceable::new(AnySigner::new(signer))))
}

#[tokio::test]
async fn a_wrapped_signer_still_answers_challenges_and_signs_other_origins() {
    let (a, b) = (Site::start().await, Site::with(issuing_nonces(), |app| app).await);
    let response = client(in_every_wrapper(bot())).get(a.redirect(302, &b.url("/"))).send().await;
    assert_eq!(response.unwrap().status(), 200);
    assert_eq!(b.agents().last().unwrap(), BOT);
    assert!(!in_every_wrapper(bot()).needs_body());
}

#[tokio::test]
async fn a_wrapped_signer_still_verifies_responses() {
    let site = Site::start().await;
    let response = client(in_every_wrapper(partner())).get(site.url("/")).send().await.unwrap();
    assert!(response.extensions().get::<VerifiedResponse>().is_some());
}

#[tokio::test]
async fn a_running_client_signs_with_the_new_key() {
    let old = WebBotAuthSigner::new(SigningKey::generate(), BOT).unwrap();
    let (site, signer) = (Site::start().await, Replaceable::new(old));
    let client = client(signer.clone());
    client.get(site.url("/")).send().await.unwrap();
    signer.replace(bot()).unwrap();
    client.get(site.url("/")).send().await.unwrap();
    let agents = site.agents();
    assert_eq!([&agents[0], agents.last().unwrap()], ["unknown_key", BOT]);
}

#[tokio::test]
async fn a_response_is_verified_with_the_secret_that_signed_its_request() {
    let signer = Replaceable::new(AipSigner::new(secret(), "partner").unwrap());
    let client = client(signer.clone());
    let rotate = map_response(move |response: Response| {
        signer.replace(AipSigner::new(Secret::generate(), "next").unwrap()).unwrap();
        async { response }
    });
    let site = Site::with(WebBotAuth::new(Keys), |app| app.layer(rotate)).await;
    let response = client.get(site.url("/")).send().await.unwrap();
    assert!(response.extensions().get::<VerifiedResponse>().is_some());
}

#[test]
fn a_signer_with_another_scope_cannot_take_over() {
    let signer = Replaceable::new(AnySigner::new(bot()));
    assert!(signer.replace(AnySigner::new(partner())).is_err());
    assert!(!signer.verifies_responses());
}
