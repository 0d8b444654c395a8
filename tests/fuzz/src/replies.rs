//! What Redis says of its cluster and its primary, and what an MCP server streams.

#[path = "../../../crates/agentsig-mcp/src/wire.rs"]
mod mcp;
#[path = "../../../crates/agentsig-redis/src/replies.rs"]
mod redis_replies;

use redis::Value;
use serde_json::Value as Json;

use crate::seeds;

/// A reply of Redis is written as JSON, since the redis crate reads the bytes on the wire.
pub(crate) fn check(input: &[u8]) {
    if let Ok(json) = serde_json::from_slice(input) {
        slots(&json);
        sentinel(&json);
    }
    let text = String::from_utf8_lossy(input);
    if let Some((host, port)) = redis_replies::redirect(&text) {
        assert!(text.starts_with(host) && text[host.len() + 1..].parse() == Ok(port));
    }
    events(input);
    if let Some(scope) = mcp::scope(&text) {
        let spelt = ["=", "=\""].map(|start| [start, scope].concat());
        assert!(spelt.iter().any(|it| text.contains(it)), "{scope}");
    }
}

fn reply(json: &Json) -> Value {
    let text = |text: &str| Value::BulkString(text.into());
    match json {
        Json::Null => Value::Nil,
        Json::Bool(_) => Value::Okay,
        Json::Number(number) => number.as_i64().map_or(Value::Nil, Value::Int),
        Json::String(it) => text(it),
        Json::Array(all) => Value::Array(all.iter().map(reply).collect()),
        Json::Object(all) => Value::Map(all.iter().map(|it| (text(it.0), reply(it.1))).collect()),
    }
}

/// No number is cut to fit, which would send a nonce to another node than was named.
fn assert_is(said: &Json, read: impl Into<u64>) {
    let number = said.as_u64().or_else(|| said.as_str()?.parse().ok());
    assert_eq!(number, Some(read.into()), "{said}");
}

fn slots(json: &Json) {
    let Some(said) = json.as_array() else { return };
    let rows = said.iter().map(|row| Some(row.as_array()?.iter().map(reply).collect()));
    let Some(rows) = rows.collect::<Option<Vec<_>>>() else { return };
    let Some(ranges) = redis_replies::ranges(&rows) else { return };
    assert!(!ranges.is_empty() && ranges.len() == said.len());
    for (range, said) in ranges.iter().zip(said) {
        assert_is(&said[0], *range.slots.start());
        assert_is(&said[1], *range.slots.end());
        assert_is(&said[2][1], range.primary.1);
        assert!(said[2][0].as_str().is_none_or(|host| host == range.primary.0));
        assert!(range.replicas.len() <= said.as_array().unwrap().len() - 3);
    }
}

fn sentinel(json: &Json) {
    if let Ok(Some((host, port))) = redis_replies::primary(reply(json))
        && json.is_array()
    {
        assert!(json[0].as_str().is_none_or(|said| said == host));
        assert_is(&json[1], port);
    }
    if let Ok(epoch @ 1..) = redis_replies::epoch(reply(json)) {
        let json = json.to_string();
        assert!(json.contains("\"config-epoch\"") && json.contains(&epoch.to_string()));
    }
}

/// Where the chunks end changes nothing, and no line escapes the count.
fn events(stream: &[u8]) {
    let whole = mcp::Meter::default().longest_event(stream);
    let mut meter = mcp::Meter::default();
    let chunked = stream.chunks(3).map(|chunk| meter.longest_event(chunk)).max();
    assert_eq!(chunked.unwrap_or(0), whole);
    assert!(stream.split(|byte| b"\r\n".contains(byte)).all(|line| line.len() <= whole));
}

pub(crate) fn reply_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        r#"[[0,8191,["127.0.0.1",7000,"id",[]],["::1",7002]],[8192,"16383",[null,7001],7]]"#,
        r#"["127.0.0.1","6379"]"#,
        r#"["name","mymaster","config-epoch","12"]"#,
        r#"{"config-epoch":3}"#,
        "[::1]:7000",
        "data: a\r\ndata: b\r\n\r\nid: 1\n\n",
        r#"Bearer error="insufficient_scope", Scope="files:read""#,
    ])
}
