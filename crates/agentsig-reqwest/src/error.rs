use std::error::Error as StdError;
use std::iter::successors;
use std::{fmt, io};

use agentsig_core::sign::SignError;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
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
    let mut causes = successors(error.source(), |&error| error.source());
    causes.find_map(|cause| cause.downcast_ref().or(cause.downcast_ref().map(|Stopped(it)| it)))
}

pub(crate) fn wrap(error: SignError) -> Error {
    Error::Middleware(anyhow::Error::new(Stopped(error.clone())).context(error))
}

/// reqwest-middleware's and reqwest-retry's errors are transparent: a walk along the sources skips
/// the error that they wrap. So ours is also its own source, under other words.
#[derive(Debug)]
struct Stopped(SignError);

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("stopped by SignMiddleware")
    }
}

impl StdError for Stopped {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.0.source()
    }
}

/// `error` as one of reqwest's own, for which `is_timeout` holds. Only a body can make those.
pub(crate) async fn timed_out(error: SignError) -> Error {
    let error = error.with_source(io::Error::from(io::ErrorKind::TimedOut)).with_transient(true);
    let failing = Empty::<Bytes>::new().map_err(|never| match never {});
    let mut body =
        reqwest::Body::wrap(
            failing.with_trailers(std::future::ready(Some(Err::<_, SignError>(error)))),
        );
    body.frame().await.and_then(Result::err).expect("the body fails at once").into()
}

/// reqwest quotes the URL in its errors, and a query may hold a credential.
pub(crate) fn redact(mut error: Error) -> Error {
    if let Some(url) = error.url_mut() {
        crate::redirect::strip_private_parts(url);
        url.set_query(None);
    }
    error
}
