//! The connections to the upstream.
//!
//! hyper-util's pool serves any number of hosts and both versions of HTTP, and pays for that on every
//! request. With one host and HTTP/1.1, a stack of idle connections is enough.

use std::error::Error;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;
use std::{fmt, io};

use agentsig::BoxError;
use anyhow::Result;
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_rustls::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use tokio::time::{Instant, timeout};
use tower::ServiceExt;

use super::upload::Upload;

/// Under the 5 s after which Node and Apache close theirs, so that we do not send into a close.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

pub(super) struct Pool {
    connector: HttpsConnector<HttpConnector>,
    origin: Uri,
    connect_timeout: Duration,
    idle: Arc<Idle>,
}

/// Each connection with the time that it fell idle, the latest last.
#[derive(Default)]
struct Idle(Mutex<Vec<(SendRequest<Upload>, Instant)>>);

impl Pool {
    pub(super) fn new(
        connector: HttpsConnector<HttpConnector>,
        origin: Uri,
        connect_timeout: Duration,
    ) -> Self {
        let idle = Arc::default();
        tokio::spawn(close_unused(Arc::downgrade(&idle)));
        Self { connector, origin, connect_timeout, idle }
    }

    /// Sends a request that has its `Host`, and only a path and query for its URI. It is sent once
    /// at most: another connection is tried only if an idle one closed before a byte was written.
    pub(super) async fn send(&self, mut request: Request<Upload>) -> Result<Response<Incoming>> {
        loop {
            let (mut sender, was_idle) = match self.idle.take() {
                Some(sender) => (sender, true),
                // Boxed, so that the future of the usual case stays small.
                None => (Box::pin(self.connect()).await?, false),
            };
            match sender.try_send_request(request).await {
                Ok(response) => {
                    self.give_back(sender);
                    return Ok(response);
                }
                Err(mut failed) => match failed.take_message().filter(|_| was_idle) {
                    Some(unsent) => request = unsent,
                    None => return Err(failed.into_error().into()),
                },
            }
        }
    }

    async fn connect(&self) -> Result<SendRequest<Upload>> {
        // The connector's own timeout leaves out the name lookup and the TLS handshake.
        let connecting = self.connector.clone().oneshot(self.origin.clone());
        let stream = timeout(self.connect_timeout, connecting).await;
        let stream =
            stream.unwrap_or_else(|_| Err(io::Error::from(io::ErrorKind::TimedOut).into()));
        // A head in one buffer goes out by `send`, which costs the kernel less than `writev`.
        let handshake =
            http1::Builder::new().writev(false).handshake(stream.map_err(CannotConnect)?);
        let (mut sender, connection) = handshake.await?;
        // Its errors reach the request or the body that they concern.
        tokio::spawn(connection.with_upgrades());
        sender.ready().await?;
        Ok(sender)
    }

    /// A connection is idle once both bodies have passed.
    fn give_back(&self, mut sender: SendRequest<Upload>) {
        if sender.is_ready() {
            return self.idle.put(sender);
        }
        let idle = Arc::downgrade(&self.idle);
        tokio::spawn(async move {
            if let (Ok(()), Some(idle)) = (sender.ready().await, idle.upgrade()) {
                idle.put(sender);
            }
        });
    }
}

impl Idle {
    fn take(&self) -> Option<SendRequest<Upload>> {
        let (sender, since) = self.lock().pop()?;
        // The others are older still.
        (since.elapsed() < IDLE_TIMEOUT).then_some(sender)
    }

    fn put(&self, sender: SendRequest<Upload>) {
        let now = Instant::now();
        self.lock().push((sender, now));
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(SendRequest<Upload>, Instant)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn close_unused(idle: Weak<Idle>) {
    loop {
        tokio::time::sleep(IDLE_TIMEOUT).await;
        let Some(idle) = idle.upgrade() else { return };
        idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT);
    }
}

#[derive(Debug)]
struct CannotConnect(BoxError);

impl fmt::Display for CannotConnect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("cannot connect to the upstream")
    }
}

impl Error for CannotConnect {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(&*self.0)
    }
}
