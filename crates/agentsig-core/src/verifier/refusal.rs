//! The one mapping from a verdict to the response that refuses it.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::Verifier;
use crate::scheme::Refusal;
use crate::{Failure, Outcome, Reason, Verdict};

impl Verifier {
    pub(crate) fn refuse(&self, verdict: &Verdict) -> Response<Bytes> {
        let (schemes, now) = (&self.0.schemes, self.now());
        let deciding = verdict.deciding();
        let index = deciding.map(|signature| signature.scheme_index).or(verdict.demanded_by);
        let scheme = &schemes[index.or(verdict.addressed).unwrap_or(0)];
        let unwanted = verdict.agent().map(|_| {
            let mut failure = Failure::new(Reason::NotAllowed, "the route is for another agent");
            failure.code = scheme.code(Reason::NotAllowed);
            failure
        });
        let failure = unwanted.as_ref().or(verdict.failure());
        let status = failure.and_then(shared_status);

        let refusal = Refusal { failure, status, now };
        let mut response = scheme.refuse(&refusal);
        if deciding.is_none() {
            schemes.iter().for_each(|scheme| scheme.challenge(&refusal, response.headers_mut()));
        }
        if let Some(status) = status {
            *response.status_mut() = status;
        }
        if let Some(secs) = failure.and_then(|failure| failure.retry_after) {
            // Signing again would not help, and a client must not take this for a challenge.
            response.headers_mut().remove("accept-signature");
            response.headers_mut().insert(RETRY_AFTER, secs.into());
        } else if status == Some(StatusCode::SERVICE_UNAVAILABLE) {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from_static("5"));
        }
        if let Some(map) = &self.0.map_refusal {
            response = map(verdict, response);
        }
        let reason = refusal.reason().map_or(Outcome::Unsigned.as_str(), Reason::as_str);
        verdict.call.fit(&mut response, reason);
        response.headers_mut().entry(CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
        response.extensions_mut().insert(verdict.clone());
        response
    }

    /// Adds every scheme's invitation to sign to a response's headers.
    #[doc(hidden)]
    pub fn invite(&self, headers: &mut HeaderMap) {
        self.0.schemes.iter().for_each(|scheme| scheme.invite(headers));
    }

    pub(crate) fn code(&self, scheme: usize, reason: Reason) -> Option<&'static str> {
        self.0.schemes[scheme].code(reason)
    }
}

fn shared_status(failure: &Failure) -> Option<StatusCode> {
    failure.status.or(match failure.reason() {
        Reason::BodyTooLarge => Some(StatusCode::PAYLOAD_TOO_LARGE),
        Reason::BodyUnreadable => Some(StatusCode::REQUEST_TIMEOUT),
        Reason::RateLimited => Some(StatusCode::TOO_MANY_REQUESTS),
        Reason::KeyUnavailable | Reason::NonceStoreUnavailable => {
            Some(StatusCode::SERVICE_UNAVAILABLE)
        }
        _ => None,
    })
}
