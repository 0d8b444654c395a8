//! [`VerifiedAgent`], [`Crawler`] and [`Verdict`] as axum extractors.

use axum_core::extract::{FromRequestParts, OptionalFromRequestParts};
use axum_core::response::{IntoResponse, Response};
use http::StatusCode;
use http::request::Parts;

use crate::{Crawler, Verdict, VerifiedAgent};

/// Without an agent, the request gets the refusal that [`Mode::Require`](crate::Mode::Require)
/// would have given.
impl<S: Sync> FromRequestParts<S> for VerifiedAgent {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        match (parts.extensions.get::<Self>(), parts.extensions.get::<Verdict>()) {
            (Some(agent), _) => Ok(agent.clone()),
            (None, Some(verdict)) => Err(verdict.refusal().map(Into::into)),
            (None, None) => Err(missing_layer()),
        }
    }
}

/// Without the layer this is a 500, so that a missing layer does not pass for anonymous traffic.
impl<S: Sync> OptionalFromRequestParts<S> for VerifiedAgent {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Response> {
        match (parts.extensions.get::<Self>(), parts.extensions.get::<Verdict>()) {
            (None, None) => Err(missing_layer()),
            (agent, _) => Ok(agent.cloned()),
        }
    }
}

/// Without a verified crawler, the request is refused.
impl<S: Sync> FromRequestParts<S> for Crawler {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        let verdict = parts.extensions.get::<Verdict>().ok_or_else(missing_layer)?;
        verdict.crawler().cloned().ok_or_else(|| verdict.refusal().map(Into::into))
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for Crawler {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Response> {
        Ok(parts.extensions.get::<Verdict>().ok_or_else(missing_layer)?.crawler().cloned())
    }
}

impl<S: Sync> FromRequestParts<S> for Verdict {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        parts.extensions.get().cloned().ok_or_else(missing_layer)
    }
}

fn missing_layer() -> Response {
    const MESSAGE: &str = "this route is not wrapped in agentsig's VerifyLayer";
    tracing::error!("{MESSAGE}");
    (StatusCode::INTERNAL_SERVER_ERROR, MESSAGE).into_response()
}
