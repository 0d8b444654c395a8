//! The rules that all sources share, seen through a secret store on paused time.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::Clock;
use agentsig_core::keys::Secret;
use agentsig_core::resolve::Standing::{Named, Stranger};
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing};
use agentsig_resolve::{Resolver, ResolverLimits, Secrets};
use tokio::time::{Instant, sleep};

use crate::{World, assert_fails};

/// A store whose answer depends on how the id starts. Each takes 10 ms.
struct Store {
    world: World,
    resolver: Resolver,
    calls: Arc<Mutex<Vec<String>>>,
    down: Arc<AtomicBool>,
}

impl Store {
    async fn new(change: impl FnOnce(&mut ResolverLimits)) -> Self {
        let (calls, down) = (Arc::<Mutex<Vec<String>>>::default(), Arc::<AtomicBool>::default());
        let (log, broken) = (calls.clone(), down.clone());
        let secrets = Secrets::from_fn(move |id| {
            log.lock().unwrap().push(id.clone());
            let broken = broken.load(SeqCst);
            async move {
                sleep(Duration::from_millis(10)).await;
                match id.split('-').next().unwrap() {
                    "hang" => std::future::pending().await,
                    "panic" => panic!("the store panics"),
                    "missing" => Ok(None),
                    kind if broken || kind == "fail" => Err("the database is down".into()),
                    _ => Ok(Some(Secret::generate())),
                }
            }
        });
        let (world, mut limits) = (World::new().await, ResolverLimits::default());
        change(&mut limits);
        let resolver = world.builder().limits(limits).secrets(secrets).build().unwrap();
        Self { world, resolver, calls, down }
    }

    async fn get(&self, id: &str) -> Result<Option<Secret>, ResolveError> {
        self.resolver.secret(id, Stranger).await
    }

    /// How often the store was asked for `id`, once background lookups have landed.
    async fn calls(&self, id: &str) -> usize {
        sleep(Duration::from_millis(20)).await;
        self.calls.lock().unwrap().iter().filter(|it| *it == id).count()
    }

