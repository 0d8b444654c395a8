//! Strangers use up their share of body buffers, of tables and of Redis, all at once, and a named
//! agent carries on.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use agentsig::redis::RedisNonceStore;
use agentsig::web_bot_auth::Details;
use agentsig::{Limits, Reason, Resolver, Verdict, VerifyLayer};
use agentsig_core::internal::VerifyingKeyExt;
use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use http::{Request, Response};
use http_body::{Body, Frame};
use http_body_util::{Full, StreamBody};
use tokio::task::JoinSet;
use tower::{Layer, ServiceExt, service_fn};

use crate::agents::{Agent, body, request};
use crate::process;
use crate::report::{Scorecard, uses_ifma};
use crate::site::{self, Site};
use crate::timing::{Series, micros};

/// The keys that can have a table at once.
const TABLES: usize = 64;
const STRANGERS: usize = TABLES + 6;
const NAMED_REQUESTS: usize = 5000;
const NAMED_BODY: usize = 16 << 10;
/// Strangers' requests in flight while they fill Redis.
const AT_ONCE: usize = 64;

#[derive(Clone)]
struct Door(VerifyLayer);

pub(super) fn run(site: &Site, card: &mut Scorecard) -> Result<()> {
    let redis = process::redis(&["--maxmemory", "12mb", "--maxmemory-policy", "noeviction"])?;
    let strangers: Vec<_> = (0..STRANGERS).map(|number| site.web_bot_auth(number)).collect();
    // The first shows what a request takes without strangers. It has a verifier of its own, so that
    // its table is gone before they come.
    let [early, named] = [STRANGERS, STRANGERS + 1].map(|number| site.web_bot_auth(number));
    site.runtime.block_on(async {
        let store = RedisNonceStore::connect(format!("redis://{}", redis.address)).await?;
        let door = |agent: &Agent, resolver: &Resolver| {
            let verifier = site::verifier(resolver).name_agents([&agent.id]);
            let mut limits = Limits::default();
            // The stalled bodies must outlast the run.
            limits.body_timeout = Duration::from_mins(10);
            let verifier = verifier.limits(limits).nonce_store(store.clone()).build()?;
            anyhow::Ok(Door(VerifyLayer::new(verifier)))
        };
        let alone = door(&early, &site.resolver()?.build()?)?.carry_on(&early, &[]).await?;

        let resolver = site.resolver()?.build()?;
        let door = door(&named, &resolver)?;
        // With the same keys, but nonces in memory: earning the tables would fill Redis too soon.
        let roomy = Door(VerifyLayer::new(site::verifier(&resolver).build()?));
        let tables = roomy.take_tables(&strangers).await?;
        door.fill_redis(&strangers).await?;
        let mut stalled = door.take_buffers(&strangers[0]).await?;
        let beset = door.carry_on(&named, &strangers).await?;
        while stalled.try_join_next().is_some() {}

        card.judge(
            "Reserves: strangers' body buffers",
            format!(
                "{} bodies stall; {} of {} more refused",
                stalled.len(),
                beset.no_buffer,
                NAMED_REQUESTS
            ),
            "all refused",
            beset.no_buffer == NAMED_REQUESTS,
        );
        card.judge(
            "Reserves: strangers' part of Redis",
            format!("full; {} of {} more nonces refused", beset.no_redis, NAMED_REQUESTS),
            "all refused",
            beset.no_redis == NAMED_REQUESTS,
        );
        let gets = u8::from(beset.has_table);
        let result =
            format!("{tables} of {STRANGERS} busy strangers have one; the named agent gets {gets}");
        let (target, met) = match uses_ifma() {
            true => ("none, with IFMA", tables == 0 && !beset.has_table),
            false => ("strangers run out, and it gets one", tables == TABLES && beset.has_table),
        };
        card.judge("Reserves: tables", result, target, met);
        let failed = format!("{} of {NAMED_REQUESTS} failed", beset.failed);
        card.judge(
            "Reserves: a named agent's POSTs",
            failed,
            "none",
            beset.failed + alone.failed == 0,
        );
        let [quiet, loud] =
            [alone, beset].map(|it| [0.5, 0.99].map(|share| it.micros.quantile(share)));
        card.judge(
            "Reserves: their p50 and p99",
            format!(
                "{:.0} and {:.0} µs; {:.0} and {:.0} without strangers",
                loud[0], loud[1], quiet[0], quiet[1]
            ),
            "p99 at most 1 ms longer",
            loud[1] <= quiet[1] + 1000.0,
        );
        Ok(())
    })
}

