//! The one cache behind every source: single flight, refresh ahead, backoff and bounded memory.

mod cached;
mod context;
mod entry;
mod flight;
mod hosts;
mod partition;
mod runner;
mod source;
mod timeline;

pub(crate) use self::cached::Cached;
pub(crate) use self::context::Context;
#[cfg(feature = "https")]
pub(crate) use self::hosts::{HostShare, Varied};
pub(crate) use self::source::{CachedSource, Fault, Found};
