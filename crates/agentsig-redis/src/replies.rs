//! What a cluster says of its slots, and a sentinel of its primary.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use redis::{ParsingError, Value, from_redis_value, from_redis_value_ref};

/// A host and a port. An empty host stands for that of the server that was asked.
pub(crate) type Node = (String, u16);

pub(crate) struct Range {
    pub(crate) slots: RangeInclusive<u16>,
    pub(crate) primary: Node,
    pub(crate) replicas: Vec<Node>,
}

/// The reply to `CLUSTER SLOTS`, unless it is empty. A row is its first slot, its last, its primary
/// and its replicas.
pub(crate) fn ranges(rows: &[Vec<Value>]) -> Option<Vec<Range>> {
    let number = |value| from_redis_value_ref::<u16>(value).ok();
    let node = |value| match Value::as_sequence(value)? {
        [host, port, ..] => {
            let host: Option<String> = from_redis_value_ref(host).ok()?;
            Some((host.unwrap_or_default(), number(port)?))
        }
        _ => None,
    };
    let mut ranges = Vec::new();
    for row in rows {
        let [first, last, primary, replicas @ ..] = &row[..] else { return None };
        ranges.push(Range {
            slots: number(first)?..=number(last)?,
            primary: node(primary)?,
            replicas: replicas.iter().filter_map(node).collect(),
        });
    }
    (!ranges.is_empty()).then_some(ranges)
}

/// The address in `MOVED` or `ASK`.
pub(crate) fn redirect(address: &str) -> Option<(&str, u16)> {
    let (host, port) = address.rsplit_once(':')?;
    Some((host, port.parse().ok()?))
}

/// The epoch in the reply to `SENTINEL MASTER`, or 0.
pub(crate) fn epoch(reply: Value) -> Result<u64, ParsingError> {
    let state: HashMap<String, String> = from_redis_value(reply)?;
    Ok(state.get("config-epoch").and_then(|it| it.parse().ok()).unwrap_or(0))
}

/// The reply to `SENTINEL GET-MASTER-ADDR-BY-NAME`.
pub(crate) fn primary(reply: Value) -> Result<Option<Node>, ParsingError> {
    from_redis_value(reply)
}
