//! Which redirects are followed.

use std::fmt;
use std::sync::Arc;

use agentsig_core::sign::{SignError, SignErrorKind};
use http::StatusCode;
use reqwest::Url;

const DEFAULT_LIMIT: usize = 10;

/// A redirect that is about to be followed, as a
/// [filter](crate::SignMiddleware::filter_redirects) sees it.
#[derive(Clone, Copy)]
pub struct Redirect<'a> {
    pub(crate) status: StatusCode,
    pub(crate) from: &'a Url,
    pub(crate) to: &'a Url,
}

impl<'a> Redirect<'a> {
    /// The status of the response that redirects.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// The URL that gave that response.
    pub fn from(&self) -> &'a Url {
        self.from
    }

    /// The URL that would be requested next.
    pub fn to(&self) -> &'a Url {
        self.to
    }

    /// Whether the scheme, host and port all stay the same.
    pub fn is_same_origin(&self) -> bool {
        self.from.origin() == self.to.origin()
    }
}

impl fmt::Debug for Redirect<'_> {
    // The rest of a URL may hold credentials.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [self.from, self.to].map(|url| url.origin().ascii_serialization());
        write!(f, "Redirect({} from {from} to {to})", self.status.as_u16())
    }
}

type Filter = Arc<dyn Fn(&Redirect<'_>) -> bool + Send + Sync>;

/// Restrictions on redirects. A hop must meet all of them.
#[derive(Clone, Default)]
pub(crate) struct Policy {
    pub(crate) limit: Option<usize>,
    filters: Vec<Filter>,
}

impl Policy {
    pub(crate) fn filter(
        &mut self,
        filter: impl Fn(&Redirect<'_>) -> bool + Send + Sync + 'static,
    ) {
        self.filters.push(Arc::new(filter));
    }

    pub(crate) fn follows_none(&self) -> bool {
        self.limit == Some(0)
    }

    /// Adds the restrictions of `other`.
    pub(crate) fn narrow(&mut self, other: &Self) {
        self.limit = self.limit.into_iter().chain(other.limit).min();
        for filter in &other.filters {
            if !self.filters.iter().any(|ours| Arc::ptr_eq(ours, filter)) {
                self.filters.push(filter.clone());
            }
        }
    }

    /// For a hop that another middleware has decided on, and that only an error can still stop.
    pub(crate) fn insist(&self, redirect: &Redirect<'_>, followed: usize) -> Result<(), SignError> {
        if self.limit.is_some_and(|limit| followed >= limit)
            || !self.filters.iter().all(|allows| allows(redirect))
        {
            let why = "another SignMiddleware on this client refuses the redirect";
            return Err(SignError::new(SignErrorKind::Redirect, why));
        }
        Ok(())
    }

    /// Whether to follow `redirect`, after `followed` others.
    pub(crate) fn follows(
        &self,
        redirect: &Redirect<'_>,
        followed: usize,
    ) -> Result<bool, SignError> {
        if self.follows_none() || !self.filters.iter().all(|allows| allows(redirect)) {
            return Ok(false);
        }
        let refuse = |message: String| Err(SignError::new(SignErrorKind::Redirect, message));
        if !matches!(redirect.to.scheme(), "http" | "https") {
            return refuse("a redirect leads to a URL that is neither http nor https".to_owned());
        }
        if followed == self.limit.unwrap_or(DEFAULT_LIMIT) {
            return refuse(format!("gave up after {followed} redirects"));
        }
        Ok(true)
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Policy")
            .field("limit", &self.limit)
            .field("filters", &self.filters.len())
            .finish()
    }
}
