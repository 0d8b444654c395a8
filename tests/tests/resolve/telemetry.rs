//! The metrics that lookups leave behind.

use std::collections::BTreeSet;
use std::sync::Mutex;

use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_resolve::Secrets;
use http::StatusCode;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use crate::{World, directory_of, new_key};

/// Notes each series that is touched.
#[derive(Default)]
struct Series(Mutex<BTreeSet<String>>);

impl Series {
    fn note<T>(&self, key: &Key, handle: T) -> T {
        let words: Vec<_> =
            [key.name()].into_iter().chain(key.labels().map(|it| it.value())).collect();
        self.0.lock().unwrap().insert(words.join(" "));
        handle
    }
}

impl Recorder for Series {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        self.note(key, Counter::noop())
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        self.note(key, Gauge::noop())
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        self.note(key, Histogram::noop())
    }
}

#[tokio::test]
async fn lookups_are_counted_under_constant_labels_and_hits_are_free() {
    let (world, key, series) = (World::new().await, new_key(), Series::default());
    let _recording = metrics::set_default_local_recorder(&series);
    let take = || Vec::from_iter(std::mem::take(&mut *series.0.lock().unwrap()));
    let resolver = world.resolver();
    world.web.respond(directory_of(&key));
    world.lists(&resolver, "/", &key).await.unwrap();
    let expected = [
        "agentsig_cache_bytes stranger",
        "agentsig_cache_misses_total directory",
        "agentsig_lookup_duration_seconds directory",
        "agentsig_lookups_total directory found",
    ];
    assert_eq!(take(), expected);
    world.lists(&resolver, "/", &key).await.unwrap();
    assert!(take().is_empty());

    world.web.respond(StatusCode::BAD_GATEWAY);
    world.advance(300);
    world.lists(&resolver, "/", &key).await.unwrap();
    let after_failure = take();
    for name in ["agentsig_cache_stale_total directory", "agentsig_lookups_total directory failed"]
    {
        assert!(after_failure.iter().any(|it| it == name), "{after_failure:?}");
    }
}

#[tokio::test]
async fn a_broken_secrets_file_is_counted() {
    let (world, series) = (World::new().await, Series::default());
    let _recording = metrics::set_default_local_recorder(&series);
    let file = tempfile::NamedTempFile::new().unwrap();
    let resolver = world.builder().secrets(Secrets::from_file(&file).unwrap()).build().unwrap();
    for (text, counted) in [("a = \"one\"", false), ("a =", true)] {
        std::fs::write(&file, text).unwrap();
        world.advance(2);
        resolver.secret("a", Stranger).await.unwrap();
        assert_eq!(
            series.0.lock().unwrap().contains("agentsig_secrets_file_errors_total"),
            counted
        );
    }
}
