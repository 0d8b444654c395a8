//! The three ways in which Redis is deployed.

use std::collections::HashMap;

use futures_util::future::join_all;
use redis::Value;

use crate::checks;
use crate::cluster::{Cluster, Layout};
use crate::error::{ConnectError, RecordError};
use crate::link::Link;
use crate::request::Request;
use crate::sentinel::{Primary, Sentinels};
use crate::target::Target;

pub(crate) enum Servers {
    Single(Box<Link>),
    Sentinel(Primary),
    Cluster(Cluster),
}

/// How the servers will be used.
#[derive(Clone, Copy)]
pub(crate) struct StoreOptions<'a> {
    pub(crate) namespace: &'a str,
    pub(crate) reserve_percent: u8,
}

impl Servers {
    pub(crate) async fn single(
        server: Target,
        usage: StoreOptions<'_>,
    ) -> Result<Self, ConnectError> {
        Ok(Self::Single(Box::new(checked_link(server, usage).await?)))
    }

    pub(crate) async fn sentinel(
        primary: Target,
        sentinels: Vec<Target>,
        usage: StoreOptions<'_>,
    ) -> Result<Self, ConnectError> {
        let sentinels = Sentinels::new(sentinels, primary);
        let report = sentinels.ask().await?;
        let link = checked_link(report.primary.clone(), usage).await?;
        Ok(Self::Sentinel(Primary::new(sentinels, &report, link)))
    }

    pub(crate) async fn cluster(
        seeds: Vec<Target>,
        usage: StoreOptions<'_>,
    ) -> Result<Self, ConnectError> {
        let layout = Layout::discover(&seeds).await?;
        let nodes = layout.nodes.clone();
        // First, so that its connections are made while the checks run.
        let cluster = Cluster::new(seeds, layout);
        let probes = cluster.probes(|number| checks::nonce_probe(usage.namespace, number));
        let checks = nodes.into_iter().map(async |(address, node)| {
            // A node that is down fails alone, at the start as later.
            let Ok(connection) = node.connect().await else {
                checks::unreadable(&node);
                return Ok(());
            };
            if let Some(key) = probes.get(&address) {
                checks::writable(&node, &connection, usage.namespace, Some(key.clone())).await?;
            }
            let memory = checks::memory(&node, &connection).await;
            crate::reserve::warn_if_full(memory.as_ref(), usage.reserve_percent);
            Ok(())
        });
        join_all(checks).await.into_iter().collect::<Result<(), ConnectError>>()?;
        Ok(Self::Cluster(cluster))
    }

    /// Each primary's address, with one of the numbered keys that goes to it.
    pub(crate) fn probes(&self, key: impl Fn(u32) -> String) -> HashMap<String, String> {
        match self {
            Self::Single(link) => [(link.target.address(), key(0))].into(),
            Self::Sentinel(primary) => [(primary.address(), key(0))].into(),
            Self::Cluster(cluster) => cluster.probes(key),
        }
    }

    pub(crate) async fn send(
        &self,
        key: &str,
        request: &mut Request,
    ) -> Result<Value, RecordError> {
        match self {
            Self::Single(link) => link.send(request).await,
            Self::Sentinel(primary) => primary.send(request).await,
            Self::Cluster(cluster) => cluster.send(key, request).await,
        }
    }
}

async fn checked_link(server: Target, usage: StoreOptions<'_>) -> Result<Link, ConnectError> {
    let connection = server.connect().await?;
    checks::writable(&server, &connection, usage.namespace, None).await?;
    let memory = checks::memory(&server, &connection).await;
    let link = Link::new(server, Some(connection));
    link.strangers.prime(memory.as_ref(), usage.reserve_percent).await;
    Ok(link)
}
