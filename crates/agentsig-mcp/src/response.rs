//! What a server's response means to rmcp.

use agentsig_core::text::printable;
use http::StatusCode;
use http::header::{AsHeaderName, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use reqwest::Response;
use rmcp::model::{
    ClientJsonRpcMessage, ClientRequest, ErrorData, JsonRpcMessage, ServerJsonRpcMessage,
};
use rmcp::transport::common::client_side_sse::BoxedSseResponse;
use rmcp::transport::common::http_header::{
    EVENT_STREAM_MIME_TYPE, HEADER_SESSION_ID, JSON_MIME_TYPE,
};
use rmcp::transport::streamable_http_client::{
    AuthRequiredError, HttpStatusError, InsufficientScopeError,
    StreamableHttpPostResponse as Reply, StreamableHttpResponseLimits as Limits,
};

use crate::wire::scope;
use crate::{Error, events};

/// How much of a failure's body is quoted. A refusal's reason fits many times over.
const QUOTED_BYTES: usize = 1024;

/// Reads the response to a `POST` of `sent`.
pub(crate) async fn to_post(
    response: Response,
    sent: &ClientJsonRpcMessage,
    in_session: bool,
    limits: Limits,
) -> Result<Reply, Error> {
    let (status, session) = (response.status(), header(&response, HEADER_SESSION_ID));
    if !status.is_success() {
        return rejection(response, sent, in_session, limits).await;
    }
    if matches!(status, StatusCode::ACCEPTED | StatusCode::NO_CONTENT) {
        return Ok(Reply::Accepted);
    }
    if has_type(&response, EVENT_STREAM_MIME_TYPE) {
        return Ok(Reply::Sse(events::read(response, limits.max_sse_event_size, false), session));
    }
    let reply = match has_type(&response, JSON_MIME_TYPE) {
        true => serde_json::from_slice(&whole(response, limits).await?).map_err(Error::from),
        false => Err(Error::UnexpectedContentType(header(&response, CONTENT_TYPE))),
    };
    match (reply, sent) {
        (Ok(reply), _) => Ok(Reply::Json(addressed(reply, sent), session)),
        (Err(error), JsonRpcMessage::Request(_)) => Err(error),
        // Nothing waits for a reply, and many servers say 200 where they should say 202.
        (Err(_), _) => Ok(Reply::Accepted),
    }
}

/// Reads the response to a `GET` for an event stream.
pub(crate) async fn to_get(
    response: Response,
    in_session: bool,
    is_resumed: bool,
    max_event_bytes: usize,
) -> Result<BoxedSseResponse, Error> {
    if response.status() == StatusCode::METHOD_NOT_ALLOWED {
        Err(Error::ServerDoesNotSupportSse)
    } else if !response.status().is_success() {
        Err(failure(response, in_session).await)
    } else if has_type(&response, EVENT_STREAM_MIME_TYPE) {
        Ok(events::read(response, max_event_bytes, is_resumed))
    } else {
        Err(Error::UnexpectedContentType(header(&response, CONTENT_TYPE)))
    }
}

/// The error for a response that is no success.
pub(crate) async fn failure(mut response: Response, in_session: bool) -> Error {
    match known_failure(&response, in_session) {
        Some(error) => error,
        None => unexpected(response.status(), &prefix(&mut response, QUOTED_BYTES).await),
    }
}

/// A failed `POST`, whose body may still be the JSON-RPC error that the caller waits for.
async fn rejection(
    mut response: Response,
    sent: &ClientJsonRpcMessage,
    in_session: bool,
    limits: Limits,
) -> Result<Reply, Error> {
    let (status, session) = (response.status(), header(&response, HEADER_SESSION_ID));
    let is_refusal = matches!(status.as_u16(), 401 | 403 | 429);
    let may_be_reply = has_type(&response, JSON_MIME_TYPE) && !is_refusal;
    let known = match known_failure(&response, in_session) {
        Some(error) if !(may_be_reply && status.is_server_error()) => return Err(error),
        known => known,
    };
    let quoted = limits.max_error_response_size.min(QUOTED_BYTES);
    let body = match may_be_reply {
        true => whole(response, limits).await?,
        false => prefix(&mut response, quoted).await,
    };
    let reply = match may_be_reply.then(|| serde_json::from_slice(&body)) {
        Some(Ok(ServerJsonRpcMessage::Error(reply))) => Some(reply),
        _ => None,
    };
    let error = known.unwrap_or_else(|| unexpected(status, &body[..body.len().min(quoted)]));

    // An older server rejects discovery in any way it likes. rmcp falls back to the older
    // handshake only if that arrives as an error with the request's id.
    if let JsonRpcMessage::Request(request) = sent
        && matches!(request.request, ClientRequest::DiscoverRequest(_))
        && status.is_client_error()
        && !(is_refusal || in_session)
    {
        let plain = || ErrorData::invalid_request(error.to_string(), None);
        let data = reply.map_or_else(plain, |reply| reply.error);
        return Ok(Reply::Json(ServerJsonRpcMessage::error(data, Some(request.id.clone())), None));
    }
    reply
        .map(|reply| Reply::Json(addressed(JsonRpcMessage::Error(reply), sent), session))
        .ok_or(error)
}

/// Gives an error that has no id that of its request. rmcp would drop it, and wait for ever.
fn addressed(mut reply: ServerJsonRpcMessage, sent: &ClientJsonRpcMessage) -> ServerJsonRpcMessage {
    if let (JsonRpcMessage::Error(error), JsonRpcMessage::Request(request)) = (&mut reply, sent) {
        error.id.get_or_insert_with(|| request.id.clone());
    }
    reply
}

/// The failures that rmcp acts on: by a new session, by OAuth, or by waiting.
fn known_failure(response: &Response, in_session: bool) -> Option<Error> {
    let wait = header(response, RETRY_AFTER);
    Some(match (response.status().as_u16(), header(response, WWW_AUTHENTICATE)) {
        (404, _) if in_session => Error::SessionExpired,
        (401, Some(challenge)) => Error::AuthRequired(AuthRequiredError::new(challenge)),
        (403, Some(challenge)) => {
            let scope = scope(&challenge).map(str::to_owned);
            Error::InsufficientScope(InsufficientScopeError::new(challenge, scope))
        }
        // Without Retry-After, a 429 is the refusal of a replay, whose body says so.
        (429, _) if wait.is_none() && has_type(response, "application/problem+json") => {
            return None;
        }
        (status @ (429 | 500..), _) => HttpStatusError::new(status, wait).into(),
        _ => return None,
    })
}

fn unexpected(status: StatusCode, body: &[u8]) -> Error {
    let body = String::from_utf8_lossy(body);
    Error::UnexpectedServerResponse(format!("HTTP {status}: {}", printable(&body)).into())
}

async fn whole(mut response: Response, limits: Limits) -> Result<Vec<u8>, Error> {
    let (mut body, max_size) = (Vec::new(), limits.max_json_response_size);
    let broken = |error: reqwest::Error| Error::Client(error.without_url().into());
    while let Some(chunk) = response.chunk().await.map_err(broken)? {
        if chunk.len() > max_size - body.len() {
            return Err(Error::ResponseBodyTooLarge { max_size });
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// As much of the first `max_bytes` of the body as arrives.
async fn prefix(response: &mut Response, max_bytes: usize) -> Vec<u8> {
    let mut body = Vec::new();
    while body.len() < max_bytes
        && let Ok(Some(chunk)) = response.chunk().await
    {
        body.extend_from_slice(&chunk[..chunk.len().min(max_bytes - body.len())]);
    }
    body
}

fn header(response: &Response, name: impl AsHeaderName) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.to_owned())
}

fn has_type(response: &Response, media_type: &str) -> bool {
    let value = header(response, CONTENT_TYPE).unwrap_or_default();
    value.split(';').next().is_some_and(|it| it.trim().eq_ignore_ascii_case(media_type))
}
