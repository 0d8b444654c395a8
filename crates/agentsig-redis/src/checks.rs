//! What is asked of each server at the start, so that a mistake is named before a request meets it.

use agentsig_core::text::printable;
use futures_util::future::join_all;
use redis::aio::MultiplexedConnection;
use redis::{InfoDict, RedisError};

use crate::error::ConnectError;
use crate::target::Target;

/// In a cluster of two, all of this many keys belong to one node with a chance of 1 in 2^32.
const PROBES: u32 = 32;

/// Stands in for the hash in a key.
pub(crate) fn probe(number: u32) -> [u8; 32] {
    let mut hash = [0; 32];
    hash[28..].copy_from_slice(&number.to_be_bytes());
    // The slot is a CRC, under which numbers in a row would fall in step.
    hash[..4].copy_from_slice(&number.wrapping_mul(0x9e37_79b9).to_be_bytes());
    hash
}

pub(crate) fn nonce_probe(namespace: &str, number: u32) -> String {
    format!("{namespace}:v1:nonce:{}", hex::encode(probe(number)))
}

/// Fails if `node` is set up so that it will not take nonces. Trouble that may pass is a warning.
/// A node of a cluster is tried with `own_key`, and a single server with many.
pub(crate) async fn writable(
    node: &Target,
    connection: &MultiplexedConnection,
    namespace: &str,
    own_key: Option<String>,
) -> Result<(), ConnectError> {
    // `XX` writes nothing, and is refused for the same reasons as a nonce.
    let in_cluster = own_key.is_some();
    let any_keys = || (0..PROBES).map(|number| nonce_probe(namespace, number)).collect();
    let probes = own_key.map_or_else(any_keys, |key| vec![key]).into_iter().map(async |key| {
        let mut command = redis::cmd("SET");
        command.arg(key).arg(1).arg("XX").arg("PX").arg(1).exec_async(&mut connection.clone()).await
    });
    let errors: Vec<_> = join_all(probes).await.into_iter().filter_map(Result::err).collect();
    if let Some(cause) = errors.iter().find_map(|error| mistake(error, namespace, in_cluster)) {
        return Err(ConnectError::Unusable { address: node.address(), cause });
    }
    if let Some(error) = errors.iter().find(|it| !matches!(it.code(), Some("MOVED" | "ASK"))) {
        let (node, error) = (node.address(), error.to_string());
        let (node, error) = (printable(&node), printable(&error));
        tracing::warn!(%node, %error, "this Redis takes no nonces at present");
    }
    Ok(())
}

fn mistake(error: &RedisError, namespace: &str, in_cluster: bool) -> Option<String> {
    Some(match error.code()? {
        "READONLY" if !in_cluster => {
            "it is a read-only replica; give the primary's address, or use sentinels".into()
        }
        "NOPERM" => format!(
            "its user may not SET keys that start with \"{namespace}:\"; give the user `+set \
             ~{namespace}:*`, or set the namespace that it may write to"
        ),
        "MOVED" | "CLUSTERDOWN" if !in_cluster => {
            "it is one node of a cluster; give it as redis_cluster, or to RedisNonceStore::cluster"
                .into()
        }
        "ERR" if error.detail()?.starts_with("unknown command") => {
            "it has no SET command; if it is a sentinel, list it under sentinels".into()
        }
        _ => return None,
    })
}

/// Reads `INFO`, because hosted servers often forbid `CONFIG`, and warns if the server makes room
/// by dropping keys.
pub(crate) async fn memory(node: &Target, connection: &MultiplexedConnection) -> Option<InfoDict> {
    let mut command = redis::cmd("INFO");
    let info = command.arg("memory").query_async::<InfoDict>(&mut connection.clone()).await.ok();
    let field = |name| info.as_ref()?.get::<String>(name);
    match field("maxmemory_policy").as_deref() {
        Some("noeviction") => {}
        // Without a limit, the policy never applies.
        _ if field("maxmemory").as_deref() == Some("0") => {}
        Some(policy) => tracing::warn!(
            node = %printable(&node.address()),
            policy = %printable(policy),
            "when full, this Redis will evict live nonces and so admit replays: \
             set maxmemory-policy to noeviction"
        ),
        None => unreadable(node),
    }
    info
}

pub(crate) fn unreadable(node: &Target) {
    tracing::warn!(
        node = %printable(&node.address()),
        "cannot read this Redis's maxmemory-policy with INFO: make sure that it is noeviction. \
         Without INFO, none of its memory is kept for named agents"
    );
}
