//! The start-up check for servers that make room by dropping keys.

use agentsig_core::text::printable;
use redis::InfoDict;

use crate::target::Target;

/// Reads `INFO`, because hosted servers often forbid `CONFIG`.
pub(crate) async fn check(node: &Target) {
    let info = node.ask::<InfoDict>(redis::cmd("INFO").arg("memory")).await.ok();
    let field = |name| info.as_ref()?.get::<String>(name);
    let node = node.address();
    match field("maxmemory_policy").as_deref() {
        Some("noeviction") => {}
        // Without a limit, the policy never applies.
        _ if field("maxmemory").as_deref() == Some("0") => {}
        Some(policy) => tracing::warn!(
            node = %printable(&node),
            policy = %printable(policy),
            "when full, this Redis will evict live nonces and so admit replays: \
             set maxmemory-policy to noeviction"
        ),
        None => tracing::warn!(
            node = %printable(&node),
            "cannot read this Redis's maxmemory-policy with INFO: make sure that it is noeviction"
        ),
    }
}