    /// Starts `count` lookups that never end.
    async fn hang(&self, count: usize, standing: Standing) {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        for _ in 0..count {
            let (resolver, id) = (self.resolver.clone(), NEXT.fetch_add(1, SeqCst));
            tokio::spawn(async move { resolver.secret(&format!("hang-{id}"), standing).await });
        }
        sleep(Duration::from_millis(1)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_in_use_is_refreshed_once_without_a_wait() {
    let store = Store::new(|_| {}).await;
    let first = store.get("a").await.unwrap();
    store.world.advance(44);
    assert_eq!(store.get("a").await.unwrap(), first);
    assert_eq!(store.calls("a").await, 1);

    store.world.advance(1);
    let before = Instant::now();
    for _ in 0..10 {
        assert_eq!(store.get("a").await.unwrap(), first);
    }
    assert_eq!(before.elapsed(), Duration::ZERO);
    assert_eq!(store.calls("a").await, 2);
    assert_ne!(store.get("a").await.unwrap(), first);
}

#[tokio::test(start_paused = true)]
async fn a_secret_is_not_used_past_its_time_even_if_the_store_is_down() {
    let store = Store::new(|_| {}).await;
    let first = store.get("a").await.unwrap();
    store.down.store(true, SeqCst);
    store.world.advance(59);
    assert_eq!(store.get("a").await.unwrap(), first);
    assert_eq!(store.calls("a").await, 2);
    assert_eq!(store.get("a").await.unwrap(), first);
    store.world.advance(1);
    assert_fails(store.get("a").await, "the database is down");
}

#[tokio::test(start_paused = true)]
async fn an_absence_is_kept_for_ten_seconds() {
    let store = Store::new(|_| {}).await;
    for (wait, calls) in [(0, 1), (9, 1), (1, 2)] {
        store.world.advance(wait);
        assert_eq!(store.get("missing").await.unwrap(), None);
        assert_eq!(store.calls("missing").await, calls);
    }
}

#[tokio::test(start_paused = true)]
async fn failures_back_off_with_jitter_up_to_a_minute() {
    let store = Store::new(|_| {}).await;
    store.get("fail").await.unwrap_err();
    let mut waits = Vec::new();
    for round in 1..=20 {
        let mut waited = 0;
        while store.calls("fail").await == round && waited <= 60 {
            store.world.advance(1);
            waited += 1;
            assert_fails(store.get("fail").await, "the database is down");
        }
        let ceiling = (2 << round).min(60);
        assert!((ceiling / 2..=ceiling).contains(&waited), "round {round} took {waited} s");
        waits.push(waited);
    }
    assert!(waits[5..].iter().any(|&wait| wait != waits[5]), "no jitter in {waits:?}");
}

#[tokio::test(start_paused = true)]
async fn a_lookup_is_cut_off_at_five_seconds() {
    let store = Store::new(|_| {}).await;
    let before = Instant::now();
    assert_fails(store.get("hang").await, "timed out");
    assert_eq!(before.elapsed().as_millis() / 10, 500);
}

#[tokio::test(start_paused = true)]
async fn a_lookup_that_panics_is_an_error_and_frees_its_slot() {
    let store = Store::new(|limits| limits.max_stranger_lookups = 1).await;
    assert_fails(store.get("panic").await, "panicked");
    assert!(store.get("a").await.unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn the_65th_stranger_fails_at_once_while_others_carry_on() {
    let store = Store::new(|_| {}).await;
    store.get("seen").await.unwrap();
    store.world.advance(60);
    store.hang(63, Stranger).await;
    assert!(store.get("64th").await.is_ok());
    store.hang(1, Stranger).await;

    let before = Instant::now();
    assert_fails(store.get("65th").await, "too many lookups");
    assert_eq!(before.elapsed(), Duration::ZERO);
    assert!(store.resolver.secret("named", Named).await.is_ok());
    assert!(store.get("seen").await.is_ok());
    assert_eq!(store.calls("seen").await, 2);

    sleep(Duration::from_secs(5)).await;
    assert!(store.get("65th").await.is_ok(), "being turned away is not remembered");
}

#[tokio::test(start_paused = true)]
async fn refreshes_and_named_lookups_are_bounded_too() {
    let store =
        Store::new(|limits| (limits.max_stranger_refreshes, limits.max_named_lookups) = (1, 2))
            .await;
    tokio::try_join!(store.get("a"), store.get("b")).unwrap();
    store.world.advance(60);
    let (a, b) = tokio::join!(store.get("a"), store.get("b"));
    assert!(a.is_ok());
    assert_fails(b, "too many lookups");

    store.hang(1, Named).await;
    assert!(store.resolver.secret("c", Named).await.is_ok());
    store.hang(1, Named).await;
    assert_fails(store.resolver.secret("d", Named).await, "too many lookups");
}

#[tokio::test(start_paused = true)]
async fn a_flood_stays_within_the_bound_and_evicts_only_its_own_kind() {
    const BOUND: usize = 128 << 10;
    let store = Store::new(|limits| limits.max_cache_bytes = BOUND).await;
    let named = store.resolver.secret("named", Named).await.unwrap();
    let seen = store.get("seen").await.unwrap();
    for (kind, evicts_strangers) in [("missing", false), ("fail", false), ("found", true)] {
        for n in 0..600 {
            let _ = store.get(&format!("{kind}-{n}")).await;
            assert!(store.resolver.cached_bytes() <= BOUND);
        }
        assert_eq!(store.resolver.secret("named", Named).await.unwrap(), named);
        assert_eq!(store.get("seen").await.unwrap() != seen, evicts_strangers, "{kind}");
    }
    assert!(store.resolver.cached_bytes() > BOUND / 2);
    store.get("seen").await.unwrap();
    assert_eq!(store.calls("seen").await, 2, "a full cache still admits a new entry");
}

#[tokio::test(start_paused = true)]
async fn a_clock_that_steps_back_ages_an_entry() {
    let store = Store::new(|_| {}).await;
    let (clock, first) = (&store.world.clock, store.get("a").await.unwrap());
    store.world.advance(30);
    store.get("a").await.unwrap();
    clock.set(clock.now() - Duration::from_secs(10));
    assert_eq!(store.get("a").await.unwrap(), first);
    store.world.advance(20);
    assert_ne!(store.get("a").await.unwrap(), first);
}

#[tokio::test(start_paused = true)]
async fn an_overlong_name_is_not_looked_up() {
    let store = Store::new(|_| {}).await;
    assert!(store.get(&"a".repeat(2048)).await.is_ok());
    assert_fails(store.get(&"a".repeat(2049)).await, "over 2048 bytes");
}

#[tokio::test]
async fn the_futures_are_small() {
    let (resolver, key) = (World::new().await.resolver(), crate::new_key());
    let sizes = [
        size_of_val(&resolver.directory("", "", Named)),
        size_of_val(&resolver.txt("", Named)),
        size_of_val(&resolver.secret("", Named)),
        size_of_val(&resolver.approval("", &key, Named)),
    ];
    assert!(sizes.iter().all(|&size| size <= 320), "{sizes:?}");
}
