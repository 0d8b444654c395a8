//! What a caller may do: rules by route, rates by agent or address, and the [`Engine`] that decides
//! about a request. It does no I/O and names no scheme. Applications depend on the `agentsig` crate, where this is `agentsig::policy`.
//!
//! ```
//! use std::time::Duration;
//!
//! use agentsig_core::{Mode, Part, Verifier};
//! use agentsig_policy::{Policy, Rate, Rule};
//! # use agentsig_schemes::web_bot_auth::WebBotAuth;
//! # struct Keys;
//! # impl agentsig_core::resolve::KeyResolver for Keys {
//! #     fn serves(&self, _: agentsig_core::resolve::Source) -> bool { true }
//! # }
//! # let verifier = Verifier::builder("https://example.com").scheme(WebBotAuth::new(Keys)).build()?;
//!
//! let writes = Rule::new("writes")
//!     .methods(["POST", "PUT", "DELETE"])
//!     .paths(["/api/*"])
//!     .mode(Mode::Require)
//!     .allow(["https://chatgpt.com", "https://*.signer.example"])
//!     .require([Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce]);
//! let policy = Policy::builder(&verifier)
//!     .deny(["https://scraper.example"])
//!     .rule(Rule::new("open").paths(["/robots.txt", "/static/*"]).mode(Mode::Observe))
//!     .rule(writes)
//!     .rate(Rate::new(600, Duration::from_secs(60)).agents(["https://chatgpt.com"]))
//!     .rate(Rate::new(60, Duration::from_secs(60)).shared())
//!     .build()?;
//! # Ok::<(), agentsig_core::ConfigError>(())
//! ```
//!
//! Give the policy to `VerifyLayer::policy` or [`Engine::policy`]. A request is verified once, and the policy judges that
//! verdict: the first [`Rule`] that matches decides, and then the first [`Rate`] that matches counts.
//!
//! # Paths
//!
//! A path is exact, or a prefix that ends in `/*`. `/static/*` matches `/static`, `/static/` and all
//! below, but not `/staticx`. Anywhere else, `*` matches any characters but `/`, and a segment that is
//! `**` matches any number of segments, as in `/**/*.pdf`.
//!
//! Servers read one path in different ways, so a request must pass under every reading of it: as
//! sent, and with any of its escapes decoded, `\` taken for `/`, `;parameters` dropped, slashes
//! merged, dot segments resolved, white space or a slash at its end ignored, and letter case ignored. Neither
//! `/static/../api/x` nor `/%61pi/x` is a way around a rule for `/api/*`.

mod address;
mod builder;
mod crawlers;
mod engine;
mod finding;
mod last_word;
mod policy;
mod rate;
mod refusal;
mod route;
mod rule;
mod rules;
mod warnings;

pub use self::builder::PolicyBuilder;
pub use self::engine::{BodySource, Decision, Engine, Sender};
pub use self::last_word::Ruling;
pub use self::policy::Policy;
pub use self::rate::{Admission, Allowance, Rate, RateStore};
pub use self::refusal::CustomRefusal;
pub use self::rule::Rule;

/// What agentsig's other crates need. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::address::{Networks, Peer};
    pub use crate::builder::build_quietly;
    pub use crate::engine::EngineExt;
    pub use crate::finding::Finding;
    pub use crate::policy::{explain_rates, findings};
    pub use crate::route::host_pattern;
}
