//! What compiles: paths, trait bounds, auto traits, exhaustive matches and constants.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;

use agentsig::apertoid::{Policy, Zone};
use agentsig::keys::{Algorithm, KeyError, KeyErrorKind, KeySet, PublishedKey};
use agentsig::keys::{Secret, VerifyingKey};
use agentsig::nonce::{AnyNonceStore, Freshness, MemoryNonceStore, Nonce};
use agentsig::redis::{ConnectError, RedisNonceStore, RedisNonceStoreBuilder};
use agentsig::resolve::{Approvals, ResolveError, ResolverBuilder, ResolverLimits};
use agentsig::resolve::{Secrets, Source, Standing, TxtRecords};
use agentsig::rfc9421::{Component, FieldType, Message, Signature};
use agentsig::rfc9421::{SignatureParams, SignatureRequest};
use agentsig::scheme::{BodyDigest, Claim, Context, Credential, Enforcement};
use agentsig::scheme::{OutgoingResponse, Refusal, Validity};
use agentsig::sigilum::{Identity, Subject};
use agentsig::sign::{AnySigner, OutgoingRequest, Scope, SignError};
use agentsig::sign::{SignErrorKind, VerifiedResponse};
use agentsig::test_util::{ManualClock, NonceRule, NonceViolation};
use agentsig::tower::{Body, DirectoryService, OpaqueFuture, RequireAgent, RequireAgentLayer};
use agentsig::tower::{ResponseFuture, Sign, SignLayer, Verify};
use agentsig::web_bot_auth::{AgentPolicy, AgentUrl, ReplayPolicy};
use agentsig::{Aip, AipSigner, ApertoId, ApertoIdSigner, Sigilum, SigilumSigner};
use agentsig::{Check, Clock, ConfigError, Failure, KeyResolver, Limits, Mode, NonceStore};
use agentsig::{Origin, Outcome, Reason, RequestView, Resolver, Scheme, SignMiddleware};
use agentsig::{SignatureVerdict, Signer, SigningKey, SystemClock, UnixTime, Verdict};
use agentsig::{VerifiedAgent, Verifier, VerifierBuilder, VerifyLayer};
use agentsig::{WebBotAuth, WebBotAuthSigner, aip, apertoid, sigilum, web_bot_auth};

macro_rules! all {
    ([$($bound:tt)*] $($type:ty),* $(,)?) => {
        const _: fn() = || {
            fn holds<T: $($bound)*>() {}
            $(holds::<$type>();)*
        };
    };
}

