//! A refusal as the JSON-RPC error that answers a call over MCP.

use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_LENGTH, RETRY_AFTER, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, Response};
use serde_json::{Value, json};

use crate::request::UnseenBody;
use crate::{Reason, Verdict};

/// The largest call that is parsed to be refused.
const MAX_CALL_BYTES: usize = 64 << 10;

/// In the extensions of a scheme's refusal whose body is a JSON object: its code in JSON-RPC.
#[derive(Clone, Copy, Debug)]
pub struct JsonRpcCode(pub i32);

/// Whether `refusal` should answer a call, whose id is in a body that is worth reading for it.
pub fn needs_call_id(request: &Parts, refusal: &Response<Bytes>) -> bool {
    if refusal.extensions().get::<JsonRpcCode>().is_none() || request.method != Method::POST {
        return false;
    }
    let text = |name| request.headers.get(name).and_then(|it| it.to_str().ok());
    // MCP has every client accept this, and a REST client has no cause to.
    let is_mcp = text(ACCEPT).is_some_and(|it| it.contains("text/event-stream"));
    let is_small = text(CONTENT_LENGTH)
        .is_none_or(|it| it.parse().is_ok_and(|it: usize| it <= MAX_CALL_BYTES));
    let reason = refusal.extensions().get().and_then(Verdict::reason);
    is_mcp
        && is_small
        && !request.headers.contains_key(TRANSFER_ENCODING)
        && request.extensions.get::<UnseenBody>().is_none()
        && !matches!(reason, Some(Reason::BodyUnreadable | Reason::BodyTooLarge))
}

/// Makes `refusal` the answer to the call in `body`. Without an id it stays as it is, since rmcp
/// drops such an error and waits for ever.
pub fn answer_call(body: &[Bytes], refusal: &mut Response<Bytes>) {
    let answer = || {
        let &JsonRpcCode(code) = refusal.extensions().get()?;
        let is_small = body.iter().map(Bytes::len).sum::<usize>() <= MAX_CALL_BYTES;
        let call: Value = serde_json::from_slice(&is_small.then(|| body.concat())?).ok()?;
        let id = Some(&call["id"]).filter(|id| id.is_number() || id.is_string())?;
        // The operator may have put other words in the scheme's place.
        let mut data: Value = serde_json::from_slice(refusal.body()).ok()?;
        let message = data["content"].as_str()?.to_owned();
        let wait = refusal.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok());
        if let Some(secs) = wait.and_then(|it| it.parse::<u64>().ok()) {
            data["retry_after"] = secs.into();
        }
        let error = json!({ "code": code, "message": message, "data": data });
        Some(json!({ "jsonrpc": "2.0", "id": id, "error": error }))
    };
    if let Some(answer) = answer() {
        *refusal.body_mut() = answer.to_string().into();
    }
}
