//! The site's own robots.txt.

use std::sync::Arc;
use std::time::Duration;

use agentsig_core::Origin;
use agentsig_crawlers::internal::{MAX_ROBOTS_BYTES, RobotsTxt};
use http::StatusCode;

use crate::cache::{CachedSource, Context, Fault, Found};
use crate::{ResolverLimits, https};

const REFRESH: Duration = Duration::from_hours(1);
/// The last good file stays.
const MAX_AGE: Duration = Duration::from_hours(365 * 24);

pub(super) struct RobotsFiles(pub(super) Arc<https::Client>);

impl CachedSource for RobotsFiles {
    type Value = Arc<RobotsTxt>;

    const SOURCE: &'static str = "robots";

    async fn fetch(
        &self,
        url: &str,
        previous: Option<&Self::Value>,
        Context { time, .. }: &Context,
    ) -> Result<Found<Self::Value>, Fault> {
        let own = url.parse().ok().and_then(|uri| Origin::of(&uri).ok());
        let reply = self.0.follow(url, own.as_ref(), MAX_ROBOTS_BYTES).await?;
        // A site that takes its file away allows everything.
        let is_gone = matches!(reply.status, StatusCode::NOT_FOUND | StatusCode::GONE);
        let reply = if is_gone && previous.is_some() { reply } else { reply.ok(time.wall())? };
        let robots = RobotsTxt::parse(reply.body()).map_err(Fault::new)?;
        let bytes = robots.bytes();
        Ok(Found { refresh_at: REFRESH, ..Found::new(robots.into(), bytes, MAX_AGE) })
    }

    fn describe(&self, url: &str) -> String {
        format!("the robots.txt at {}", https::without_query(url))
    }

    fn patience(_: &ResolverLimits) -> Duration {
        super::PATIENCE
    }

    fn max_ages(_: &ResolverLimits) -> (Duration, Duration) {
        (MAX_AGE, MAX_AGE)
    }
}
