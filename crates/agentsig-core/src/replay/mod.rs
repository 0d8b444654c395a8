//! All that keeps a signature from being used twice.
//!
//! A scheme's [`Window`] gives each signature its [`Validity`]. For that long, its nonce is on
//! [record](Records) in a [`NonceStore`]. The [`History`] keeps that true when settings change.

mod any_store;
mod history;
mod memory;
mod quota;
mod record;
mod store;
mod validity;
mod window;

pub use self::any_store::AnyNonceStore;
pub(crate) use self::history::History;
pub use self::memory::MemoryNonceStore;
pub(crate) use self::record::{Records, Use};
pub use self::store::{Freshness, Nonce, NonceStore};
pub use self::validity::Validity;
pub use self::window::{AgentWindow, Window};
