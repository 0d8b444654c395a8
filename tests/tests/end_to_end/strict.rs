//! `strict`, against directories as they are served.

use agentsig::rfc9421::directory::{MEDIA_TYPE, WELL_KNOWN_PATH};
use agentsig::tower::DirectoryService;
use agentsig::web_bot_auth::Form;
use agentsig::{SigningKey, WebBotAuth, WebBotAuthSigner};
use agentsig_tests::Site;
use axum::Router;
use serde_json::json;

use crate::world::{World, admitted, assert_cause, call, entry};

async fn strict_site(world: &World) -> Site {
    Site::start(|site| site.scheme(WebBotAuth::new(world.resolver().build().unwrap()).strict()))
        .await
}

#[tokio::test]
async fn our_own_directory_passes_in_the_url_form_alone() {
    let world = World::new().await;
    let (site, key) = (strict_site(&world).await, SigningKey::generate());
    let directory = DirectoryService::new(world.web.origin(), [key.clone()]).unwrap();
    world.web.serve(Router::new().route_service(WELL_KNOWN_PATH, directory));
    let signer = WebBotAuthSigner::new(key, world.web.origin()).unwrap();
    assert_eq!(call(&site, &signer.clone().form(Form::Url)).await, admitted(world.web.origin()));
    assert_eq!(call(&site, &signer.clone().form(Form::Quoted)).await, "403 unsupported");
    assert_eq!(call(&site, &signer).await, "503 key_unavailable");
    assert_cause(&site, "as it stands");
}

#[tokio::test]
async fn a_directory_that_only_a_lenient_verifier_takes_is_refused_with_its_fault() {
    let (world, key) = (World::new().await, SigningKey::generate());
    let signer = WebBotAuthSigner::new(key.clone(), world.web.origin()).unwrap().form(Form::Url);
    for (media_type, keys, cause) in [
        ("application/json", json!([entry(&key, json!({}))]), "Content-Type"),
        (MEDIA_TYPE, entry(&key, json!({})), "array"),
        (MEDIA_TYPE, json!([entry(&key, json!({ "kid": "k1" }))]), "thumbprint"),
        (MEDIA_TYPE, json!([entry(&key, json!({ "alg": "ed25519" }))]), "JOSE"),
    ] {
        world.web.respond(([("content-type", media_type)], json!({ "keys": keys }).to_string()));
        let lenient = WebBotAuth::new(world.resolver().build().unwrap());
        let lenient = Site::start(|site| site.scheme(lenient)).await;
        assert_eq!(call(&lenient, &signer).await, admitted(world.web.origin()));
        let strict = strict_site(&world).await;
        assert_eq!(call(&strict, &signer).await, "503 key_unavailable");
        assert_cause(&strict, cause);
    }
}
