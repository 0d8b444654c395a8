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
    let rules = all([Flaw::ExpiresASecondEarly, Flaw::OverwritesOnReplay].map(broken_rule)).await;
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
