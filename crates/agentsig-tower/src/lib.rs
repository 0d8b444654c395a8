//! Tower middleware that tells a server which agent sent a request, for axum, hyper and anything
//! else built on [`http`]. Applications depend on the `agentsig` crate, which re-exports all of this.
//!
//! ```
//! use agentsig_core::{VerifiedAgent, Verifier};
//! use agentsig_schemes::web_bot_auth::WebBotAuth;
//! use agentsig_tower::VerifyLayer;
//! use axum::{Router, routing::get};
//! # struct Keys;
//! # impl agentsig_core::resolve::KeyResolver for Keys {
//! #     fn serves(&self, _: agentsig_core::resolve::Source) -> bool { true }
//! # }
//! # let keys = Keys;
//!
//! async fn hello(agent: VerifiedAgent) -> String {
//!     format!("hello, {}", agent.id())
//! }
//!
//! let verifier =
//!     Verifier::builder("https://api.example.com").scheme(WebBotAuth::new(keys)).build()?;
//! let app: Router = Router::new().route("/", get(hello)).layer(VerifyLayer::new(verifier));
//! # Ok::<(), agentsig_core::ConfigError>(())
//! ```
//!
//! | To | Use |
//! |---|---|
//! | Verify requests | [`VerifyLayer`] |
//! | Give routes different rules, and agents rates | [`VerifyLayer::policy`] |
//! | Keep one route for certain agents | [`RequireAgentLayer`] |
//! | Publish an agent's keys | [`DirectoryService`] |
//! | Sign a hyper client's requests | [`SignLayer`] |
//!
//! With the `axum` feature, `VerifiedAgent`, `Option<VerifiedAgent>` and `Verdict` are extractors,
//! and the layer sees the whole path inside `Router::nest`.
//!
//! # Order of layers
//!
//! From the outside in, which is top down in a `ServiceBuilder` and bottom up in a chain of
//! `Router::layer` calls:
//!
//! | Layer | Why there |
//! |---|---|
//! | Trace | It sees refusals, and finds the `Verdict` in the response's extensions. |
//! | Timeout | It bounds key lookups and body reading too. |
//! | CORS | Preflight requests are unsigned, and refusals need its headers. |
//! | Request body limit | It stops a body before that is buffered. |
//! | **[`VerifyLayer`]** | |
//! | Compression, request decompression | Signatures cover bodies as they are on the wire. |
//! | Path normalisation, other rewrites | Signatures cover the path and headers as they were sent. |
//! | Concurrency limit, [`RequireAgentLayer`] | |
//!
//! A proxy in front must leave the path, the query, covered headers and bodies as they are. If it
//! rewrites `Host`, give the verifier a `host_alias`.

mod body;
mod directory;
mod future;
mod require;
mod sign;
mod verify;

pub use agentsig_rfc9421::directory::WELL_KNOWN_PATH;

pub use self::body::Body;
pub use self::directory::DirectoryService;
pub use self::future::{OpaqueFuture, ResponseFuture};
pub use self::require::{RequireAgent, RequireAgentLayer};
pub use self::sign::*;
pub use self::verify::{Verify, VerifyLayer};

type BoxFuture<T> = std::pin::Pin<Box<dyn Future<Output = T> + Send>>;

/// Takes the service that `poll_ready` readied, and leaves a clone that has yet to be.
fn take_ready<S: Clone>(service: &mut S) -> S {
    let clone = service.clone();
    std::mem::replace(service, clone)
}
