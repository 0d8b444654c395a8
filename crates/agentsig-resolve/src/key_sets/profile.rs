//! The keys in a JSON document about an agent, such as a UCP profile.

use agentsig_core::keys::KeySet;
use agentsig_core::text;
use serde_json::{Value, json};

pub(crate) fn keys(body: &[u8], max_keys: usize) -> Result<KeySet, String> {
    let text = text::decode(body).map_err(|error| error.to_string())?;
    // serde's own message can quote the body.
    let profile: Value = serde_json::from_str(&text).map_err(|error| {
        format!("it is not JSON (line {}, column {})", error.line(), error.column())
    })?;
    match ["keys", "signing_keys"].iter().map(|name| &profile[name]).find(|it| !it.is_null()) {
        Some(keys @ Value::Array(_)) => {
            KeySet::from_directory(json!({ "keys": keys }).to_string().as_bytes(), max_keys)
                .map_err(|error| error.to_string())
        }
        Some(_) => Err("its keys are not a list".into()),
        // An answer and not a failure, or an agent could not revoke its last key by dropping the list.
        None if profile["ucp"].is_object() => Ok(KeySet::default()),
        None => Err("it has none of \"ucp\", \"keys\" and \"signing_keys\"".into()),
    }
}
