//! The conformance suite for nonce stores.

use std::fmt;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

use crate::join::all;
use crate::nonce::Freshness::{self, New, Replayed};
use crate::nonce::{Nonce, NonceStore};
use crate::resolve::Standing;
use crate::{BoxError, Clock, SystemClock, UnixTime};

const LONG: Duration = Duration::from_secs(600);
const SHORT: Duration = Duration::from_secs(3);
const PROBES: u32 = 30;
const RACES: usize = 20;
const CONCURRENCY: usize = 50;
const CROWD: usize = 20_000;

/// Checks `store` against the contract of [`NonceStore`], and names the first rule that it breaks.
///
/// ```
/// use agentsig_core::nonce::MemoryNonceStore;
/// use agentsig_core::test_util::{NonceViolation, check_nonce_store};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), NonceViolation> {
/// check_nonce_store(&MemoryNonceStore::new()).await?;
/// # Ok(())
/// # }
/// ```
///
/// It runs on any runtime, makes up to 50 calls at once, and waits for three seconds of real time.
/// The store needs room for 200 records and need not be empty. It is offered 20,000 more, and may
/// refuse them; to see what yours does when full, give it less room than that.
///
/// Concurrent calls take turns at their `await`s, on one thread. A race between two threads with no
/// `await` in it is not found, nor is a cap on lifetimes of more than three seconds.
pub async fn check_nonce_store(store: &impl NonceStore) -> Result<(), NonceViolation> {
    let suite = Suite { store, agent: format!("https://{:032x}.example", rand::random::<u128>()) };
    suite.remembers().await?;
    suite.keeps_apart().await?;
    suite.takes_any_nonce().await?;
    suite.picks_one_winner().await?;
    suite.lasts().await?;
    // Last, because it may leave the store full.
    suite.never_evicts().await
}

/// How a store broke its contract. The source, if any, is the store's own error.
#[derive(Debug, thiserror::Error)]
#[error("the nonce store breaks the rule that {rule}: {detail}")]
pub struct NonceViolation {
    rule: NonceRule,
    detail: String,
    source: Option<BoxError>,
}

impl NonceViolation {
    /// The rule that was broken.
    pub fn rule(&self) -> NonceRule {
        self.rule
    }

    fn new(rule: NonceRule, detail: impl Into<String>) -> Self {
        Self { rule, detail: detail.into(), source: None }
    }
}

/// A rule that [`check_nonce_store`] checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum NonceRule {
    /// A nonce is new once and then replayed, whatever the agent's letter case or standing.
    Remembers,
    /// Different agents and different nonces have different records.
    KeepsApart,
    /// Nonces and lifetimes of any length and content are recorded exactly.
    TakesAnyNonce,
    /// Exactly one of several concurrent calls is new.
    Atomic,
    /// A record lasts until it expires.
    Lasts,
    /// A live record is never dropped to make room.
    NeverEvicts,
    /// Errors are for a store that is full or a call that lost a race.
    Answers,
}

impl fmt::Display for NonceRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Remembers => "a nonce is new once and then replayed",
            Self::KeepsApart => "agents and nonces are kept apart",
            Self::TakesAnyNonce => "any nonce is recorded exactly",
            Self::Atomic => "exactly one concurrent call is new",
            Self::Lasts => "a record lasts until it expires",
            Self::NeverEvicts => "a live record is never evicted",
            Self::Answers => "a store with room gives an answer",
        })
    }
}

struct Suite<'a, S> {
    store: &'a S,
    /// Differs on each run, so that an earlier run's records do not matter.
    agent: String,
}

type Checked = Result<(), NonceViolation>;

