//! Sends a request that has passed to the upstream, and brings its response back.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig::resolve::Standing;
use agentsig::{Origin, Verdict, VerifiedAgent};
use agentsig_config::internal::{Locate, Peer, ProxySettings, VerdictExt, VerifierExt, describe};
use anyhow::{Context as _, Result, anyhow};
use http::{Request, Response, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_rustls::HttpsConnectorBuilder;
use hyper_util::client::legacy::connect::HttpConnector;

use super::headers::{self, Hop, RequestContext};
use super::pool::{Download, Places, Pool};
use super::upload::{Progress, Side, Upload};
use crate::listener::{Account, InFlight, RequestBody};
use crate::reply::{Body, boxed, failure};
use crate::{hops, identity, tls};

type Passed = Request<agentsig::tower::Body<RequestBody>>;
type Failed = (StatusCode, anyhow::Error);

/// It is spoken to in HTTP/1.1, where `Host` need not be the name that is connected to.
#[derive(Clone)]
pub(crate) struct Upstream(Arc<Inner>);

struct Inner {
    pool: Pool,
    timeout: Duration,
    /// Whether callers speak TLS to us.
    ends_tls: bool,
}

impl Upstream {
    pub(crate) fn new(
        settings: &ProxySettings,
        folder: &Path,
        places: Places,
        ends_tls: bool,
    ) -> Result<Self> {
        let origin = origin(&settings.upstream).at("upstream")?;
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout));
        let extra_ca = settings.upstream_extra_ca.as_ref().map(|path| folder.join(path));
        let connector = HttpsConnectorBuilder::new()
            .with_tls_config(tls::client(&origin, extra_ca.as_deref()).at("upstream_extra_ca")?)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let (origin, reuse) = (origin.to_string().parse()?, settings.upstream_reuse);
        let pool = Pool::new(connector, origin, settings.connect_timeout, reuse, places);
        Ok(Self(Arc::new(Inner { pool, timeout: settings.upstream_timeout, ends_tls })))
    }

    async fn forward(&self, mut request: Passed) -> Result<Response<Body>, Failed> {
        let (standing, progress) = (standing(&request), Progress::new());
        let account = request.extensions_mut().remove::<Arc<Account>>();
        let account = account.context("the request has no account").map_err(bad_request)?;
        if standing == Standing::Named {
            account.mark_named();
        }
        let (request, caller) = self.prepare(request, &progress, &account).map_err(bad_request)?;
        let mut response = tokio::select! {
            biased;
            sent = self.0.pool.send(request, standing) => sent.map_err(|error| blame(error, &progress))?,
            side = progress.stalled(self.0.timeout) => return Err(match side {
                Side::Caller => (StatusCode::REQUEST_TIMEOUT, anyhow!("the caller's body stalled")),
                Side::Upstream => (StatusCode::GATEWAY_TIMEOUT, anyhow!("the upstream did not answer in time")),
            }),
        };
        if !response.body().is_end_stream() && hops::has_other_coding(response.headers()) {
            let cause = anyhow!("the upstream used a transfer coding other than chunked");
            return Err((StatusCode::BAD_GATEWAY, cause));
        }
        let switches = response.status() == StatusCode::SWITCHING_PROTOCOLS;
        let is_websocket = switches && hops::is_websocket(response.headers());
        hops::prepare_response(response.headers_mut());
        *response.version_mut() = Version::HTTP_11;
        if !switches {
            return Ok(response.map(boxed));
        }
        let unasked =
            || (StatusCode::BAD_GATEWAY, anyhow!("the upstream switched protocols unasked"));
        let caller = caller.filter(|_| is_websocket).ok_or_else(unasked)?;
        hops::set_websocket(response.headers_mut());
        let upstream = hyper::upgrade::on(&mut response);
        let (head, download) = response.into_parts();
        tokio::spawn(tunnel(caller, upstream, download, account));
        Ok(Response::from_parts(head, Body::default()))
    }

    /// The request for the upstream, and the caller's side of a WebSocket if it asks for one.
    fn prepare(
        &self,
        request: Passed,
        progress: &Progress,
        account: &Arc<Account>,
    ) -> Result<(Request<Upload>, Option<OnUpgrade>)> {
        let (mut head, body) = request.into_parts();
        let verdict: Verdict = head.extensions.remove().context("the request has no verdict")?;
        let Peer { address, trusted, .. } =
            head.extensions.remove().context("the request has no peer")?;
        let peer =
            Hop { address, is_trusted: trusted.contains(address), uses_tls: self.0.ends_tls };
        // With a body, a refused upgrade could not go with `Connection: close`.
        let has_body = !body.is_end_stream();
        let caller =
            head.extensions.remove().filter(|_| !has_body && hops::asks_for_websocket(&head));
        let (agent, origin) = (verdict.agent(), verdict.origin(&head));
        let context = RequestContext {
            identity: &identity::fields(&verdict),
            covered: &agent.into_iter().flat_map(VerifiedAgent::covered).collect::<Vec<_>>(),
            schemes: verdict.verifier().headers(),
            origin: origin.as_deref(),
            peer,
            has_body,
        };
        headers::prepare_request(&mut head, &context);
        if caller.is_some() {
            hops::set_websocket(&mut head.headers);
        }
        if head.uri.authority().is_some() {
            head.uri = head
                .uri
                .path_and_query()
                .cloned()
                .map(Uri::from)
                .context("the request has no path")?;
        }
        head.version = Version::HTTP_11;
        let upload = match has_body {
            true => Upload::Some {
                body,
                verdict: verdict.clone(),
                progress: progress.clone(),
                account: account.clone(),
            },
            false => Upload::None,
        };
        Ok((Request::from_parts(head, upload), caller))
    }
}

