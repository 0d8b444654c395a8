//! The conformance suite for nonce stores.

#[cfg(test)]
mod tests;
mod wait;

use std::fmt;
use std::time::Duration;

use self::wait::sleep;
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
