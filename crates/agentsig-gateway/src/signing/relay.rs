//! Signs one request, sends it to its site, and brings the response back.

use std::pin::Pin;
use std::sync::Once;
use std::time::Duration;

use agentsig::sign::AnySigner;
use agentsig::tower::SignLayer;
use agentsig::{BoxError, Origin, Signer};
use agentsig_config::internal::grpc_media_type;
use anyhow::Result;
use bytes::Bytes;
use http::header::{ALT_SVC, CONTENT_LENGTH, EXPECT, HOST, TE, TRANSFER_ENCODING};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use http_body::Body as HttpBody;
use http_body_util::{BodyExt, Collected, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use tower::util::MapResponse;
use tower::{Layer, ServiceExt};

use super::failure::{self, refusal, reported};
use super::hosts::{self, Host};
use super::pool::{Lost, OnNewConnection, Pool};
use crate::hops;
use crate::reply::{Body, boxed};

/// A body that declares no more is read first, so that it is covered and can be sent again.
const MAX_HELD_BYTES: usize = 2 << 20;
/// How long a gRPC stream that must be covered has to end. Other bodies are held before the layer.
const GRPC_TIMEOUT: Duration = Duration::from_secs(2);

/// How often a request is sent that the site keeps turning away unread.
const MAX_TRIES: usize = 5;

/// Boxed, because the compiler cannot see through the services' bounds that it is `Send`.
type Exchange = Pin<Box<dyn Future<Output = Result<Response<Body>, BoxError>> + Send>>;

pub(super) struct Relay {
    layer: SignLayer,
    needs_body: bool,
    pool: Pool,
    only: Vec<Host>,
    allow_http: bool,
    http_warning: Once,
}

/// A site. What is signed and what is connected to both come from here, never from a request.
pub(super) struct Destination {
    origin: Origin,
    root: Uri,
    signed: bool,
}

impl Relay {
    pub(super) fn new(signer: AnySigner, pool: Pool, only: Vec<Host>, allow_http: bool) -> Self {
        let needs_body = signer.needs_body();
        let layer =
            SignLayer::new(signer).max_body_bytes(MAX_HELD_BYTES).body_timeout(GRPC_TIMEOUT);
        let layer = if allow_http { layer.dangerous_allow_http() } else { layer };
        Self { layer, needs_body, pool, only, allow_http, http_warning: Once::new() }
    }

    pub(super) fn signs_for(&self, host: &Host) -> bool {
        self.only.is_empty() || self.only.iter().any(|only| only.includes(host))
    }

    pub(super) fn destination(&self, scheme: &str, host: &Host) -> Result<Destination> {
        let (origin, wanted) = (host.origin(scheme)?, self.signs_for(host));
        let is_safe = origin.is_secure() || self.allow_http;
        if wanted && !is_safe {
            let why = "requests over http go unsigned, since an onlooker could use the signature";
            self.http_warning.call_once(|| failure::warn(origin.authority(), why));
        }
        Ok(Destination { root: origin.to_string().parse()?, origin, signed: wanted && is_safe })
    }

    pub(super) async fn send(
        &self,
        to: &Destination,
        request: Request<Incoming>,
    ) -> Response<Body> {
        let (host, (mut head, body)) = (to.origin.authority(), request.into_parts());
        if head.method == Method::CONNECT {
            return refusal(StatusCode::METHOD_NOT_ALLOWED, "a tunnel cannot hold another");
        } else if !hosts::names_only(&head, &to.origin) {
            return reported(
                StatusCode::MISDIRECTED_REQUEST,
                host,
                "the request names another host",
            );
        } else if hops::tokens(&head.headers, &TRANSFER_ENCODING).any(|it| it != "chunked") {
            return refusal(StatusCode::NOT_IMPLEMENTED, "the only transfer coding is chunked");
        }
        let client = head.extensions.remove().filter(|_| hops::asks_for_websocket(&head));
        let sent = async {
            readdress(&mut head, to, client.is_some())?;
            self.upload(to, head, body).await
        };
        match sent.await {
            Ok(response) => bring_back(response, client, host),
            Err(error) => failure::of_error(host, error),
        }
    }

    async fn upload(
        &self,
        to: &Destination,
        mut head: Parts,
        body: Incoming,
    ) -> Result<Response<Body>, BoxError> {
        let size = body.size_hint();
        let is_small = size.upper().is_some_and(|size| size <= MAX_HELD_BYTES as u64);
        // A gRPC stream may be waiting for a response, so the layer reads it under a time limit.
        let is_grpc = grpc_media_type(&head.method, &head.headers).is_some();
        if !(is_small || to.signed && self.needs_body && !is_grpc) {
            // hyper would drop the body of a GET whose length it is not told.
            if size.exact().is_none() {
                head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            return self.exchange(to, head, boxed(body)).await;
        }
        let Some(body) = hold(body).await? else {
            let why = "the signature must cover the body, which is over 2 MiB";
            return Ok(reported(StatusCode::PAYLOAD_TOO_LARGE, to.origin.authority(), why));
        };
        if body.trailers().is_some() {
            return self.exchange(to, head, boxed(body)).await;
        }
        let body: Full<Bytes> = body.to_bytes().into();
        // A site may close a kept connection just as we use it, and the agent's own client, which
        // would have tried again, cannot tell that this is what happened.
        let (mut tries, mut may_repeat) = (0, head.method.is_safe());
        loop {
            let result = self.exchange(to, head.clone(), boxed(body.clone())).await;
            tries += 1;
            match result.as_ref().err().and_then(|error| error.downcast_ref::<Lost>()) {
                Some(lost) if lost.is_unprocessed && tries < MAX_TRIES => {}
                Some(_) if may_repeat => may_repeat = false,
                _ => return result,
            }
            // However few requests a site takes on one connection, it takes the first.
            if tries > 1 {
                head.extensions.insert(OnNewConnection);
            }
        }
    }

    fn exchange(&self, to: &Destination, head: Parts, body: Body) -> Exchange {
        let request = Request::from_parts(head, body);
        match to.signed {
            true => {
                let signing = self.layer.layer(self.pool.clone());
                let boxing = |it: Response<agentsig::tower::Body<Body>>| it.map(boxed);
                Box::pin(MapResponse::new(signing, boxing).oneshot(request))
            }
            false => Box::pin(self.pool.clone().send(request)),
        }
    }
}

/// All of a body, unless it is too large.
async fn hold(body: Incoming) -> Result<Option<Collected<Bytes>>, BoxError> {
    if body.size_hint().lower() > MAX_HELD_BYTES as u64 {
        return Ok(None);
    }
    match boxed(Limited::new(body, MAX_HELD_BYTES)).collect().await {
        Err(error) if error.is::<LengthLimitError>() => Ok(None),
        collected => collected.map(Some),
    }
}

/// Turns the head that the agent sent to us into one for the site, without the proxy's password.
fn readdress(head: &mut Parts, to: &Destination, is_websocket: bool) -> Result<(), BoxError> {
    let headers = &mut head.headers;
    let takes_trailers = hops::tokens(headers, &TE).any(|coding| coding == "trailers");
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    hops::remove_hop_by_hop(headers, |_| false);
    // The client writes `Host` as the site's version of HTTP wants it, and we answer `Expect`.
    headers.remove(HOST);
    headers.remove(EXPECT);
    if is_websocket {
        hops::set_websocket(headers);
    } else if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let mut uri = to.root.clone().into_parts();
    let target = head.uri.path_and_query().cloned().unwrap_or(PathAndQuery::from_static("/"));
    // Only ASCII can be signed. A browser would have escaped the rest in this way.
    uri.path_and_query = Some(match to.signed && !target.as_str().is_ascii() {
        true => utf8_percent_encode(target.as_str(), &AsciiSet::EMPTY).to_string().parse()?,
        false => target,
    });
    // Without TLS, only the agent knows that a site speaks HTTP/2, and it may speak nothing else.
    if head.version != Version::HTTP_2 || to.origin.scheme() == "https" {
        head.version = Version::HTTP_11;
    }
    head.uri = Uri::from_parts(uri)?;
    head.extensions.clear();
    Ok(())
}

fn bring_back(
    mut response: Response<Body>,
    client: Option<OnUpgrade>,
    host: &str,
) -> Response<Body> {
    if !response.body().is_end_stream() && hops::has_other_coding(response.headers()) {
        let why = "the site used a transfer coding other than chunked";
        return reported(StatusCode::BAD_GATEWAY, host, why);
    }
    let client = client.filter(|_| hops::is_websocket(response.headers()));
    hops::prepare_response(response.headers_mut());
    // It invites the client to reach the site by a way that does not lead through here.
    response.headers_mut().remove(ALT_SVC);
    *response.version_mut() = Version::HTTP_11;
    match (response.status(), client) {
        (StatusCode::SWITCHING_PROTOCOLS, Some(client)) => {
            hops::set_websocket(response.headers_mut());
            tokio::spawn(hops::tunnel(client, hyper::upgrade::on(&mut response)));
            response
        }
        (StatusCode::SWITCHING_PROTOCOLS, None) => {
            reported(StatusCode::BAD_GATEWAY, host, "the site switched protocols unasked")
        }
        (StatusCode::PROXY_AUTHENTICATION_REQUIRED, _) => {
            reported(StatusCode::BAD_GATEWAY, host, "the next proxy wants another password")
        }
        _ => response,
    }
}
