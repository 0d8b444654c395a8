//! The second look for a key, after a signature has failed, waits no longer than the first would.

use std::future::{pending, ready};
use std::time::Duration;

use agentsig_core::internal::VerifierExt;
use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::resolve::{KeyResolver, Query, ResolveError, Source, Standing};
use agentsig_core::{Reason, Verifier};
use agentsig_schemes::web_bot_auth::{WebBotAuth, WebBotAuthSigner};
use tokio::time::timeout;

use crate::support::{BOT, SHOP, signed_get};

/// Has the key, and never finishes looking for a newer one.
struct Stuck(KeySet);

impl KeyResolver for Stuck {
    fn serves(&self, _: Source) -> bool {
        true
    }

    async fn directory(&self, _: &str, _: &str, _: Standing) -> Result<KeySet, ResolveError> {
        Ok(self.0.clone())
    }

    async fn refetch(&self, _: Query<'_>, _: Standing) -> bool {
        pending().await
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_given_up_for_a_stranger_whose_body_holds_up_the_connection() {
    let key = SigningKey::generate();
    let request = signed_get(WebBotAuthSigner::new(key.clone(), BOT).unwrap(), "/a").await;
    let (mut head, _) = request.into_parts();
    head.uri = format!("{SHOP}/b").parse().unwrap();

    for (named, reason) in [(None, Some(Reason::BadSignature)), (Some(BOT), None)] {
        let scheme = WebBotAuth::new(Stuck(KeySet::new([key.verifying_key().clone()])));
        let verifier = Verifier::builder(SHOP).scheme(scheme).name_agents(named).build().unwrap();
        let verdict = timeout(Duration::from_secs(60), async {
            verifier.examine(&head, ready(())).await.conclude(true, pending()).await
        });
        assert_eq!(verdict.await.ok().map(|verdict| verdict.reason().unwrap()), reason);
    }
}
