//! The start-up check for servers that make room by dropping keys.

use agentsig_core::text::printable;

use crate::connection::{Connection, Target};

/// Reads `INFO`, because hosted servers often forbid `CONFIG`.
pub(crate) async fn check(connection: &Connection, target: &Target) {
    let nodes = match connection.memory_info().await {
        Ok(nodes) => nodes,
        Err(error) => return warn_unknown(&target.address, &error.to_string()),
    };
    for (node, info) in &nodes {
        let node = node.as_ref().unwrap_or(&target.address);
        match info.get::<String>("maxmemory_policy").as_deref() {
            Some("noeviction") => {}
            // Without a limit, the policy never applies.
            _ if info.get::<u64>("maxmemory") == Some(0) => {}
            Some(policy) => tracing::warn!(
                node = %printable(node),
                policy = %printable(policy),
                "when full, this Redis will evict live nonces and so admit replays: \
                 set maxmemory-policy to noeviction"
            ),
            None => warn_unknown(node, "INFO does not give it"),
        }
    }
}

fn warn_unknown(node: &str, cause: &str) {
    tracing::warn!(
        node = %printable(node),
        cause = %printable(cause),
        "cannot read this Redis's maxmemory-policy: make sure that it is noeviction"
    );
}
