//! Allocations and heap, as the allocator counts them on this thread.

use agentsig::nonce::{Freshness, MemoryNonceStore, Nonce};
use agentsig::{NonceStore, UnixTime};
use allocation_counter::measure;
use futures_util::FutureExt;
use http::Extensions;

use crate::cases::{Cases, unsigned};
use crate::layer::make_room;

/// The allocations for an unsigned request, and those for putting a verdict in its extensions.
pub(crate) fn unsigned_allocations(cases: &Cases) -> [u64; 2] {
    let request = unsigned();
    let verdict = cases.verifier.verify_unsigned(&request.0.clone().into_parts().0);
    let verdict = verdict.expect("the request is unsigned");
    make_room(1);
    let layer = measure(|| cases.server.serve([request]));
    let extension = measure(|| _ = std::hint::black_box(Extensions::new()).insert(verdict));
    [layer.count_total, extension.count_total]
}

/// The most heap that a memory store takes on its way to `count` nonces, in bytes for each.
pub(crate) fn bytes_per_nonce(count: usize) -> f64 {
    let [now, expires] = [1_800_000_000, 1_800_000_330].map(UnixTime::from_secs);
    let heap = measure(|| {
        let store = MemoryNonceStore::new();
        for value in (0..count).map(|number| number.to_string()) {
            let nonce = Nonce::new("https://bot.example", &value, now, expires);
            assert!(matches!(store.record(&nonce).now_or_never(), Some(Ok(Freshness::New))));
        }
        assert_eq!(store.len(), count);
    });
    heap.bytes_max as f64 / count as f64
}
