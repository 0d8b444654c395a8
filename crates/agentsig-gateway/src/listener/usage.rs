//! What each connection takes of the process, and which gives way when there is no more.
//!
//! hyper does not say how much it holds, so we count what goes into it and what comes out. Waiting
//! for room would let those who read nothing hold up everyone, so connections are closed instead.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep_until};

use super::{MAX_HEAD_BYTES, MAX_READ_BYTES};

/// A connection that moves less than this is as good as silent.
const PROGRESS_BYTES: usize = 4 << 10;
/// How long a caller may keep us waiting before a new connection can take its place.
const CALLERS_GRACE: Duration = Duration::from_secs(1);
/// The same, for a caller that waits for us: a slow response, an event stream, a WebSocket.
const OUR_GRACE: Duration = Duration::from_secs(10);
/// A head of this size fits the buffer that every connection has anyway.
const FREE_HEAD_BYTES: usize = 8 << 10;
/// An ordinary request holds less, and is taken however full the budget is.
const SMALL_BYTES: usize = 32 << 10;

/// The memory that all callers of the process may make it hold.
pub(crate) struct Budget {
    limit: usize,
    /// What is counted for open connections, and for those that have been told to close.
    open: AtomicUsize,
    closing: AtomicUsize,
    accounts: Mutex<HashMap<u64, (SocketAddr, Weak<Account>)>>,
    accounts_made: AtomicU64,
    reclaiming: Mutex<()>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            open: AtomicUsize::new(0),
            closing: AtomicUsize::new(0),
            accounts: Mutex::default(),
            accounts_made: AtomicU64::new(0),
            reclaiming: Mutex::new(()),
        })
    }

    pub(crate) fn used(&self) -> usize {
        self.open.load(Relaxed) + self.closing.load(Relaxed)
    }

    /// For a connection to the listener at this address.
    pub(super) fn account(self: &Arc<Self>, listener: SocketAddr, idle: Duration) -> Arc<Account> {
        let number = self.accounts_made.fetch_add(1, Relaxed);
        let account = Account::with(Some((self.clone(), number)), idle);
        lock(&self.accounts).insert(number, (listener, Arc::downgrade(&account)));
        account
    }

    /// The connections of one listener that may give way to a new one, the first to do so last.
    pub(super) fn dispensable(&self, listener: SocketAddr) -> Vec<Weak<Account>> {
        let accounts = self.accounts(|address| address == listener);
        let ranked = accounts.iter().filter_map(|it| Some((lock(&it.usage).rank()?, it)));
        let mut ranked: Vec<_> = ranked.collect();
        ranked.sort_unstable_by_key(|&(rank, _)| Reverse(rank));
        ranked.into_iter().map(|(_, account)| Arc::downgrade(account)).collect()
    }

    /// Closes connections until an eighth is free, so that this is seldom needed.
    fn reclaim(&self) {
        let Ok(_alone) = self.reclaiming.try_lock() else { return };
        let (mut accounts, target) = (self.accounts(|_| true), self.limit - self.limit / 8);
        let share = target / accounts.len().max(1);
        accounts.sort_by_cached_key(|account| {
            let usage = lock(&account.usage);
            let is_moving = usage.progressed.elapsed() < CALLERS_GRACE;
            (usage.is_named, usage.bytes() < share, is_moving, Reverse(usage.bytes()))
        });
        for account in accounts.iter().take_while(|_| self.open.load(Relaxed) > target) {
            if lock(&account.usage).bytes() > 0 {
                account.evict("max_unread_bytes");
            }
        }
    }

    fn accounts(&self, of_listener: impl Fn(SocketAddr) -> bool) -> Vec<Arc<Account>> {
        let all = lock(&self.accounts);
        all.values().filter(|it| of_listener(it.0)).filter_map(|it| it.1.upgrade()).collect()
    }

    fn total(&self, is_closed: bool) -> &AtomicUsize {
        if is_closed { &self.closing } else { &self.open }
    }
}

/// One connection's part of the [`Budget`].
pub(crate) struct Account {
    budget: Option<(Arc<Budget>, u64)>,
    pub(super) idle_timeout: Duration,
    usage: Mutex<Usage>,
    closed: SetOnce<()>,
}

pub(super) struct Usage {
    /// Requests in flight, and when the last one ended.
    pub(super) requests: usize,
    pub(super) request_ended: Option<Instant>,
    /// Request bodies of which we have read all that came.
    pub(super) awaited_bodies: usize,
    /// For each of the others, about what `read` was when its first frame came, the earliest first.
    pub(super) unread_bodies: Vec<u64>,
    /// All that the socket has read.
    pub(super) read: u64,
    /// Pieces of responses that the caller has yet to take.
    pub(super) unsent_chunks: usize,
    /// The bytes of requests in flight, and of the pieces of bodies on their way out.
    pub(super) held: usize,
    /// The frames of request bodies that wait inside HTTP/2, and their bytes.
    pub(super) frames: usize,
    pub(super) received: usize,
    pub(super) is_http2: bool,
    /// What has been read since the last request began, while none was in flight.
    pub(super) head: usize,
    /// Buffers and tables do not shrink while their connection lives.
    kept: usize,
    is_named: bool,
    is_closed: bool,
    last_moved: Instant,
    /// When a request last began or ended, or enough bytes had moved; and the bytes since.
    pub(super) progressed: Instant,
    moved: usize,
}

impl Usage {
    fn bytes(&self) -> usize {
        // A frame keeps alive the whole buffer that it was read into, with what came beside it.
        let beside = self.unread_bodies.first().map_or(0, |since| self.read - since);
        let buffers = beside.min(self.frames as u64 * MAX_READ_BYTES) as usize;
        self.held + self.received.max(buffers) + self.kept
    }

