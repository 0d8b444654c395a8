//! How long the request that is being verified has waited for lookups.

use std::cell::Cell;
use std::time::Duration;

// Not an argument, so that it passes through users' own schemes and their wrappers of a resolver.
thread_local!(static WAITED: Cell<Duration> = const { Cell::new(Duration::ZERO) });

/// How long the request that is being verified has already waited for lookups, or zero outside a
/// verification. A resolver takes this off its timeout, so that all lookups of one request share
/// one deadline.
pub fn time_waited() -> Duration {
    WAITED.get()
}

/// Runs one poll of a request's lookups.
pub(crate) fn having_waited<T>(waited: Duration, poll: impl FnOnce() -> T) -> T {
    struct Restore(Duration);
    impl Drop for Restore {
        fn drop(&mut self) {
            WAITED.set(self.0);
        }
    }
    let _restore = Restore(WAITED.replace(waited));
    poll()
}