impl<S: NonceStore> Suite<'_, S> {
    async fn remembers(&self) -> Checked {
        let (rule, first) = (NonceRule::Remembers, self.nonce("first", LONG));
        self.expect(rule, "a first use", first, New).await?;
        self.expect(rule, "a second use", first, Replayed).await?;
        let later = self.nonce("first", LONG * 2);
        self.expect(rule, "a use with a later expiry", later, Replayed).await?;
        let named = first.with_standing(Standing::Named);
        self.expect(rule, "a use with another standing", named, Replayed).await?;
        let upper = self.agent.to_ascii_uppercase();
        let respelt = nonce(&upper, "first", LONG);
        self.expect(rule, "a use with the agent in upper case", respelt, Replayed).await
    }

    async fn keeps_apart(&self) -> Checked {
        let mut pairs = vec![("/a", "n"), ("/b", "n"), ("/a", "m"), ("/a", "N")];
        // Each two are the same if agent and nonce are simply joined.
        pairs.extend([("/a", "bc"), ("/ab", "c"), ("/a", "b:c"), ("/a:b", "c")]);
        for expected in [New, Replayed] {
            for (path, value) in &pairs {
                let agent = format!("{}{path}", self.agent);
                let (what, nonce) = (format!("{value:?} from {agent}"), nonce(&agent, value, LONG));
                self.expect(NonceRule::KeepsApart, &what, nonce, expected).await?;
            }
        }
        Ok(())
    }

    async fn takes_any_nonce(&self) -> Checked {
        let rule = NonceRule::TakesAnyNonce;
        let long = ["a", "b"].map(|end| "x".repeat(16 * 1024) + end);
        let odd = ["", " ", "\0", "\0a", "a\r\nb", "'\"\\", "*%_?", "{a}", "é", "e\u{301}", "🦀"];
        // Some stores read a lifetime of over 30 days as a date.
        let lasting = self.nonce("lasting", Duration::from_secs(90 * 86_400));
        for expected in [New, Replayed] {
            for value in odd {
                self.expect(rule, &format!("{value:?}"), self.nonce(value, LONG), expected).await?;
            }
            for value in &long {
                self.expect(rule, "a nonce of 16 KiB", self.nonce(value, LONG), expected).await?;
            }
            self.expect(rule, "a nonce that lives for 90 days", lasting, expected).await?;
        }
        Ok(())
    }

    async fn picks_one_winner(&self) -> Checked {
        for race in 0..RACES {
            let value = format!("race {race}");
            let nonce = self.nonce(&value, LONG);
            let answers = all((0..CONCURRENCY).map(|_| self.store.record(&nonce))).await;
            let winners = answers.iter().filter(|answer| matches!(answer, Ok(New))).count();
            if winners != 1 {
                let detail = format!("{winners} of {CONCURRENCY} were");
                let source = answers.into_iter().find_map(Result::err);
                return Err(NonceViolation { rule: NonceRule::Atomic, detail, source });
            }
        }
        Ok(())
    }

    async fn lasts(&self) -> Checked {
        let rule = NonceRule::Lasts;
        let kept = "a record whose replay had a shorter lifetime";
        self.expect(rule, kept, self.nonce("kept", LONG), New).await?;
        self.expect(rule, kept, self.nonce("kept", Duration::ZERO), Replayed).await?;

        // Each record is looked at once, in case looking renews it.
        let mut probes = Vec::new();
        for value in (0..PROBES).map(|probe| format!("probe {probe}")) {
            let nonce = self.nonce(&value, SHORT);
            self.expect(rule, "a short-lived nonce", nonce, New).await?;
            let expires = nonce.expires();
            probes.push((value, expires));
        }
        for (value, expires) in probes {
            sleep(SHORT / PROBES).await;
            let again = Nonce::new(&self.agent, &value, SystemClock.now(), expires);
            let answer = self.answer("a short-lived nonce", again).await?;
            // The clock is read afterwards, so that a slow machine is not taken for a bad store.
            if answer == New && SystemClock.now() < expires {
                return Err(NonceViolation::new(rule, format!("one of {SHORT:?} was gone early")));
            }
        }
        self.expect(rule, kept, self.nonce("kept", LONG), Replayed).await
    }

    async fn never_evicts(&self) -> Checked {
        let crowd: Vec<_> = (0..CROWD).map(|index| format!("crowd {index}")).collect();
        let expires = SystemClock.now() + LONG;
        let mut live = vec!["lasting".to_owned()];
        live.extend(self.admitted(&crowd, expires).await);
        let lost = self.admitted(&live, expires).await.len();
        if lost > 0 && SystemClock.now() < expires {
            let detail = format!("{lost} of {} were new a second time", live.len());
            return Err(NonceViolation::new(NonceRule::NeverEvicts, detail));
        }
        Ok(())
    }

    /// Those of `values` that were new. The store may be full, so errors are in order.
    async fn admitted(&self, values: &[String], expires: UnixTime) -> Vec<String> {
        let mut admitted = Vec::new();
        for batch in values.chunks(CONCURRENCY) {
            let now = SystemClock.now();
            let nonces: Vec<_> =
                batch.iter().map(|value| Nonce::new(&self.agent, value, now, expires)).collect();
            let calls: Vec<_> = nonces.iter().map(|nonce| self.store.record(nonce)).collect();
            for (value, answer) in batch.iter().zip(all(calls).await) {
                if matches!(answer, Ok(New)) {
                    admitted.push(value.clone());
                }
            }
        }
        admitted
    }

    async fn expect(
        &self,
        rule: NonceRule,
        what: &str,
        nonce: Nonce<'_>,
        expected: Freshness,
    ) -> Checked {
        match self.answer(what, nonce).await? {
            answer if answer == expected => Ok(()),
            answer => Err(NonceViolation::new(rule, format!("{what} was {answer:?}"))),
        }
    }

    async fn answer(&self, what: &str, nonce: Nonce<'_>) -> Result<Freshness, NonceViolation> {
        self.store.record(&nonce).await.map_err(|error| NonceViolation {
            rule: NonceRule::Answers,
            detail: format!("{what} was an error"),
            source: Some(error),
        })
    }

    fn nonce<'a>(&'a self, value: &'a str, ttl: Duration) -> Nonce<'a> {
        nonce(&self.agent, value, ttl)
    }
}

fn nonce<'a>(agent: &'a str, value: &'a str, ttl: Duration) -> Nonce<'a> {
    let now = SystemClock.now();
    Nonce::new(agent, value, now, now + ttl)
}

