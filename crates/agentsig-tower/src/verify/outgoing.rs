//! Signs the response, where a scheme wants that.

use std::fmt::Display;
use std::pin::pin;

use agentsig_core::internal::{Sender, VerdictExt};
use agentsig_core::resolve::Standing;
use agentsig_core::{Limits, Verdict};
use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::response::Parts;
use http_body::Body as HttpBody;

use crate::body::{Body, Budget, Share, within};

pub(super) async fn sign<B: HttpBody<Error: Display>>(
    head: &mut Parts,
    body: &mut Body<B>,
    is_head: bool,
    verdict: &Verdict,
    budget: &Budget,
) {
    let limits = verdict.verifier().limits();
    let is_named = verdict.agents().any(|agent| agent.standing() == Standing::Named);
    let share = budget.share(if is_named { Sender::Named } else { Sender::Stranger }, limits);
    let signed = match body_as_sent(is_head, head, body, limits, share).await {
        Ok(sent) => {
            let signed = verdict.sign_response(head.status, &mut head.headers, sent).await;
            signed.map_err(|error| error.to_string())
        }
        Err(cause) => Err(cause),
    };
    if let Err(cause) = signed {
        tracing::warn!(cause, "the response goes out unsigned");
    }
}

/// The response body that the client will see, or why it cannot be had.
async fn body_as_sent<'b, B: HttpBody<Error: Display>>(
    is_head: bool,
    response: &mut Parts,
    body: &'b mut Body<B>,
    limits: &Limits,
    share: Share<'_>,
) -> Result<&'b [Bytes], String> {
    if is_head || matches!(response.status.as_u16(), 100..200 | 204 | 304) {
        if is_head && let Some(length @ 1..) = body.size_hint().exact() {
            response.headers.entry(CONTENT_LENGTH).or_insert(length.into());
        }
        // Such a response has no body, but over HTTP/2 hyper would send one that it was given.
        *body = Body::default();
        return Ok(&[]);
    }
    if is_event_stream(&response.headers) {
        return Err("the body is an event stream".to_owned());
    }
    let read = pin!(body.read(limits.max_body_bytes, Some(share)));
    within(limits.response_timeout, read).await.map_err(|error| error.to_string())
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    let media_type = headers.get(CONTENT_TYPE).and_then(|it| it.to_str().ok()?.split(';').next());
    media_type.is_some_and(|it| it.trim().eq_ignore_ascii_case("text/event-stream"))
}
