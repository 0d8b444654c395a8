//! Why a request went no further, as the agent and its operator are told.

use std::fmt::Display;

use agentsig::BoxError;
use agentsig::sign::{SignError, SignErrorKind};
use agentsig::text::printable;
use agentsig_config::internal::describe;
use anyhow::anyhow;
use http::{HeaderValue, Response, StatusCode};
use tracing::Event;

use crate::reply::{self, Body};
use crate::{log, tls};

/// A response of the proxy's own. `Proxy-Status` tells it from a site's.
pub(super) fn refusal(status: StatusCode, why: impl Display) -> Response<Body> {
    let text = format!("agentsig run: {}\n", printable(&why.to_string()));
    let mut response = reply::text(status, "text/plain; charset=utf-8", text);
    response.headers_mut().insert("proxy-status", HeaderValue::from_static("agentsig"));
    response
}

/// Most clients hide the body of a failure, so the cause goes to stderr too.
pub(super) fn reported(
    status: StatusCode,
    host: impl Display,
    why: impl Display,
) -> Response<Body> {
    warn(&host, &why);
    refusal(status, format_args!("{host}: {why}"))
}

/// Names the host alone, since a path or a query may hold a secret.
pub(super) fn warn(host: impl Display, text: impl Display) {
    log::message(format_args!("agentsig run: {host}: {text}"));
}

/// The answer to a request that could not be signed or sent, or whose response failed its check.
pub(super) fn of_error(host: impl Display, error: BoxError) -> Response<Body> {
    let status = match error.downcast_ref().map(SignError::kind) {
        Some(SignErrorKind::Request | SignErrorKind::Destination) => StatusCode::BAD_REQUEST,
        Some(SignErrorKind::Key) => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_GATEWAY,
    };
    let error = anyhow!(error);
    let cause = describe(&error);
    match tls::advice(&error) {
        Some(advice) => {
            reported(status, host, format_args!("{cause}: the server's {advice} as --extra-ca"))
        }
        None => reported(status, host, cause),
    }
}

/// hyper answers a request that it cannot parse by itself, and gives no reason.
pub(super) fn unparsed(error: &hyper::Error) {
    if error.is_parse() {
        warn_unparsed(error);
    }
}

fn warn_unparsed(cause: impl Display) {
    log::message(format_args!(
        "agentsig run: a request was refused unread ({cause}); a URL must percent-encode \
         \", <, >, spaces and bytes that are not UTF-8"
    ));
}

/// Starts the log, which does the same for HTTP/2. There such a stream is reset, and only h2's own log
/// tells of it.
pub fn start_log() -> log::FlushOnDrop {
    let report = |event: &Event<'_>| {
        // It quotes the target, so it is not shown.
        if format!("{event:?}").contains("malformed path") {
            warn_unparsed("invalid URI");
        }
    };
    log::start_overhearing(false, Some(log::Overhear("h2::server", report)))
}
