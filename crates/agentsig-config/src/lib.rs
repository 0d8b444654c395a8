//! A verifier and a layer from the TOML file that the `agentsig` command reads.
//!
//! ```no_run
//! # use agentsig_config::{Config, Reloader};
//! # async fn run() -> Result<(), agentsig_config::Error> {
//! let config = Config::load("agentsig.toml")?;
//! let layer = config.layer().await?;
//! # Ok(()) }
//! ```
//!
//! The tables of the command's servers, such as `[proxy]`, are parsed and otherwise ignored, so one
//! file can serve both.

#![allow(missing_debug_implementations, reason = "the tables may hold secrets")]

mod config;
mod crawlers;
mod discovery;
mod document;
mod error;
mod files;
mod locate;
mod nonces;
mod policy;
mod running;
mod schemes;
mod servers;
mod settings;
mod values;
mod wording;

pub use self::config::{Config, Reloaded, Reloader};
pub use self::error::Error;

/// What the `agentsig` command needs. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use agentsig_core::internal::{
        UnseenBody, VerdictExt, VerifierExt, fold, grpc_media_type, join_split_cookies,
        overrides_method, standing,
    };
    pub use agentsig_policy::internal::{Networks, Peer, explain_rates};
    pub use agentsig_resolve::internal::ResolverExt;
    pub use agentsig_schemes::internal::PartyExt;

    pub use crate::crawlers::*;
    pub use crate::discovery::*;
    pub use crate::document::At;
    pub use crate::error::describe;
    pub use crate::locate::{Locate, each, mistake};
    pub use crate::nonces::*;
    pub use crate::policy::*;
    pub use crate::running::*;
    pub use crate::schemes::*;
    pub use crate::servers::*;
    pub use crate::settings::Settings;

    /// The files that settings name.
    pub mod files {
        pub use crate::files::*;
    }
}
