//! All lookups of one request share one deadline.

use std::time::Duration;

use agentsig::sign::{OutgoingRequest, Signer};
use agentsig::{SigningKey, Verdict, Verifier, WebBotAuth, WebBotAuthSigner};
use agentsig_core::keys::KeySet;
use agentsig_core::resolve::{KeyResolver, ResolveError, Source, Standing};
use agentsig_resolve::Resolver;
use agentsig_tests::eventually;
use http::Request;

use crate::{World, directory_of};

const TIMEOUT: Duration = Duration::from_secs(2);

/// A resolver behind a step that takes all of a request's time.
struct Slow(Resolver);

impl KeyResolver for Slow {
    async fn directory(
        &self,
        url: &str,
        id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        tokio::time::sleep(TIMEOUT).await;
        self.0.directory(url, id, standing).await
    }

    fn serves(&self, _: Source) -> bool {
        true
    }
}

pub(crate) async fn verify(verifier: &Verifier, signer: &WebBotAuthSigner) -> Verdict {
    let (mut head, ()) = Request::get("https://shop.test/").body(()).unwrap().into_parts();
    signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"")).unwrap()).await.unwrap();
    verifier.verify(&Request::from_parts(head, Default::default())).await
}

#[tokio::test]
async fn a_request_that_has_had_its_time_waits_no_more_but_the_next_finds_the_key() {
    let (world, key) = (World::new().await, SigningKey::generate());
    world.web.respond(directory_of(key.verifying_key()));
    let resolver = world.limited(|limits| limits.lookup_timeout = TIMEOUT);
    let scheme = WebBotAuth::new(Slow(resolver.clone()));
    let verifier = Verifier::builder("https://shop.test").scheme(scheme).build().unwrap();
    let signer = WebBotAuthSigner::new(key, world.web.origin()).unwrap();

    let failure = verify(&verifier, &signer).await.failure().unwrap().to_string();
    assert!(failure.contains("the request timed out after 2s of lookups"), "{failure}");
    eventually("the lookup lands", async || resolver.cached_bytes() > 0).await;
    assert!(verify(&verifier, &signer).await.agent().is_some());
    assert_eq!(world.web.requests(), 1);
}