all! { [Copy + Debug + Eq + Hash + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe]
    Algorithm, Check, KeyErrorKind, Mode, NonceRule, Outcome, Reason, SignErrorKind, Source,
    Standing, UnixTime,
}
all! { [Copy + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe]
    BodyDigest, Enforcement, FieldType, Freshness, Policy, ReplayPolicy, Scope, Validity,
}
all! { [Copy + Debug + Send + Sync + Unpin] Context, Nonce, RequestView, SystemClock }
all! { [Clone + Debug + Eq + Send + Sync + Unpin]
    AgentUrl, Failure, KeySet, Limits, Origin, PublishedKey, Secret, TxtRecords, VerifyingKey,
}
all! { [Clone + Debug + Send + Sync + Unpin]
    AgentPolicy, AipSigner, AnyNonceStore, AnySigner, ApertoIdSigner, Component, DirectoryService,
    Identity, ManualClock, MemoryNonceStore, RedisNonceStore, RequireAgent<()>, RequireAgentLayer,
    ResolveError, Resolver, ResolverLimits, SigilumSigner, Sign<()>, SignLayer, SignMiddleware,
    Signature, SignatureParams, SignatureRequest, SigningKey, Subject, Verdict, VerifiedAgent,
    VerifiedResponse, Verifier, Verify<()>, VerifyLayer, WebBotAuthSigner, Zone, Message,
    aip::Details, apertoid::Details, sigilum::Details, web_bot_auth::Details,
}
all! { [Debug + Send + Sync + Unpin]
    Aip<Resolver>, ApertoId<Resolver>, Approvals, Body<String>, Claim, Credential, OutgoingRequest,
    OutgoingResponse, RedisNonceStoreBuilder, Refusal, ResolverBuilder, Secrets, Sigilum<Resolver>,
    SignatureVerdict, VerifierBuilder, WebBotAuth<Resolver>,
}
all! { [UnwindSafe + RefUnwindSafe]
    AgentUrl, Component, Context, Failure, Limits, ManualClock, MemoryNonceStore, Nonce, Origin,
    Refusal, RequireAgent<()>, RequireAgentLayer, ResolverLimits, Secret, Signature,
    SignatureParams, SignatureRequest, Subject, TxtRecords, VerifiedResponse, Zone, aip::Details,
}
all! { [Error + Send + Sync + 'static]
    ConfigError, ConnectError, Failure, KeyError, NonceViolation, ResolveError, SignError,
}
all! { [Default]
    AgentPolicy, AnyNonceStore, Body<String>, KeySet, Limits, MemoryNonceStore, Mode,
    ResolverLimits, SystemClock, TxtRecords,
}
all! { [Display] Algorithm, Check, NonceRule, Origin, Outcome, Reason, UnixTime, Zone }
all! { [FromStr<Err = ConfigError>] AgentUrl, Origin }
all! { [Future + Send + 'static]
    OpaqueFuture<()>,
    ResponseFuture<std::future::Ready<Result<agentsig::http::Response<String>, ()>>, String, ()>,
}
all! { [Scheme] Aip<Resolver>, ApertoId<Resolver>, Sigilum<Resolver>, WebBotAuth<Resolver> }
all! { [Signer] AipSigner, AnySigner, ApertoIdSigner, SigilumSigner, WebBotAuthSigner }
all! { [KeyResolver] Resolver, std::sync::Arc<Resolver> }
all! { [NonceStore]
    AnyNonceStore, MemoryNonceStore, RedisNonceStore, std::sync::Arc<MemoryNonceStore>,
}
all! { [Clock] ManualClock, SystemClock, UnixTime, std::sync::Arc<dyn Clock> }
all! { [agentsig::client::reqwest_middleware::Middleware] SignMiddleware }

fn matches_need_no_wildcard(freshness: Freshness, standing: Standing) {
    let (Freshness::New | Freshness::Replayed) = freshness;
    let (Standing::Named | Standing::Stranger) = standing;
}

fn futures_can_be_spawned(verifier: Verifier, signer: AnySigner, key: SigningKey) {
    tokio::spawn(async move {
        let verdict = verifier.verify(&crate::support::signed(&signer).await).await;
        verdict.sign_response(Default::default(), &mut Default::default(), &[]).await;
        key.sign(b"").await;
        RedisNonceStore::connect("redis://127.0.0.1").await;
        RedisNonceStore::cluster(["redis://127.0.0.1"]).extra_ca("").connect().await;
    });
}

#[test]
fn names_and_codes_stay() {
    const EXPIRED: &str = Reason::Expired.as_str();
    assert_eq!(EXPIRED, "expired");
    let names = [web_bot_auth::NAME, apertoid::NAME, sigilum::NAME, aip::NAME];
    assert_eq!(names, ["web-bot-auth", "apertoid", "sigilum", "aip"]);
    let outcomes = [Outcome::Verified, Outcome::Unsigned, Outcome::Invalid, Outcome::Unverified];
    assert_eq!(outcomes.map(Outcome::as_str), ["verified", "unsigned", "invalid", "unverified"]);
    for (reason, code) in [
        (Reason::BadSignature, "bad_signature"),
        (Reason::InsufficientCoverage, "insufficient_coverage"),
        (Reason::KeyUnavailable, "key_unavailable"),
        (Reason::Malformed, "malformed"),
        (Reason::NotAllowed, "not_allowed"),
        (Reason::Replayed, "replayed"),
        (Reason::UnknownKey, "unknown_key"),
        (Reason::Unsupported, "unsupported"),
        (Reason::WrongOrigin, "wrong_origin"),
    ] {
        assert_eq!(reason.to_string(), code);
    }
    assert_eq!(Reason::KeyUnavailable.outcome(), Outcome::Unverified);
    assert_eq!(Mode::default(), Mode::Require);
    assert_eq!(agentsig::tower::WELL_KNOWN_PATH, "/.well-known/http-message-signatures-directory");
}
