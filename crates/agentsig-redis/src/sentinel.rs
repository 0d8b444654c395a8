//! Follows the primary that Redis Sentinel names.
//!
//! A primary that was replaced can go on taking writes for a while, so waiting for an error is not
//! enough: the sentinels are asked all the time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use agentsig_core::text::printable;
use agentsig_core::{BoxError, ConfigError};
use futures_util::future::join_all;
use redis::Value;
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::background::survive;
use crate::error::{ConnectError, RecordError};
use crate::link::Link;
use crate::replies;
use crate::request::Request;
use crate::target::Target;

const POLL_PAUSE: Duration = Duration::from_millis(250);

/// The link to whichever server is the primary now.
pub(crate) struct Primary {
    link: watch::Receiver<Arc<Link>>,
    failing: Arc<AtomicBool>,
    follower: JoinHandle<()>,
}

pub(crate) struct Sentinels {
    links: Vec<Link>,
    /// How to connect to the primary. Its host is the name by which the sentinels know it.
    primary: Target,
}

/// One sentinel's answer. Each failover has a higher epoch than the last.
pub(crate) struct SentinelReport {
    pub(crate) primary: Target,
    epoch: u64,
    /// Whether every sentinel answered, so that none can know of a later failover.
    is_latest: bool,
}

impl SentinelReport {
    /// An older view counts only if ours leads nowhere and no sentinel still has it, as when they are
    /// set up anew. Otherwise it is that of a part of the network that was cut off, whose primary
    /// lacks the nonces since.
    fn replaces(epoch: u64, is_latest: bool, ours: u64, is_failing: bool) -> bool {
        epoch >= ours || (is_latest && is_failing)
    }
}

impl Primary {
    pub(crate) fn new(sentinels: Sentinels, report: &SentinelReport, link: Link) -> Self {
        let (publish, link) = watch::channel(Arc::new(link));
        let failing = Arc::new(AtomicBool::new(false));
        let follower = tokio::spawn(sentinels.follow(report.epoch, publish, failing.clone()));
        Self { link, failing, follower }
    }

    pub(crate) fn address(&self) -> String {
        self.link.borrow().target.address()
    }

    pub(crate) async fn send(&self, request: &mut Request) -> Result<Value, RecordError> {
        let link = self.link.borrow().clone();
        let reply = link.send(request).await;
        let gone = reply.as_ref().is_err_and(|error| {
            matches!(error, RecordError::Disconnected(_)) || error.code() == Some("READONLY")
        });
        self.failing.store(gone, Relaxed);
        reply
    }
}

impl Drop for Primary {
    fn drop(&mut self) {
        self.follower.abort();
    }
}

impl Sentinels {
    pub(crate) fn new(sentinels: Vec<Target>, primary: Target) -> Self {
        Self { links: sentinels.into_iter().map(|it| Link::new(it, None)).collect(), primary }
    }

    /// The most recent report, since a sentinel that is cut off names an old primary.
    pub(crate) async fn ask(&self) -> Result<SentinelReport, ConnectError> {
        let ask = async |link| self.ask_one(link).await.map_err(|it| link.target.unavailable(it));
        let reports = join_all(self.links.iter().map(ask)).await;
        let none = || {
            Err(ConfigError::new("sentinels needs at least one URL").at("nonces.sentinels").into())
        };
        // The first of equals, so that the choice is steady.
        let rank = |report: &Result<SentinelReport, _>| report.as_ref().ok().map(|it| it.epoch);
        let is_latest = reports.iter().all(Result::is_ok);
        let report = reports.into_iter().rev().max_by_key(rank).unwrap_or_else(none)?;
        Ok(SentinelReport { is_latest, ..report })
    }

    async fn ask_one(&self, sentinel: &Link) -> Result<SentinelReport, BoxError> {
        let name = self.primary.host();
        let ask = async |what| {
            let timeout = sentinel.target.timeout();
            sentinel.send(&mut Request::optional(&["SENTINEL", what, name], timeout)).await
        };
        // The epoch first, so that an old address is never paired with a new epoch.
        let epoch = match ask("MASTER").await {
            Ok(reply) => replies::epoch(reply)?,
            Err(error) if error.code().is_some() => 0,
            Err(error) => return Err(error.into()),
        };
        let address = ask("GET-MASTER-ADDR-BY-NAME").await.map_err(|error| match error {
            RecordError::Command(error) => {
                format!("it does not answer as a sentinel: {error}").into()
            }
            error => BoxError::from(error),
        })?;
        let (host, port) = replies::primary(address)?.ok_or_else(|| {
            format!("this sentinel knows no primary named {name:?}, the host in the Redis URL")
        })?;
        Ok(SentinelReport { primary: self.primary.peer(&host, port), epoch, is_latest: false })
    }

    async fn follow(
        self,
        mut epoch: u64,
        link: watch::Sender<Arc<Link>>,
        failing: Arc<AtomicBool>,
    ) {
        loop {
            tokio::time::sleep(POLL_PAUSE).await;
            survive(self.poll(&mut epoch, &link, &failing)).await;
        }
    }

    async fn poll(&self, epoch: &mut u64, link: &watch::Sender<Arc<Link>>, failing: &AtomicBool) {
        // If none answers, their links say so, and the last primary stays in use.
        let Ok(report) = self.ask().await else { return };
        if !SentinelReport::replaces(report.epoch, report.is_latest, *epoch, failing.load(Relaxed))
        {
            return;
        }
        *epoch = report.epoch;
        let address = report.primary.address();
        if address != link.borrow().target.address() {
            link.send_replace(Arc::new(Link::new(report.primary, None)));
            failing.store(false, Relaxed);
            tracing::warn!(
                primary = %printable(&address),
                "Redis has failed over; nonces that had not reached the new primary are lost"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replaced_primary_is_not_returned_to_while_a_sentinel_is_silent() {
        assert!(!SentinelReport::replaces(1, false, 2, true));
        assert!(!SentinelReport::replaces(1, true, 2, false));
        assert!(SentinelReport::replaces(1, true, 2, true));
        assert!(SentinelReport::replaces(3, false, 2, false));
    }
}
