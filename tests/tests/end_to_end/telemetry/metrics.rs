use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use agentsig::keys::Secret;
use agentsig::sigilum::Identity;
use agentsig::sign::AnySigner;
use agentsig::{Aip, AipSigner, ApertoIdSigner, SigilumSigner, SigningKey, WebBotAuthSigner};
use agentsig_tests::Site;
use http::StatusCode;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::aip::{partner, reading, write_secret};
use crate::world::{AIP_SECRET, World, call, http};

/// Each series that was touched, with its count if it is a counter.
#[derive(Default)]
struct Series(Mutex<BTreeMap<Key, Arc<AtomicU64>>>);

impl Series {
    fn note(&self, key: &Key) -> Arc<AtomicU64> {
        self.0.lock().unwrap().entry(key.clone()).or_default().clone()
    }

    fn keys(&self) -> Vec<Key> {
        self.0.lock().unwrap().keys().cloned().collect()
    }

    /// The counts of `agentsig_requests_total`, each after its labels' values.
    fn requests(&self) -> BTreeSet<String> {
        let all = self.0.lock().unwrap();
        let requests = all.iter().filter(|(key, _)| key.name() == "agentsig_requests_total");
        let values = |key: &Key| Vec::from_iter(key.labels().map(|it| it.value())).join(" ");
        requests.map(|(key, count)| format!("{} {}", values(key), count.load(Relaxed))).collect()
    }
}

impl Recorder for Series {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.note(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        self.note(key);
        Gauge::noop()
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        self.note(key);
        Histogram::noop()
    }
}

/// An agent of each scheme that nobody has published or approved.
fn strangers(world: &World, name: &str) -> [AnySigner; 4] {
    let (key, url) = (SigningKey::generate(), world.web.origin_as(&format!("{name}.test")));
    [
        AnySigner::new(WebBotAuthSigner::new(key.clone(), url).unwrap()),
        AnySigner::new(ApertoIdSigner::new(key, format!("{name}@{name}.test")).unwrap()),
        AnySigner::new(SigilumSigner::new(Identity::generate(name).unwrap())),
        AnySigner::new(AipSigner::new(Secret::generate(), name).unwrap()),
    ]
}

#[tokio::test]
async fn every_documented_metric_is_recorded_and_no_other() {
    let (world, series) = (World::new().await, Series::default());
    let _recording = metrics::set_default_local_recorder(&series);
    let (site, agents) = world.four_schemes().await;
    for (_, signer) in &agents {
        call(&site, signer).await;
    }
    http().build().unwrap().get(site.url("/")).send().await.unwrap();
    let expected = [
        "unsigned none none 1",
        "verified aip none 1",
        "verified apertoid none 1",
        "verified sigilum none 1",
        "verified web-bot-auth none 1",
    ];
    assert_eq!(Vec::from_iter(series.requests()), expected);

    // A directory goes stale, and a secrets file breaks.
    let file = tempfile::NamedTempFile::new().unwrap();
    write_secret(&file, AIP_SECRET);
    let from_file = Site::start(|site| site.scheme(Aip::new(reading(&world, &file)))).await;
    std::fs::write(&file, "broken").unwrap();
    world.web.respond(StatusCode::BAD_GATEWAY);
    world.advance(7200);
    call(&site, &agents[0].1).await;
    call(&from_file, &partner(AIP_SECRET)).await;

    let shape = |key: &Key| {
        let words = [key.name()].into_iter().chain(key.labels().map(|label| label.key()));
        Vec::from_iter(words).join(" ")
    };
    let documented = [
        "agentsig_cache_bytes standing",
        "agentsig_cache_misses_total source",
        "agentsig_cache_stale_total source",
        "agentsig_lookup_duration_seconds source",
        "agentsig_lookups_total source outcome",
        "agentsig_nonce_store_fill_ratio",
        "agentsig_requests_total outcome scheme reason",
        "agentsig_secrets_file_errors_total",
        "agentsig_verify_duration_seconds scheme",
    ];
    assert_eq!(Vec::from_iter(BTreeSet::from_iter(series.keys().iter().map(shape))), documented);
}

#[tokio::test]
async fn a_flood_of_differently_named_strangers_adds_no_series() {
    let (world, series) = (World::new().await, Series::default());
    let _recording = metrics::set_default_local_recorder(&series);
    let (site, _) = world.four_schemes().await;
    let mut after_the_first = None;
    for n in 0..100 {
        for signer in strangers(&world, &format!("stranger-{n}")) {
            call(&site, &signer).await;
        }
        assert_eq!(series.keys(), *after_the_first.get_or_insert_with(|| series.keys()));
    }
    let expected = [
        "unverified aip unknown_key 100",
        "unverified apertoid unknown_key 100",
        "unverified sigilum unknown_key 100",
        "unverified web-bot-auth key_unavailable 100",
    ];
    assert_eq!(Vec::from_iter(series.requests()), expected);
}
