//! One resolver on several runtimes, one of which stands still.

use std::time::Duration;

use agentsig_core::resolve::{KeyResolver, Standing::Stranger};
use agentsig_tests::{DnsFault, eventually};
use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};

use crate::{World, assert_fails, directory_of, new_key};

/// The world, the runtime that keeps its servers running, and two that run only when blocked on.
fn runtimes() -> (World, Runtime, [Runtime; 2]) {
    let busy = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let idle = [(); 2].map(|()| Builder::new_current_thread().enable_all().build().unwrap());
    (busy.block_on(World::new()), busy, idle)
}

/// Starts a lookup on `runtime`, and leaves it there.
fn begin(runtime: &Runtime, lookup: impl Future) {
    let _entered = runtime.enter();
    drop(lookup.now_or_never());
}

#[test]
fn the_runtime_that_made_the_first_query_is_not_needed_again() {
    let (world, busy, [first, second]) = runtimes();
    let resolver = world.resolver();
    world.dns.set_txt("*.test", 60, &["key"]);
    for (fault, name) in [(None, "udp"), (Some(DnsFault::Truncate), "tcp")] {
        world.dns.set_fault(fault);
        for (n, runtime) in [&first, &second, &busy].into_iter().enumerate() {
            let records = runtime.block_on(resolver.txt(&format!("{name}{n}.test"), Stranger));
            assert_eq!(records.unwrap().iter().count(), 1);
        }
    }
}

#[test]
fn a_lookup_or_a_refresh_that_was_left_on_an_idle_runtime_is_started_again() {
    let (world, busy, [idle, other]) = runtimes();
    let resolver = world.resolver();
    for (runtime, before, after) in [(&busy, 0, 0), (&other, 299, 1)] {
        let key = new_key();
        world.web.respond(directory_of(&key));
        world.advance(before);
        begin(&idle, world.lists(&resolver, "/", &key).map(drop));
        world.advance(after);
        assert!(runtime.block_on(world.lists(&resolver, "/", &key)).unwrap());
    }
    assert_eq!(world.web.requests(), 2);
}

#[test]
fn a_lookup_that_wakes_up_late_does_not_replace_a_newer_answer() {
    let (world, busy, [idle, _]) = runtimes();
    let (resolver, key) = (world.resolver(), new_key());
    world.web.respond(directory_of(&key));
    begin(&idle, world.lists(&resolver, "/", &key));
    assert!(busy.block_on(world.lists(&resolver, "/", &key)).unwrap());
    world.web.respond(directory_of(&new_key()));
    let ended = async || idle.metrics().num_alive_tasks() == 0;
    idle.block_on(eventually("the old lookup ends", ended));
    assert!(busy.block_on(world.lists(&resolver, "/", &key)).unwrap());
}

#[test]
fn a_lookup_whose_runtime_shuts_down_fails_nobody_else() {
    let (world, busy, [doomed, _]) = runtimes();
    let (resolver, key) = (world.resolver(), new_key());
    world.web.respond(directory_of(&key));
    begin(&doomed, world.lists(&resolver, "/", &key));
    let shut_down = async { doomed.shutdown_background() };
    let both = async { tokio::join!(biased; world.lists(&resolver, "/", &key), shut_down) };
    assert!(busy.block_on(both).0.unwrap());
}

#[test]
fn an_idle_runtime_holds_no_slot_for_good_and_no_wait_outlasts_the_timeout() {
    let (world, busy, [idle, _]) = runtimes();
    let timeout = Duration::from_millis(300);
    let resolver = world.limited(|it| (it.lookup_timeout, it.max_stranger_lookups) = (timeout, 1));
    world.dns.set_fault(DnsFault::Silence);
    begin(&idle, resolver.txt("a.test", Stranger));
    assert_fails(busy.block_on(resolver.txt("a.test", Stranger)), "timed out");

    let failed = async |name, cause| {
        let error = resolver.txt(name, Stranger).await.unwrap_err();
        format!("{error:?}").contains(cause)
    };
    busy.block_on(eventually("the slot is free", async || !failed("b.test", "too many").await));
    begin(&idle, resolver.txt("c.test", Stranger));
    busy.block_on(eventually("the slot is freed", async || !failed("d.test", "too many").await));
}
