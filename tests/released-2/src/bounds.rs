//! What compiles: paths, trait bounds, auto traits and constants.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;
use std::sync::Arc;

use agentsig::client::Redirect;
use agentsig::config::{self, Config, Reloaded, Reloader};
use agentsig::httpsig::{self, NoResolver, Party};
use agentsig::keys::Algorithm;
use agentsig::policy::{Admission, Allowance, Policy, PolicyBuilder, Rate, RateStore, Rule};
use agentsig::redis::{ConnectError, RedisNonceStore};
use agentsig::resolve::{KeyFormat, Query, ResolveError};
use agentsig::sign::{AnySigner, Replaceable, WhenAsked};
use agentsig::tower::GrpcChannel;
use agentsig::ucp::{self, ProfileUrl};
use agentsig::web_bot_auth::Form;
use agentsig::{Check, ConfigError, HttpSig, HttpSigSigner, KeyResolver, Limits, Mode, Origin};
use agentsig::{Outcome, Part, Reason, RequestView, Resolver, Scheme, Signer, Ucp, UcpSigner};
use agentsig::{Verifier, WebBotAuthSigner};
use agentsig_mcp::McpClient;

use crate::support::{MINUTE, unsigned};

macro_rules! all {
    ([$($bound:tt)*] $($type:ty),* $(,)?) => {
        const _: fn() = || {
            fn holds<T: $($bound)*>() {}
            $(holds::<$type>();)*
        };
    };
}

all! { [Copy + Debug + Eq + Hash + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe]
    KeyFormat, Part, Query,
}
all! { [Copy + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe]
    Admission, Form, httpsig::ReplayPolicy, ucp::ReplayPolicy,
}
all! { [Copy + Debug + Send + Sync + Unpin] Allowance, NoResolver, Redirect }
all! { [Clone + Debug + Eq + Send + Sync + Unpin] ProfileUrl }
all! { [Clone + Debug + Send + Sync + Unpin]
    GrpcChannel<(), String>, HttpSigSigner, McpClient, Party, Policy, Rate, Replaceable<AnySigner>,
    Rule, UcpSigner, WhenAsked<WebBotAuthSigner>, httpsig::Details, ucp::Details,
}
all! { [Debug + Send + Sync]
    Config, HttpSig<Resolver>, PolicyBuilder, Reloaded, Reloader, Ucp<Resolver>,
}
all! { [Error + Send + Sync + 'static] config::Error }
all! { [Default] Form, httpsig::ReplayPolicy }
all! { [Display] Form, Part }
all! { [FromStr<Err = ConfigError>] Form, ProfileUrl }
all! { [Scheme] HttpSig<NoResolver>, HttpSig<Resolver>, Ucp<Resolver> }
all! { [Signer]
    Arc<UcpSigner>, HttpSigSigner, Replaceable<AnySigner>, UcpSigner, WhenAsked<AnySigner>,
}
all! { [KeyResolver] NoResolver }
all! { [RateStore] RedisNonceStore, Arc<RedisNonceStore> }
all! { [rmcp::transport::streamable_http_client::StreamableHttpClient] McpClient }

fn queries_can_be_taken_apart(query: Query<'_>) -> Option<&str> {
    match query {
        Query::Directory(name) | Query::Txt(name) | Query::Secret(name) => Some(name),
        Query::KeySet(url, KeyFormat::JwkSet | KeyFormat::StrictDirectory) => Some(url),
        _ => None,
    }
}

fn a_client_of_ones_own_reviews_responses(signer: &AnySigner, sent: RequestView<'_>) -> bool {
    signer.review_response(sent, Default::default(), &Default::default())
}

fn futures_can_be_spawned(verifier: Verifier, policy: Policy, config: Config) {
    tokio::spawn(async move {
        let request = unsigned("GET", "/");
        let mut verdict = verifier.verify(&request).await;
        let (head, _) = request.into_parts();
        policy.apply(&head, &mut verdict, Mode::Require).await;
    });
    tokio::spawn(async move {
        config.layer().await.unwrap();
        let mut reloader = config.reloader().await.unwrap();
        reloader.reload().await.unwrap();
    });
}

async fn nodes_share_rates(policy: PolicyBuilder) -> Result<PolicyBuilder, ConnectError> {
    let builder = RedisNonceStore::builder("rediss://primary").sentinels(["rediss://127.0.0.1"]);
    let store = builder.client_cert("chain", b"key").reserve_percent(40).connect().await?;
    store.check_rates().await?;
    Ok(policy.rate_store(store))
}

#[test]
fn names_and_codes_stay() {
    const BODY: &str = Part::Body.as_str();
    const ES256: &str = Algorithm::EcdsaP256Sha256.jose_name();
    assert_eq!([BODY, ES256, Check::Rules.as_str()], ["body", "ES256", "rules"]);
    let parts = [Part::Method, Part::Path, Part::Query, Part::Nonce];
    assert_eq!(parts.map(Part::as_str), ["method", "path", "query", "nonce"]);
    assert_eq!([httpsig::NAME, ucp::NAME], ["httpsig", "ucp"]);
    assert_eq!(ucp::WELL_KNOWN_PATH, "/.well-known/ucp");
    assert_eq!(Reason::RateLimited.as_str(), "rate_limited");
    assert_eq!(Reason::RateLimited.outcome(), Outcome::Unverified);
    assert_eq!(Form::default(), Form::Typed);
    assert_eq!("https://api.example:8443".parse::<Origin>().unwrap().host(), "api.example");
    assert!(ResolveError::new("no").with_unusable_document(true).is_unusable_document());

    let mut limits = Limits::default();
    limits.max_drain_bytes = 1;
    limits.drain_timeout = MINUTE;
    assert_ne!(limits, Limits::default());
}
