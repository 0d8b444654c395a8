use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::{BoxError, RequestView, UnixTime};
use agentsig_rfc9421::directory;
use http::{HeaderMap, Request};

use super::listing::Directory;
use crate::BoxFuture;

pub(super) const RETRY_INTERVAL: Duration = Duration::from_secs(10);
const RENEWAL_INTERVAL: Duration = Duration::from_hours(1);
const SIGNING_TIMEOUT: Duration = Duration::from_secs(5);
/// How long signatures last beyond `max-age`: verifiers stretch that, and serve stale copies.
const GRACE: Duration = Duration::from_hours(48);

/// A directory's response signatures, made on a schedule that requests cannot speed up.
#[derive(Default)]
pub(super) struct Signatures {
    /// The headers, and when they were made.
    latest: Option<(HeaderMap, UnixTime)>,
    /// From the last attempt to the next.
    pause: Option<Range<UnixTime>>,
    /// Kept here so that if its caller hangs up, the next one carries on with it.
    attempt: Option<BoxFuture<Result<(HeaderMap, UnixTime), BoxError>>>,
}

impl Signatures {
    /// Signatures that will outlast a cached copy, if the keys have made any.
    pub(super) async fn current(&mut self, directory: &Arc<Directory>) -> Option<HeaderMap> {
        let now = directory.clock.now();
        if !self.pause.as_ref().is_some_and(|pause| pause.contains(&now)) {
            self.pause = Some(now..now + RETRY_INTERVAL);
            self.attempt = Some(Box::pin(sign(directory.clone(), now)));
        }
        if let Some(attempt) = &mut self.attempt {
            let result = attempt.await;
            self.attempt = None;
            match result {
                Ok((headers, created)) => {
                    self.pause = Some(created..created + RENEWAL_INTERVAL);
                    self.latest = Some((headers, created));
                }
                Err(error) => tracing::error!(error, "the key directory could not be signed"),
            }
        }
        let (headers, created) = self.latest.as_ref()?;
        (now < *created + GRACE).then(|| headers.clone())
    }
}

async fn sign(of: Arc<Directory>, now: UnixTime) -> Result<(HeaderMap, UnixTime), BoxError> {
    let (head, ()) = Request::new(()).into_parts();
    let request = RequestView::new(&of.origin, &head);
    let signing =
        directory::sign(request, of.body.as_bytes(), &of.signers, now, of.max_age + GRACE);
    Ok((tokio::time::timeout(SIGNING_TIMEOUT, signing).await??, now))
}
