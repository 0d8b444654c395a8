//! Who may buffer how much.
//!
//! Strangers leave a reserve for named agents. Where a signature cannot be checked without the body,
//! anyone can claim a name and reach that reserve, so such a buffer gives way to later ones. To keep a
//! named agent out, an impostor must then send the whole reserve while that agent's body arrives.
//! A signature that holds may still be a replay, since the nonce is checked after the body, so its
//! buffer gives way too, once no unproven one is left.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use agentsig_core::Limits;
use agentsig_core::internal::Sender;
use tokio::sync::Notify;

/// The bytes that buffers have taken. Clones share them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Budget(Arc<Accounts>);

#[derive(Debug, Default)]
struct Accounts {
    used: AtomicUsize,
    /// The buffers that are being filled in a named agent's name, in the order that they give way.
    queue: Mutex<BTreeMap<(Sender, u64), Arc<Evictable>>>,
    entries_made: AtomicU64,
}

#[derive(Debug, Default)]
pub(super) struct Evictable {
    pub(super) bytes: AtomicUsize,
    pub(super) evicted: Notify,
    is_evicted: AtomicBool,
}

/// The part of a [`Budget`] that one kind of sender may use.
#[derive(Clone, Copy)]
pub(crate) struct Share<'b> {
    pub(super) budget: &'b Budget,
    pub(super) sender: Sender,
    /// It may take bytes for as long as all buffers together stay within this.
    pub(super) ceiling: usize,
}

impl Budget {
    pub(crate) fn share(&self, sender: Sender, limits: &Limits) -> Share<'_> {
        let (all, one) = (limits.max_buffered_bytes, limits.max_body_bytes);
        // A quarter, or one body if that is more, but strangers keep room for one body too.
        let reserve = if all / 2 >= one { one.max(all / 4) } else { 0 };
        Share {
            budget: self,
            sender,
            ceiling: if sender == Sender::Stranger { all - reserve } else { all },
        }
    }

    pub(super) fn lease(&self) -> Lease {
        Lease { budget: self.clone(), bytes: 0 }
    }

    pub(super) fn enqueue(&self, sender: Sender) -> QueueEntry<'_> {
        let (number, buffer) =
            (self.0.entries_made.fetch_add(1, Relaxed), Arc::<Evictable>::default());
        self.queue().insert((sender, number), buffer.clone());
        QueueEntry { budget: self, sender, number, buffer }
    }

    /// Tells the oldest buffers ahead of `entry` to give up `bytes`, and says whether there are any.
    pub(super) fn evict(&self, bytes: usize, entry: &QueueEntry<'_>) -> bool {
        let mut freed = 0;
        let queue = self.queue();
        let is_ahead =
            |&(&(sender, number), _): &(&_, _)| number < entry.number || sender < entry.sender;
        for (_, buffer) in queue.iter().filter(is_ahead) {
            let held = buffer.bytes.load(Relaxed);
            if held > 0 && !buffer.is_evicted.swap(true, Relaxed) {
                buffer.evicted.notify_one();
            }
            freed += held;
            if freed >= bytes {
                break;
            }
        }
        freed > 0
    }

    fn queue(&self) -> MutexGuard<'_, BTreeMap<(Sender, u64), Arc<Evictable>>> {
        self.0.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A buffer's place in the queue for eviction, left when dropped.
pub(super) struct QueueEntry<'b> {
    budget: &'b Budget,
    sender: Sender,
    number: u64,
    pub(super) buffer: Arc<Evictable>,
}

impl Drop for QueueEntry<'_> {
    fn drop(&mut self) {
        self.budget.queue().remove(&(self.sender, self.number));
    }
}

/// One buffer's part of a [`Budget`], given back when dropped.
pub(super) struct Lease {
    budget: Budget,
    pub(super) bytes: usize,
}

impl Lease {
    /// Whether there was room. It never waits: buffers that each wait for more would deadlock.
    pub(super) fn grow_to(&mut self, bytes: usize, ceiling: usize) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let take = |used: usize| used.checked_add(more).filter(|&used| used <= ceiling);
        let granted = more == 0 || self.budget.0.used.try_update(Relaxed, Relaxed, take).is_ok();
        if granted {
            self.bytes += more;
        }
        granted
    }

    pub(super) fn shrink_to(&mut self, bytes: usize) {
        if bytes < self.bytes {
            self.budget.0.used.fetch_sub(self.bytes - bytes, Relaxed);
            self.bytes = bytes;
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}
