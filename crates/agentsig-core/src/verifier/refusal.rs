//! The one mapping from a verdict to the response that refuses it.

use bytes::Bytes;
use http::header::{CACHE_CONTROL, RETRY_AFTER};
use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::Verifier;
use crate::scheme::Refusal;
use crate::verdict::VerdictExt;
use crate::{Failure, Outcome, Reason, Verdict};

/// The operator's own words for the refusal of a caller who is unsigned, not allowed or disallowed by robots.txt.
#[derive(Debug)]
pub struct Wording {
    /// In place of the scheme's status.
    pub status: Option<StatusCode>,
    /// In place of the scheme's body.
    pub body: Option<Bytes>,
    /// In place of the scheme's headers of these names.
    pub headers: HeaderMap,
}

impl Verifier {
    pub(crate) fn refuse(&self, verdict: &Verdict) -> Response<Bytes> {
        let (schemes, now, facts) = (&self.0.schemes, self.now(), &verdict.facts);
        let deciding = verdict.deciding();
        let index = deciding.map(|signature| signature.scheme_index).or(facts.demanded_by);
        let scheme = schemes.get(index.or(facts.addressed).unwrap_or(0));
        let unwanted = verdict.agent().map(|_| {
            let mut failure = Failure::new(Reason::NotAllowed, "the route is for another agent");
            failure.code = scheme.and_then(|it| it.code(Reason::NotAllowed));
            failure
        });
        // What is only reported is not the reason.
        let failure = verdict.failure().filter(|_| deciding.is_some() || verdict.is_final());
        let failure = unwanted.as_ref().or(failure);
        let wording = verdict.rule.as_ref().and_then(|rule| rule.wording.as_deref());
        let wording = wording.filter(|_| {
            matches!(
                failure.map(Failure::reason),
                None | Some(Reason::NotAllowed | Reason::DisallowedByRobots)
            )
        });
        let status = wording.and_then(|it| it.status).or(failure.and_then(shared_status));

        let refusal = Refusal { failure, status, now };
        let mut response = match scheme {
            Some(scheme) => scheme.refuse(&refusal),
            None => refusal.problem(StatusCode::FORBIDDEN),
        };
        if deciding.is_none() && failure.is_none() {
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
        if let Some(Wording { body, headers, .. }) = wording {
            response.headers_mut().extend(headers.clone());
            if let Some(body) = body {
                *response.body_mut() = body.clone();
            }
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
}

fn shared_status(failure: &Failure) -> Option<StatusCode> {
    failure.status.or(match failure.reason() {
        Reason::BodyTooLarge => Some(StatusCode::PAYLOAD_TOO_LARGE),
        Reason::BodyUnreadable => Some(StatusCode::REQUEST_TIMEOUT),
        Reason::Impostor | Reason::DisallowedByRobots => Some(StatusCode::FORBIDDEN),
        Reason::RateLimited => Some(StatusCode::TOO_MANY_REQUESTS),
        Reason::KeyUnavailable
        | Reason::NonceStoreUnavailable
        | Reason::DecisionUnavailable
        | Reason::LookupUnavailable => Some(StatusCode::SERVICE_UNAVAILABLE),
        _ => None,
    })
}
