//! Tells a server which AI agent or bot sent a request, and lets an agent prove who it is, with
//! Web Bot Auth, ApertoID, Sigilum or AIP.
//!
//! ```
//! use agentsig::{BoxError, SignMiddleware, SigningKey, WebBotAuthSigner};
//! use agentsig::{Resolver, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth};
//! use axum::{Router, routing::get};
//!
//! // A server: one layer.
//! let verifier = Verifier::builder("https://api.example.com")
//!     .scheme(WebBotAuth::new(Resolver::new()?))
//!     .build()?;
//! let hello = async |agent: VerifiedAgent| format!("hello, {}", agent.id());
//! let app: Router = Router::new().route("/", get(hello)).layer(VerifyLayer::new(verifier));
//!
//! // A client: one middleware.
//! let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
//! let client = SignMiddleware::new(signer).client(reqwest::Client::builder())?;
//! # Ok::<(), BoxError>(())
//! ```
//!
//! New to signed requests? Start with the [`manual`]. The names at the root are the ones that most
//! programs need. The modules hold the rest.
//!
//! # Features
//!
//! All but the last three are on by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `web-bot-auth`, `apertoid`, `sigilum`, `aip` | that scheme, and the key sources that it needs |
//! | `httpsig`, `ucp` | plain RFC 9421 and UCP in the same way; not on by default |
//! | `policy` | rules and rates, and the `Engine` for servers without tower |
//! | `tower` | `policy`, the layers and the directory service |
//! | `resolver` | the `Resolver` |
//! | `server` | `tower` and `resolver` |
//! | `axum` | `server`, the extractors, and verification inside `Router::nest` |
//! | `client` | the reqwest middleware |
//! | `aws-lc` | RSA and ECDSA keys, and faster Ed25519 signing |
//! | `dnssec` | the resolver's option to validate DNS answers |
//! | `hot-keys` | up to 32 MiB of tables that speed up the busiest Ed25519 keys |
//! | `metrics` | counters and histograms, through the `metrics` crate |
//! | `crawlers` | a catalogue of crawlers that do not sign, checked by address and held to robots.txt |
//! | `config` | a verifier and a layer from the command's TOML file |
//! | `redis` | a nonce store for several nodes |
//! | `test-util` | help for your tests; for `dev-dependencies` only |

#[cfg(feature = "config")]
#[doc(inline)]
pub use agentsig_config as config;
#[cfg(feature = "test-util")]
#[doc(inline)]
pub use agentsig_core::test_util;
#[doc(inline)]
pub use agentsig_core::{
    BoxError, Check, Clock, ConfigError, Crawler, CrawlerAnswer, CrawlerClaim, Facts, Failure,
    Limits, Mode, Origin, Outcome, Part, Purpose, Reason, RequestView, SignatureVerdict,
    SystemClock, Trial, UnixTime, Verdict, VerifiedAgent, Verifier, VerifierBuilder, file, keys,
    nonce, scheme, sign, text,
};
#[cfg(feature = "crawlers")]
#[doc(inline)]
pub use agentsig_crawlers as crawlers;
#[cfg(feature = "policy")]
#[doc(inline)]
pub use agentsig_policy as policy;
#[cfg(feature = "redis")]
#[doc(inline)]
pub use agentsig_redis as redis;
#[cfg(feature = "client")]
#[doc(inline)]
pub use agentsig_reqwest as client;
#[doc(inline)]
pub use agentsig_rfc9421 as rfc9421;
#[cfg(feature = "aip")]
#[doc(inline)]
pub use agentsig_schemes::aip;
#[cfg(feature = "apertoid")]
#[doc(inline)]
pub use agentsig_schemes::apertoid;
#[cfg(feature = "httpsig")]
#[doc(inline)]
pub use agentsig_schemes::httpsig;
#[cfg(feature = "sigilum")]
#[doc(inline)]
pub use agentsig_schemes::sigilum;
#[cfg(feature = "ucp")]
#[doc(inline)]
pub use agentsig_schemes::ucp;
#[cfg(feature = "web-bot-auth")]
#[doc(inline)]
pub use agentsig_schemes::web_bot_auth;
#[cfg(feature = "tower")]
#[doc(inline)]
pub use agentsig_tower as tower;

pub use {bytes, http};

#[cfg(feature = "aip")]
pub use self::aip::{Aip, AipSigner};
#[cfg(feature = "apertoid")]
pub use self::apertoid::{ApertoId, ApertoIdSigner};
#[cfg(feature = "client")]
pub use self::client::SignMiddleware;
#[cfg(feature = "crawlers")]
pub use self::crawlers::Crawlers;
#[cfg(feature = "httpsig")]
pub use self::httpsig::{HttpSig, HttpSigSigner};
pub use self::keys::SigningKey;
pub use self::nonce::NonceStore;
#[cfg(feature = "policy")]
pub use self::policy::{Decision, Engine};
pub use self::resolve::KeyResolver;
#[cfg(feature = "resolver")]
pub use self::resolve::Resolver;
pub use self::scheme::Scheme;
#[cfg(feature = "sigilum")]
pub use self::sigilum::{Sigilum, SigilumSigner};
pub use self::sign::Signer;
#[cfg(feature = "tower")]
pub use self::tower::VerifyLayer;
#[cfg(feature = "ucp")]
pub use self::ucp::{Ucp, UcpSigner};
#[cfg(feature = "web-bot-auth")]
pub use self::web_bot_auth::{WebBotAuth, WebBotAuthSigner};

#[cfg(all(doc, not(doctest)))]
pub mod manual;

/// Where keys come from: the [`KeyResolver`] trait, and the `Resolver` that implements it.
pub mod resolve {
    #[doc(inline)]
    pub use agentsig_core::resolve::*;
    #[cfg(feature = "resolver")]
    #[doc(inline)]
    pub use agentsig_resolve::*;
}
