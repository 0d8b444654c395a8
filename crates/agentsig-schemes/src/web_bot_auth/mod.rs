//! Web Bot Auth: RFC 9421 signatures by a key that the agent publishes in a directory at its URL.
//!
//! The agent's id is that URL: `https://bot.example` for the well-known directory, or another URL
//! in full, less its query. A pinned key that is sent with no URL has the id
//! `urn:ietf:params:oauth:jwk-thumbprint:sha-256:<thumbprint>`.
//!
//! ```
//! use std::time::Duration;
//!
//! use agentsig_schemes::web_bot_auth::{AgentPolicy, ReplayPolicy, WebBotAuth};
//!
//! # fn scheme(keys: impl agentsig_core::resolve::KeyResolver) -> impl agentsig_core::scheme::Scheme {
//! // This agent signs once every 90 days, and sends that signature with every request.
//! let patient = AgentPolicy::new()
//!     .max_lifetime(Duration::from_secs(90 * 86_400))
//!     .replay(ReplayPolicy::Ignore);
//! WebBotAuth::new(keys).agent("https://bot.example", patient)
//! # }
//! ```

mod agent_url;
mod chain;
mod challenge;
mod form;
mod keys;
mod members;
mod policy;
mod sign;
mod strict;
mod verify;
mod wire;

pub use self::agent_url::AgentUrl;
pub use self::form::Form;
pub use self::keys::Details;
pub use self::policy::{AgentPolicy, WebBotAuth};
pub use self::sign::WebBotAuthSigner;
pub use crate::profile::keys::is_test_key;
pub use crate::profile::terms::ReplayPolicy;

/// The scheme's name, which is also the `tag` of its signatures.
pub const NAME: &str = "web-bot-auth";
