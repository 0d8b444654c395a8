//! Knows the crawlers that do not sign, and holds them to robots.txt. It does no I/O: the resolver
//! fetches lists and asks DNS. Applications depend on the `agentsig` crate, where this is
//! `agentsig::crawlers`.
//!
//! Give [`Crawlers`] to `VerifierBuilder::crawlers`. A request whose `User-Agent` has a crawler's name
//! is then found to be verified, an impostor, or only claimed. Wherever an agent's id can stand,
//! `crawler:gptbot`, `operator:openai` and `purpose:training` can too. A bot that passes itself off
//! as a browser is not seen.

mod catalogue;
mod crawlers;
mod entry;
mod finder;
mod list;
mod lookups;
mod robots;
mod tokens;

pub use self::crawlers::Crawlers;
pub use self::entry::Entry;
pub use self::robots::Robots;

/// What agentsig's other crates need. Any release may change it.
#[doc(hidden)]
pub mod internal {
    pub use crate::catalogue::{Catalogue, Known};
    pub use crate::crawlers::catalogue;
    pub use crate::entry::Written;
    pub use crate::list::{AddressList, MAX_LIST_BYTES};
    pub use crate::lookups::{Answer, Lookups};
    pub use crate::robots::{Line, MAX_ROBOTS_BYTES, RobotsTxt};
}
