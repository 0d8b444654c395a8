use std::error::Error as _;
use std::iter::successors;

use agentsig_core::sign::SignError;
use reqwest_middleware::Error;

/// The [`SignError`] behind a failed request, if that is why it failed. It is found even after
/// other middleware, such as retries, has wrapped it.
///
/// ```
/// use agentsig_core::sign::{SignError, SignErrorKind};
///
/// fn is_forged_response(error: &reqwest_middleware::Error) -> bool {
///     agentsig_reqwest::sign_error(error).map(SignError::kind) == Some(SignErrorKind::Response)
/// }
/// ```
pub fn sign_error(error: &Error) -> Option<&SignError> {
    successors(error.source(), |&error| error.source()).find_map(|error| error.downcast_ref())
}

/// reqwest-middleware's and reqwest-retry's errors are transparent: a walk along the sources skips
/// the error that they wrap. Under a context, ours is a source.
pub(crate) fn wrap(error: SignError) -> Error {
    let message = error.to_string();
    Error::Middleware(anyhow::Error::new(error).context(message))
}

/// reqwest quotes the URL in its errors, and a query may hold a credential.
pub(crate) fn redact(mut error: Error) -> Error {
    if let Some(url) = error.url_mut() {
        crate::redirect::strip_private_parts(url);
        url.set_query(None);
    }
    error
}
