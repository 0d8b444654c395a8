//! Who may have how many connections to the upstream.
//!
//! A caller that reads its response slowly keeps a connection for long, and over HTTP/2 it can keep
//! a hundred. So a quarter of them is for named agents alone.

use std::sync::Arc;

use agentsig::resolve::Standing;
use tokio::sync::{AcquireError, OwnedSemaphorePermit, Semaphore};

/// One place for each connection that there are files for. Clones share them.
#[derive(Clone)]
pub(crate) struct Places {
    all: Arc<Semaphore>,
    strangers: Arc<Semaphore>,
}

/// Given back when dropped.
pub(super) type Place = (Option<OwnedSemaphorePermit>, OwnedSemaphorePermit);

impl Places {
    pub(crate) fn new(count: usize) -> Self {
        let [all, strangers] = [count, count - count / 4].map(|it| Arc::new(Semaphore::new(it)));
        Self { all, strangers }
    }

    /// Strangers beyond their share wait in a queue of their own, so no named agent is behind them.
    pub(super) async fn take(&self, standing: Standing) -> Result<Place, AcquireError> {
        let share = match standing {
            Standing::Named => None,
            Standing::Stranger => Some(self.strangers.clone().acquire_owned().await?),
        };
        Ok((share, self.all.clone().acquire_owned().await?))
    }
}
