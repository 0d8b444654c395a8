//! What the `agentsig` command needs. Any release may change it.

use agentsig_core::resolve::ResolveError;
use agentsig_core::text::printable;
use bytes::Bytes;
use http::Response;

use crate::Resolver;
use crate::cache::CachedSource;

/// What `agentsig check` needs of a [`Resolver`].
pub trait ResolverExt {
    /// Fetches the directory at `url` for a tool to inspect: the headers and the body as they were
    /// sent, or `None` if it is pinned. Any status but 200 is an error. The guard and the limits on
    /// size and time apply but the cache does not, so never let a request choose `url`.
    fn fetch_directory(
        &self,
        url: &str,
    ) -> impl Future<Output = Result<Option<Response<Bytes>>, ResolveError>>;
}

impl ResolverExt for Resolver {
    async fn fetch_directory(&self, url: &str) -> Result<Option<Response<Bytes>>, ResolveError> {
        if self.0.pins.keys(url).is_some() {
            return Ok(None);
        }
        let [directories, ..] = &self.0.key_sets;
        let lookup = directories.lookup();
        lookup.response(url, &self.0.context).await.map(Some).map_err(|cause| {
            let message = format!("cannot get {}", lookup.describe(url));
            ResolveError::new(printable(&message)).with_source(cause)
        })
    }
}