/// Once one side has closed its half, or stopped reading, nothing may be polling the caller's socket.
/// So the socket's own timer is not enough.
async fn tunnel(
    caller: OnUpgrade,
    upstream: OnUpgrade,
    mut download: Download,
    account: Arc<Account>,
) {
    let _in_flight = InFlight::upgrade(&account);
    let relay = async {
        download.hand_over().await;
        hops::tunnel(caller, upstream).await;
    };
    tokio::select! {
        () = relay => {}
        () = account.idle() => {}
        () = account.closed() => {}
    }
}

fn bad_request(error: anyhow::Error) -> Failed {
    (StatusCode::BAD_REQUEST, error)
}

impl tower::Service<Passed> for Upstream {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Passed) -> Self::Future {
        let upstream = self.clone();
        Box::pin(async move {
            Ok(upstream
                .forward(request)
                .await
                .unwrap_or_else(|(status, error)| failure(status, describe(&error))))
        })
    }
}

fn standing(request: &Passed) -> Standing {
    let mut agents = request.extensions().get().into_iter().flat_map(Verdict::agents);
    let is_named = agents.any(|agent| agent.standing() == Standing::Named);
    if is_named { Standing::Named } else { Standing::Stranger }
}

fn origin(upstream: &str) -> Result<Origin> {
    let has_scheme = |scheme| upstream.to_ascii_lowercase().starts_with(scheme);
    if has_scheme("http://") || has_scheme("https://") {
        return Ok(upstream.parse()?);
    }
    let mended = format!("http://{upstream}").parse::<Origin>();
    let example = mended.map_or("http://127.0.0.1:3000".to_owned(), |origin| origin.to_string());
    Err(anyhow!("the URL must start with http:// or https://, as in {example:?}"))
}

fn blame(error: anyhow::Error, progress: &Progress) -> Failed {
    let mut io_errors = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    let mut hyper_errors = error.chain().filter_map(|cause| cause.downcast_ref::<hyper::Error>());
    let status = if progress.side() == Side::Caller && hyper_errors.any(hyper::Error::is_user) {
        StatusCode::BAD_REQUEST
    } else if io_errors.any(|cause| cause.kind() == io::ErrorKind::TimedOut) {
        StatusCode::GATEWAY_TIMEOUT
    } else {
        StatusCode::BAD_GATEWAY
    };
    match tls::advice(&error) {
        Some(advice) => (status, anyhow!("the upstream's {advice} as upstream_extra_ca")),
        None => (status, error),
    }
}
