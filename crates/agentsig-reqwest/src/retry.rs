//! Lets retry middleware, which retries on some statuses and on no error of ours, see a failure that
//! may pass.

use std::sync::{Arc, Mutex, PoisonError};

use http::header::RETRY_AFTER;
use http::{Extensions, HeaderValue, StatusCode};
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Middleware, Next, Result};

use crate::sign_error;

/// Marks a response that stands for an error. Middleware may drop extensions, but keeps headers.
const MARK: &str = "agentsig-failure";

/// In a request's extensions: the last error that was shown as a response.
#[derive(Clone, Default)]
struct PendingError(Arc<Mutex<Option<Error>>>);

impl PendingError {
    fn replace(&self, error: Option<Error>) -> Option<Error> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), error)
    }
}

/// A response in place of `error`, if that may pass and [`RestoreError`] is there to turn it back.
pub(crate) fn as_response(error: Error, extensions: &Extensions) -> Result<Response> {
    let cause = sign_error(&error).filter(|it| it.is_transient() && error.is_middleware());
    let Some((cause, pending)) = cause.zip(extensions.get::<PendingError>()) else {
        return Err(error);
    };
    let mut response = http::Response::new("");
    *response.status_mut() = cause.status().unwrap_or(StatusCode::SERVICE_UNAVAILABLE);
    response.headers_mut().insert(MARK, HeaderValue::from_static("transient"));
    response.headers_mut().extend(cause.retry_after().map(|it| (RETRY_AFTER, it.clone())));
    pending.replace(Some(error));
    Ok(response.into())
}

/// Goes outside the user's middleware, so that the caller never gets such a response.
pub(crate) struct RestoreError;

#[async_trait::async_trait]
impl Middleware for RestoreError {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let pending = PendingError::default();
        extensions.insert(pending.clone());
        let result = next.run(request, extensions).await;
        // The caller may use these extensions again, with another client.
        extensions.remove::<PendingError>();
        match (result?, pending.replace(None)) {
            (response, Some(error)) if response.headers().contains_key(MARK) => Err(error),
            (response, _) => Ok(response),
        }
    }
}
