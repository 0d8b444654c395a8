//! What the proxy does with a client's request: checks the password, and relays it or opens a tunnel.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use http::header::{HOST, PROXY_AUTHENTICATE};
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader, copy_bidirectional};
use tokio::time::timeout;

use super::authority::Authority;
use super::failure::{self, refusal};
use super::hosts::Host;
use super::password::Password;
use super::relay::{Destination, Relay};
use super::route::Route;
use crate::listener;
use crate::reply::Body;
use crate::shutdown::Stopping;

/// A model may think, and a WebSocket stay quiet, for as long as the agent cares to wait.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_hours(24);
/// For a handshake, and between requests. Clients keep a connection for less, so they close first.
const TUNNEL_TIMEOUT: Duration = Duration::from_secs(600);
/// The first byte of a TLS handshake, and of no HTTP request.
const TLS_HANDSHAKE: u8 = 0x16;

pub(super) struct Server {
    pub(super) port: u16,
    pub(super) password: Password,
    pub(super) authority: Authority,
    pub(super) route: Route,
    pub(super) relay: Relay,
    pub(super) stopping: Stopping,
}

impl Server {
    pub(super) async fn answer(self: Arc<Self>, mut request: Request<Incoming>) -> Response<Body> {
        if !self.password.is_in(request.headers()) {
            let status = StatusCode::PROXY_AUTHENTICATION_REQUIRED;
            let mut response = refusal(status, "the proxy's password is missing or wrong");
            let challenge = HeaderValue::from_static("Basic realm=\"agentsig\"");
            response.headers_mut().insert(PROXY_AUTHENTICATE, challenge);
            return response;
        }
        if request.method() == Method::CONNECT {
            return self.connect(request).await;
        }
        restore_port(&mut request, self.port);
        // The version in which a client speaks to its proxy says nothing of the site.
        *request.version_mut() = request.version().min(Version::HTTP_11);
        let named = Host::of(request.uri()).zip(request.uri().scheme_str());
        match named.and_then(|(host, scheme)| self.relay.destination(scheme, &host).ok()) {
            Some(destination) => self.relay.send(&destination, request).await,
            None => {
                refusal(StatusCode::BAD_REQUEST, "expected an http or https URL with no user name")
            }
        }
    }

    async fn connect(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let Some(host) = Host::of_tunnel(request.uri()) else {
            return refusal(StatusCode::BAD_REQUEST, "expected CONNECT HOST:PORT");
        };
        let client = hyper::upgrade::on(request);
        if self.relay.signs_for(&host) {
            tokio::spawn(async move {
                if let Err(error) = self.open(client, &host).await {
                    failure::warn(host, format_args!("{error:#}"));
                }
            });
        } else {
            let mut site = match self.route.tunnel(&host).await {
                Ok(site) => TokioIo::new(site),
                Err(error) => return failure::of_error(host, error),
            };
            tokio::spawn(async move {
                if let Ok(client) = client.await {
                    // Either side may hang up at any time.
                    let _ = copy_bidirectional(&mut TokioIo::new(client), &mut site).await;
                }
            });
        }
        Response::default()
    }

    /// Plays the site's part in a tunnel. Browsers and Node send plain HTTP through tunnels too.
    async fn open(self: Arc<Self>, client: OnUpgrade, host: &Host) -> Result<()> {
        let Ok(client) = client.await else { return Ok(()) };
        // Larger reads bypass the buffer, which is only there to peek.
        let mut client = BufReader::with_capacity(1, TokioIo::new(client));
        // Browsers open tunnels that they never use.
        let Ok(Ok(&[first])) = timeout(TUNNEL_TIMEOUT, client.fill_buf()).await else {
            return Ok(());
        };
        if first != TLS_HANDSHAKE {
            return self.serve(client, "http", host).await;
        }
        let handshake = self.authority.acceptor(host.name())?.accept(client);
        match timeout(TUNNEL_TIMEOUT, handshake).await {
            Ok(Ok(client)) => self.serve(client, "https", host).await,
            Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => Err(error)
                .context("the client broke off TLS, and may not trust this run's authority"),
            _ => Ok(()),
        }
    }

    async fn serve(
        self: Arc<Self>,
        client: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        scheme: &str,
        host: &Host,
    ) -> Result<()> {
        let destination: Arc<Destination> = self.relay.destination(scheme, host)?.into();
        let stopping = self.stopping.clone();
        let answer = move |request| {
            let (server, destination) = (self.clone(), destination.clone());
            async move { server.relay.send(&destination, request).await }
        };
        if let Err(error) =
            listener::serve(client, answer, TUNNEL_TIMEOUT, IDLE_TIMEOUT, stopping).await
        {
            failure::unparsed(&error);
        }
        Ok(())
    }
}

/// When a library such as axios has applied the proxy, Node applies it again, and writes the proxy's
/// port into the target. `Host` then still has the site's.
fn restore_port<B>(request: &mut Request<B>, proxy_port: u16) {
    let restored = || {
        let target =
            Host::of(request.uri()).filter(|_| request.uri().port_u16() == Some(proxy_port))?;
        let named = request.headers().get(HOST)?.to_str().ok()?;
        let mut uri = request.uri().clone().into_parts();
        uri.authority = named.parse().ok();
        Uri::from_parts(uri)
            .ok()
            .filter(|it| Host::of(it).is_some_and(|it| it.name() == target.name()))
    };
    if let Some(uri) = restored() {
        *request.uri_mut() = uri;
    }
}
