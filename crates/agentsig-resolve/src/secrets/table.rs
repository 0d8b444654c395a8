//! Secrets by key id.

use std::collections::HashMap;

use agentsig_core::keys::Secret;

pub(super) type Table = HashMap<String, Secret>;

/// The positions of two entries that hold the same secret.
pub(super) fn shared_secret<T>(secrets: &[(T, Secret)]) -> Option<(usize, usize)> {
    let mut seen = HashMap::new();
    (0..secrets.len()).find_map(|at| Some((seen.insert(secrets[at].1.sign(b""), at)?, at)))
}