/// Waits in real time, and leaves the runtime free for a store's own tasks.
async fn sleep(duration: Duration) {
    // The waker is taken when the time is up.
    let sleeper = Arc::new(Mutex::new(Some(Waker::noop().clone())));
    let alarm = Arc::clone(&sleeper);
    thread::spawn(move || {
        thread::sleep(duration);
        let waker = alarm.lock().unwrap_or_else(PoisonError::into_inner).take();
        waker.into_iter().for_each(Waker::wake);
    });
    poll_fn(|context| match &mut *sleeper.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(waker) => {
            waker.clone_from(context.waker());
            Poll::Pending
        }
        None => Poll::Ready(()),
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;
    use std::error::Error;
    use std::sync::Mutex;

    use super::*;
    use crate::nonce::MemoryNonceStore;

    enum Flaw {
        None,
        RecordsNothing,
        KeepsOnlyTheAgent,
        OverflowsOnLongLifetimes,
        ChecksThenSets,
        ExpiresASecondEarly,
        OverwritesOnReplay,
        EvictsWhenFull,
        AdmitsWhenFull,
        FailsOnReplay,
    }

    /// Room for 1,000 records, with their expiries.
    struct Flawed(Flaw, Mutex<HashMap<[u8; 32], UnixTime>>);

    impl NonceStore for Flawed {
        async fn record(&self, nonce: &Nonce<'_>) -> Result<Freshness, BoxError> {
            let Self(flaw, records) = self;
            let key = match flaw {
                Flaw::KeepsOnlyTheAgent => super::nonce(nonce.agent_id(), "", LONG).key(),
                _ => nonce.key(),
            };
            let live = records.lock().unwrap().get(&key).is_some_and(|&end| end > nonce.now());
            if let Flaw::ChecksThenSets = flaw {
                tokio::task::yield_now().await;
            }
            let mut records = records.lock().unwrap();
            let (full, mut expires) = (records.len() >= 1000, nonce.expires());
            match flaw {
                Flaw::FailsOnReplay if live => return Err("duplicate key".into()),
                Flaw::OverwritesOnReplay if live => {}
                _ if live => return Ok(Replayed),
                Flaw::RecordsNothing => return Ok(New),
                Flaw::AdmitsWhenFull if full => return Ok(New),
                Flaw::EvictsWhenFull if full => drop(records.extract_if(|_, _| true).next()),
                _ if full => return Err("full".into()),
                Flaw::ExpiresASecondEarly => expires = expires - Duration::from_secs(1),
                Flaw::OverflowsOnLongLifetimes if nonce.ttl().as_millis() > u32::MAX.into() => {
                    expires = nonce.now()
                }
                _ => {}
            }
            records.insert(key, expires);
            Ok(if live { Replayed } else { New })
        }
    }

    async fn check(flaw: Flaw) -> Checked {
        check_nonce_store(&Flawed(flaw, Mutex::default())).await
    }

    async fn broken_rule(flaw: Flaw) -> NonceRule {
        check(flaw).await.unwrap_err().rule()
    }

    #[tokio::test]
    async fn sound_stores_pass_even_when_they_fill_up() {
        let (roomy, small) = (MemoryNonceStore::new(), MemoryNonceStore::with_capacity(800));
        // Spawned, to show that the suite's future is `Send`.
        let roomy = tokio::spawn(async move { check_nonce_store(&roomy).await });
        tokio::try_join!(check_nonce_store(&small), check(Flaw::None)).unwrap();
        roomy.await.unwrap().unwrap();
    }

    #[tokio::test]
    async fn a_store_that_checks_and_then_sets_fails() {
        assert_eq!(
            check(Flaw::ChecksThenSets).await.unwrap_err().to_string(),
            "the nonce store breaks the rule that exactly one concurrent call is new: 50 of 50 were"
        );
    }

    #[tokio::test]
    async fn forgetful_stores_fail() {
        assert_eq!(broken_rule(Flaw::RecordsNothing).await, NonceRule::Remembers);
        let rules =
            all([Flaw::ExpiresASecondEarly, Flaw::OverwritesOnReplay].map(broken_rule)).await;
        assert_eq!(rules, [NonceRule::Lasts; 2]);
    }

    #[tokio::test]
    async fn stores_that_evict_or_guess_when_full_fail() {
        let rules = all([Flaw::EvictsWhenFull, Flaw::AdmitsWhenFull].map(broken_rule)).await;
        assert_eq!(rules, [NonceRule::NeverEvicts; 2]);
    }

    #[tokio::test]
    async fn stores_that_lose_part_of_a_nonce_fail() {
        assert_eq!(broken_rule(Flaw::KeepsOnlyTheAgent).await, NonceRule::KeepsApart);
        assert_eq!(broken_rule(Flaw::OverflowsOnLongLifetimes).await, NonceRule::TakesAnyNonce);
    }

    #[tokio::test]
    async fn a_needless_error_fails_and_is_the_source() {
        let violation = check(Flaw::FailsOnReplay).await.unwrap_err();
        assert_eq!(violation.rule(), NonceRule::Answers);
        assert_eq!(violation.source().unwrap().to_string(), "duplicate key");
    }
}
