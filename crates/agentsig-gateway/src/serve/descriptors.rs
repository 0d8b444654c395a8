//! Shares out the files that the process may have open. If callers could take them all, no key
//! could be fetched and no upstream reached.

use std::num::NonZeroU32;

use agentsig_config::internal::Listening;

use crate::role::Role;

/// For lookups, Redis, the admin listener and files. Every lookup that the default limits allow
/// at once can have two sockets. One whose name servers are silent takes six for each of them.
const MAX_RESERVE: u64 = 2560;

/// Raises the limit as far as the system lets us, and gives it.
#[cfg(unix)]
pub(crate) fn raise_limit() -> u64 {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current: Some(current), maximum } = getrlimit(Resource::Nofile) else {
        return u64::MAX;
    };
    // macOS refuses more than its own ceiling, even where the hard limit is infinite.
    let wishes = [1 << 20, 10240].map(|wish| maximum.map_or(wish, |maximum| maximum.min(wish)));
    let is_granted = |&wish: &u64| {
        wish > current
            && setrlimit(Resource::Nofile, Rlimit { current: Some(wish), maximum }).is_ok()
    };
    wishes.into_iter().find(is_granted).unwrap_or(current)
}

#[cfg(not(unix))]
pub(crate) fn raise_limit() -> u64 {
    u64::MAX
}

/// Lowers each server's `max_connections` to what `limit` has room for, and gives the number of
/// connections that are left for the upstream.
pub(super) fn share(limit: u64, servers: &mut [(Role, Listening)]) -> usize {
    let room = limit - (limit / 4).min(MAX_RESERVE);
    let callers = |listening: &Listening| u64::from(listening.max_connections.get());
    let need =
        |(role, it): &(Role, Listening)| callers(it) * if *role == Role::Proxy { 2 } else { 1 };
    let needed: u64 = servers.iter().map(need).sum();
    for (role, listening) in servers.iter_mut().filter(|_| needed > room) {
        let fitting = u128::from(callers(listening)) * u128::from(room) / u128::from(needed);
        let fitting =
            u32::try_from(fitting).ok().and_then(NonZeroU32::new).unwrap_or(NonZeroU32::MIN);
        tracing::warn!(
            "[{}] accepts {fitting} connections instead of {}, since only {limit} files may be \
             open; raise the hard limit (ulimit -Hn, LimitNOFILE) to {}",
            role.table(),
            listening.max_connections,
            needed + MAX_RESERVE
        );
        listening.max_connections = fitting;
    }
    let left = room.saturating_sub(servers.iter().map(|(_, it)| callers(it)).sum());
    left.clamp(1, 1 << 24) as usize
}
