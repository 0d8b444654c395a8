//! A request on its way from the caller, through the verifier, to the application.

use std::fmt::Display;
use std::future::pending;
use std::pin::pin;

use agentsig_core::internal::{Sender, join_split_cookies};
use agentsig_core::{Failure, Limits, Reason, Verdict, VerifiedAgent, Verifier};
use http::request::Parts;
use http::{Request, StatusCode, Uri, Version};
use http_body::Body as HttpBody;

use crate::body::{Body, Budget, ReadError, within};

/// A request as its sender made it.
pub(super) struct Incoming<B: HttpBody> {
    pub(super) head: Parts,
    body: Body<B>,
    /// The URI that a router had put in place of the sender's.
    routed_uri: Option<Uri>,
}

impl<B: HttpBody<Error: Display + Send> + Send + 'static> Incoming<B> {
    pub(super) fn new(request: Request<B>, limits: &Limits) -> Self {
        let (mut head, body) = request.into_parts();
        head.extensions.remove::<VerifiedAgent>();
        let routed_uri = original_uri(&head).map(|uri| std::mem::replace(&mut head.uri, uri));
        Self { body: Body::of_request(body, &head.headers, limits), head, routed_uri }
    }

    pub(super) async fn verify(&mut self, verifier: &Verifier, budget: &Budget) -> Verdict {
        join_split_cookies(&mut self.head);
        let (Self { head, body, .. }, limits) = (self, verifier.limits());
        let is_empty = body.is_end_stream() || body.size_hint().exact() == Some(0);
        let is_multiplexed = matches!(head.version, Version::HTTP_2 | Version::HTTP_3);
        // Both futures are pinned here, or each callee would hold copies of its own.
        let examination = {
            let meanwhile = pin!(async {
                if !is_multiplexed {
                    return pending().await;
                }
                body.keep_flowing(limits.max_body_bytes, budget.share(Sender::Stranger, limits))
                    .await
            });
            verifier.examine(head, meanwhile).await
        };
        let share = budget.share(examination.sender(), limits);
        let read = pin!(async {
            let read = pin!(body.read(limits.max_body_bytes, Some(share)));
            within(limits.body_timeout, read).await.map_err(failure)
        });
        examination.conclude(is_empty, read).await
    }

    pub(super) fn admit(self, verdict: Verdict) -> Request<Body<B>> {
        let Self { mut head, body, routed_uri } = self;
        if let Some(uri) = routed_uri {
            head.uri = uri;
        }
        if let Some(agent) = verdict.agent() {
            head.extensions.insert(agent.clone());
            verdict.align_headers(&mut head.headers);
        }
        head.extensions.insert(verdict);
        Request::from_parts(head, body)
    }
}

#[cfg(feature = "axum")]
fn original_uri(head: &Parts) -> Option<Uri> {
    head.extensions.get::<axum::extract::OriginalUri>().map(|original| original.0.clone())
}

#[cfg(not(feature = "axum"))]
fn original_uri(_: &Parts) -> Option<Uri> {
    None
}

fn failure(error: ReadError) -> Failure {
    let status = match error {
        ReadError::TooLarge(_) => return Failure::new(Reason::BodyTooLarge, error.to_string()),
        ReadError::TimedOut(_) => StatusCode::REQUEST_TIMEOUT,
        ReadError::NoRoom => StatusCode::SERVICE_UNAVAILABLE,
        ReadError::EmptyFrames | ReadError::Broken(_) => StatusCode::BAD_REQUEST,
    };
    Failure::new(Reason::BodyUnreadable, error.to_string()).with_status(status)
}
