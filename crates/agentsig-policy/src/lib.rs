//! What a verified agent may do: rules by route, and rates by agent. It does no I/O and names no
//! scheme. Applications depend on the `agentsig` crate, where this is `agentsig::policy`.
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
//! Give the policy to `VerifyLayer::policy`. A request is verified once, and the policy judges that
//! verdict: the first [`Rule`] that matches decides, and then the first [`Rate`] that matches counts.
//!
//! # Paths
//!
//! A path is exact, or a prefix that ends in `/*`. `/static/*` matches `/static`, `/static/` and all
//! below, but not `/staticx`.
//!
//! Servers read one path in different ways, so a request must pass under every reading of it: as
//! sent, and with any of its escapes decoded, `\` taken for `/`, `;parameters` dropped, slashes
//! merged, dot segments resolved, a final slash ignored and letter case ignored. Neither
//! `/static/../api/x` nor `/%61pi/x` is a way around a rule for `/api/*`.

mod builder;
mod finding;
mod list;
mod policy;
mod rate;
mod route;
mod rule;

pub use self::builder::PolicyBuilder;
#[doc(hidden)]
pub use self::finding::Finding;
pub use self::policy::Policy;
pub use self::rate::{Admission, Allowance, Rate, RateStore};
pub use self::rule::Rule;