    /// Notes bytes that the socket has read.
    pub(super) fn note_read(&mut self, bytes: usize) {
        self.read += bytes as u64;
        // A TLS handshake or an HTTP/1.1 head that is not finished waits in a buffer.
        if !self.is_http2 && self.requests + self.awaited_bodies + self.unread_bodies.len() == 0 {
            self.head = MAX_HEAD_BYTES.min(self.head + bytes);
            self.keep_head(self.head);
        }
    }

    /// Notes bytes that the socket has read or written, and gives the time.
    pub(super) fn moved(&mut self, bytes: usize) -> Instant {
        (self.last_moved, self.moved) = (Instant::now(), self.moved + bytes);
        if self.moved >= PROGRESS_BYTES {
            (self.progressed, self.moved) = (self.last_moved, 0);
        }
        self.last_moved
    }

    /// Notes that a buffer has grown to hold a head of this size.
    pub(super) fn keep_head(&mut self, bytes: usize) {
        self.kept = self.kept.max(2 * bytes.saturating_sub(FREE_HEAD_BYTES));
    }

    /// The lower, the sooner the connection gives way to a new one. With `None` it does not.
    fn rank(&self) -> Option<(u8, Instant)> {
        let (class, grace) = match self {
            Self { is_named: true, .. } | Self { is_closed: true, .. } => return None,
            Self { requests: 0, .. } => (0, CALLERS_GRACE),
            Self { awaited_bodies: 1.., .. } | Self { unsent_chunks: 1.., .. } => {
                (1, CALLERS_GRACE)
            }
            _ => (2, OUR_GRACE),
        };
        (self.progressed.elapsed() >= grace).then_some((class, self.progressed))
    }
}

impl Account {
    /// One that counts towards no budget, and never gives way.
    pub(crate) fn unlimited(idle_timeout: Duration) -> Arc<Self> {
        Self::with(None, idle_timeout)
    }

    fn with(budget: Option<(Arc<Budget>, u64)>, idle_timeout: Duration) -> Arc<Self> {
        let now = Instant::now();
        let usage = Mutex::new(Usage {
            requests: 0,
            request_ended: None,
            awaited_bodies: 0,
            unread_bodies: Vec::new(),
            read: 0,
            unsent_chunks: 0,
            held: 0,
            frames: 0,
            received: 0,
            is_http2: false,
            head: 0,
            kept: 0,
            is_named: false,
            is_closed: false,
            last_moved: now,
            progressed: now,
            moved: 0,
        });
        Arc::new(Self { budget, idle_timeout, usage, closed: SetOnce::new() })
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Usage) -> T) -> T {
        let mut usage = lock(&self.usage);
        let before = (usage.bytes(), usage.is_closed);
        let result = change(&mut usage);
        usage.kept = usage.kept.max((usage.held + usage.received) / 8);
        if let Some((budget, _)) = &self.budget
            && before != (usage.bytes(), usage.is_closed)
        {
            budget.total(before.1).fetch_sub(before.0, Relaxed);
            budget.total(usage.is_closed).fetch_add(usage.bytes(), Relaxed);
        }
        result
    }

    /// Notes that a named agent uses the connection. It then keeps its place, and its memory longest.
    pub(crate) fn mark_named(&self) {
        lock(&self.usage).is_named = true;
    }

    pub(super) fn idle_deadline(&self) -> Instant {
        lock(&self.usage).last_moved + self.idle_timeout
    }

    /// Asked before more is taken in. It fails if the connection must close instead.
    pub(super) fn make_room(&self) -> io::Result<()> {
        if let Some((budget, _)) = self.budget.as_ref().filter(|it| it.0.used() > it.0.limit) {
            if budget.open.load(Relaxed) > budget.limit {
                budget.reclaim();
            }
            // Memory is freed only when the tasks of closed connections get their turn, and thousands
            // of others may come first. Those must not all grow meanwhile.
            let (bytes, is_named) = self.update(|usage| (usage.bytes(), usage.is_named));
            let leeway = budget.limit / if is_named { 2 } else { 8 };
            if bytes > SMALL_BYTES && budget.used() > budget.limit.saturating_add(leeway) {
                self.evict("max_unread_bytes");
            }
        }
        if self.is_closed() { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
    }

    /// Closes the connection if it may still give way to a new one, and says whether it did.
    pub(super) fn give_way(&self) -> bool {
        let may = lock(&self.usage).rank().is_some();
        may && self.evict("max_connections")
    }

    fn evict(&self, limit: &'static str) -> bool {
        let was_open = self.close();
        if was_open {
            metrics::counter!("agentsig_connections_evicted_total", "limit" => limit).increment(1);
            tracing::warn!(limit, "closed a connection to make room for others");
        }
        was_open
    }

    /// Ends all that waits for [`closed`](Self::closed), and says whether this was the first call.
    pub(super) fn close(&self) -> bool {
        self.update(|usage| usage.is_closed = true);
        self.closed.set(()).is_ok()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.initialized()
    }

    /// Ends once the connection must close, or has.
    pub(crate) async fn closed(&self) {
        self.closed.wait().await;
    }

    /// Ends once no byte has moved for the idle timeout, whether or not anyone polls the socket.
    pub(crate) async fn idle(&self) {
        while self.idle_deadline() > Instant::now() {
            sleep_until(self.idle_deadline()).await;
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        if let Some((budget, number)) = &self.budget {
            let usage = lock(&self.usage);
            budget.total(usage.is_closed).fetch_sub(usage.bytes(), Relaxed);
            lock(&budget.accounts).remove(number);
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