#[derive(Default)]
struct Tally {
    failed: usize,
    micros: Series,
    has_table: bool,
    /// Strangers' requests that were refused for want of each.
    no_buffer: usize,
    no_redis: usize,
}

impl Door {
    async fn knock<B>(&self, request: Request<B>) -> Result<Verdict>
    where
        B: Body<Error = Infallible> + Send + 'static,
    {
        let application = service_fn(async |_| anyhow::Ok(Response::new(Full::<Bytes>::default())));
        let mut response = self.0.layer(application).oneshot(request).await?;
        response.extensions_mut().remove().context("there is no verdict")
    }

    async fn get(&self, agent: &Agent) -> Result<Verdict> {
        self.knock(agent.get().map(Full::new)).await
    }

    /// Each earns a try at a table, with time between the tries. Gives how many have one.
    async fn take_tables(&self, strangers: &[Agent]) -> Result<usize> {
        let mut tables = 0;
        for stranger in strangers {
            let mut verdicts = stream::iter(0..2100).map(|_| self.get(stranger)).buffered(AT_ONCE);
            while verdicts.next().await.transpose()?.is_some() {}
            tokio::time::sleep(Duration::from_millis(110)).await;
            tables += usize::from(has_table(&self.get(stranger).await?));
            for earlier in strangers {
                self.get(earlier).await?;
            }
        }
        Ok(tables)
    }

    /// Sends nonces until 1,000 in a row are refused.
    async fn fill_redis(&self, strangers: &[Agent]) -> Result<()> {
        let turns = stream::iter(strangers.iter().cycle().take(500_000));
        let mut verdicts = turns.map(|stranger| self.get(stranger)).buffered(AT_ONCE);
        let mut refused = 0;
        while refused < 1000 {
            let reason = verdicts.next().await.context("Redis never filled")??.reason();
            refused = if reason == Some(Reason::NonceStoreUnavailable) { refused + 1 } else { 0 };
        }
        Ok(())
    }

    /// Starts bodies of ever smaller sizes that never end, until not even 1 KiB is left.
    async fn take_buffers(&self, stranger: &Agent) -> Result<JoinSet<Result<Verdict>>> {
        let mut stalled = JoinSet::new();
        for len in (10..=21).rev().map(|bits| 1 << bits) {
            let data = body(len);
            loop {
                let stalling = |data| {
                    StreamBody::new(stream::iter([Ok(Frame::data(data))]).chain(stream::pending()))
                };
                let (door, request) = (self.clone(), stranger.sign(request(data.clone())));
                let mut upload = Box::pin(async move { door.knock(request.map(stalling)).await });
                // Its key is cached, so the first poll gets as far as the body.
                match tokio::task::unconstrained(&mut upload).now_or_never() {
                    Some(_) => break,
                    None => stalled.spawn(upload),
                };
                ensure!(stalled.len() < 1000, "the buffers never ran out");
            }
        }
        Ok(stalled)
    }

    /// The named agent's POSTs. Beside each, a stranger asks for a buffer and for a place in Redis,
    /// which also keeps its table in use.
    async fn carry_on(&self, named: &Agent, strangers: &[Agent]) -> Result<Tally> {
        let post = |agent: &Agent| agent.sign(request(body(NAMED_BODY))).map(Full::new);
        let (mut tally, mut strangers) = (Tally::default(), strangers.iter().cycle());
        for _ in 0..NAMED_REQUESTS {
            let theirs = strangers.next().map(|it| {
                let (door, post, get) = (self.clone(), post(it), it.get().map(Full::new));
                tokio::spawn(async move { (door.knock(post).await, door.knock(get).await) })
            });
            let request = post(named);
            let start = Instant::now();
            let verdict = self.knock(request).await?;
            tally.micros.push(micros(start.elapsed()));
            tally.failed += usize::from(verdict.agent().is_none());
            tally.has_table = has_table(&verdict);
            if let Some(theirs) = theirs {
                let (post, get) = theirs.await?;
                tally.no_buffer += usize::from(post?.reason() == Some(Reason::BodyUnreadable));
                tally.no_redis += usize::from(get?.reason() == Some(Reason::NonceStoreUnavailable));
            }
        }
        Ok(tally)
    }
}

fn has_table(verdict: &Verdict) -> bool {
    verdict
        .agent()
        .and_then(|agent| agent.details())
        .is_some_and(|it: &Details| it.key().has_table())
}
