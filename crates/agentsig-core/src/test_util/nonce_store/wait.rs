//! The little of an async runtime that the checks need, so that they run on any.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

/// Waits in real time, and leaves the runtime free for a store's own tasks.
pub(super) async fn sleep(duration: Duration) {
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
