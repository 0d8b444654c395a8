//! What the resolver is asked about crawlers.

use std::net::IpAddr;
use std::sync::Arc;

use agentsig_core::resolve::ResolveError;

use crate::list::AddressList;
use crate::robots::RobotsTxt;

/// What a method makes of an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// It is the crawler's.
    Yes,
    /// It is not, by what is known now.
    No,
    /// It is not listed, but the list says that it is not complete.
    Unknown,
}

/// A request waits a second at most for each of these, except for [`list`](Self::list).
pub trait Lookups: Send + Sync + 'static {
    /// Whether the list at `url` has `address` for the crawler of these `names`. It is an error if the
    /// list lacks the address and could not be confirmed just now.
    fn listed(
        &self,
        url: &str,
        address: IpAddr,
        names: &[String],
    ) -> impl Future<Output = Result<Answer, ResolveError>> + Send;

    /// Whether `address` has a name in one of the domains, which have a space between them, and that
    /// name leads back to it.
    fn named(
        &self,
        address: IpAddr,
        suffixes: &str,
    ) -> impl Future<Output = Result<Answer, ResolveError>> + Send;

    /// The robots.txt at `url`, which is the operator's own.
    fn robots(
        &self,
        url: &str,
    ) -> impl Future<Output = Result<Arc<RobotsTxt>, ResolveError>> + Send;

    /// The list at `url`, for a tool that waits as long as a fetch may take.
    fn list(
        &self,
        url: &str,
    ) -> impl Future<Output = Result<Arc<AddressList>, ResolveError>> + Send;
}
