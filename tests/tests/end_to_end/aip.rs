//! AIP secrets, from a file to the caller's status, and the signed response on its way back.

use std::path::Path;

use agentsig::client::sign_error;
use agentsig::keys::Secret;
use agentsig::resolve::Secrets;
use agentsig::sign::{AnySigner, SignErrorKind, VerifiedResponse};
use agentsig::{Aip, AipSigner, Resolver};
use agentsig_tests::{Site, eventually};
use tempfile::NamedTempFile;

use crate::world::{World, admitted, call, client};

const OLD: &str = "the first secret of the partner";
const NEW: &str = "the second secret of the partner";

pub(crate) fn partner(secret: &str) -> AnySigner {
    AnySigner::new(AipSigner::new(Secret::new(secret).unwrap(), "partner").unwrap())
}

pub(crate) fn write_secret(file: impl AsRef<Path>, secret: &str) {
    std::fs::write(file, format!("partner = {secret:?}\n")).unwrap();
}

pub(crate) fn reading(world: &World, file: impl AsRef<Path>) -> Resolver {
    world.resolver().secrets(Secrets::from_file(file).unwrap()).build().unwrap()
}

#[tokio::test]
async fn a_secrets_file_that_breaks_keeps_its_secrets_until_it_is_mended() {
    let (world, file) = (World::new().await, NamedTempFile::new().unwrap());
    write_secret(&file, OLD);
    let site = Site::start(|site| site.scheme(Aip::new(reading(&world, &file)))).await;
    let both = async || {
        world.advance(2);
        [call(&site, &partner(OLD)).await, call(&site, &partner(NEW)).await]
    };
    let (welcome, refused) = (&*admitted("aip:partner"), "401 bad_signature");
    assert_eq!(both().await, [welcome, refused]);

    std::fs::write(&file, format!("partner = \"{NEW}")).unwrap();
    assert_eq!(both().await, [welcome, refused]);
    std::fs::remove_file(&file).unwrap();
    assert_eq!(both().await, [welcome, refused]);

    write_secret(&file, NEW);
    eventually("the new secret is in use", async || both().await == [refused, welcome]).await;
}

#[tokio::test]
async fn both_ends_follow_one_file_and_responses_are_signed_with_its_current_secret() {
    let (world, file) = (World::new().await, NamedTempFile::new().unwrap());
    write_secret(&file, OLD);
    let site = Site::start(|site| site.scheme(Aip::new(reading(&world, &file)))).await;
    let signer = AipSigner::from_resolver(reading(&world, &file), "partner").unwrap();
    let client = client(signer.require_signed_responses());
    for secret in [OLD, NEW] {
        write_secret(&file, secret);
        world.advance(2);
        let response = client.post(site.url("/bid?slot=1")).body(" bids").send().await.unwrap();
        assert!(response.extensions().get::<VerifiedResponse>().is_some());
        assert_eq!(response.text().await.unwrap(), "aip:partner bids");
        assert_eq!(call(&site, &partner(secret)).await, admitted("aip:partner"));
    }
}

#[tokio::test]
async fn a_client_that_requires_signed_responses_refuses_a_site_that_sends_none() {
    let (world, file) = (World::new().await, NamedTempFile::new().unwrap());
    write_secret(&file, OLD);
    let keys = reading(&world, &file);
    let site = Site::start(|site| site.scheme(Aip::new(keys.clone()).unsigned_responses())).await;
    let signer = AipSigner::from_resolver(keys, "partner").unwrap().require_signed_responses();
    let error = client(signer).get(site.url("/")).send().await.unwrap_err();
    assert_eq!(sign_error(&error).unwrap().kind(), SignErrorKind::Response);
    assert_eq!(site.last().summary(), "aip:partner");
}
