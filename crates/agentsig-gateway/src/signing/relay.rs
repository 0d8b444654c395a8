//! Signs one request, sends it to its site, and brings the response back.

use std::pin::Pin;
use std::sync::Once;
use std::time::Duration;

use agentsig::sign::AnySigner;
use agentsig::tower::SignLayer;
use agentsig::{BoxError, Origin, Signer};
use anyhow::Result;
use bytes::Bytes;
use http::header::{
    ALT_SVC, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, HOST, TE, TRANSFER_ENCODING,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, Version};
use http_body::Body as HttpBody;
use http_body_util::{BodyExt, Collected, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::client::legacy;
use tower::util::MapResponse;
use tower::{Layer, ServiceExt};

use super::failure::{self, refusal, reported};
use super::hosts::{self, Host};
use super::sites::Sites;
use crate::hops;
use crate::reply::{Body, boxed};

/// A body that declares no more is read first, so that it is covered and can be sent again.
const MAX_HELD_BYTES: usize = 2 << 20;
/// How long a gRPC stream that must be covered has to end. Other bodies are held before the layer.
const GRPC_TIMEOUT: Duration = Duration::from_secs(2);

/// Boxed, because the compiler cannot see through the services' bounds that it is `Send`.
type Attempt = Pin<Box<dyn Future<Output = Result<Response<Body>, BoxError>> + Send>>;

pub(super) struct Relay {
    layer: SignLayer,
    needs_body: bool,
    sites: Sites,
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
    pub(super) fn new(signer: AnySigner, sites: Sites, only: Vec<Host>, allow_http: bool) -> Self {
        let needs_body = signer.needs_body();
        let layer =
            SignLayer::new(signer).max_body_bytes(MAX_HELD_BYTES).body_timeout(GRPC_TIMEOUT);
        let layer = if allow_http { layer.dangerous_allow_http() } else { layer };
        Self { layer, needs_body, sites, only, allow_http, http_warning: Once::new() }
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
        let media_type = head.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
        let is_grpc = media_type.is_some_and(|it| it.starts_with(b"application/grpc"));
        if !(is_small || to.signed && self.needs_body && !is_grpc) {
            // hyper would drop the body of a GET whose length it is not told.
            if size.exact().is_none() {
                head.headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
            }
            return self.attempt(to, head, boxed(body)).await;
        }
        let Some(body) = hold(body).await? else {
            let why = "the signature must cover the body, which is over 2 MiB";
            return Ok(reported(StatusCode::PAYLOAD_TOO_LARGE, to.origin.authority(), why));
        };
        if body.trailers().is_some() {
            return self.attempt(to, head, boxed(body)).await;
        }
        let body: Full<Bytes> = body.to_bytes().into();
        let spare = head.method.is_safe().then(|| head.clone());
        match (self.attempt(to, head, boxed(body.clone())).await, spare) {
            // A site may close a kept connection just as we use it, and the agent's own client,
            // which would have tried again, cannot tell that this is what happened.
            (Err(error), Some(head)) if is_lost_connection(&error) => {
                self.attempt(to, head, boxed(body)).await
            }
            (result, _) => result,
        }
    }

    fn attempt(&self, to: &Destination, head: Parts, body: Body) -> Attempt {
        let request = Request::from_parts(head, body);
        match to.signed {
            true => {
                let signing = self.layer.layer(self.sites.clone());
                let boxing = |it: Response<agentsig::tower::Body<Incoming>>| it.map(boxed);
                Box::pin(MapResponse::new(signing, boxing).oneshot(request))
            }
            false => {
                let response = self.sites.send(request);
                Box::pin(async { Ok(response.await?.map(boxed)) })
            }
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

fn is_lost_connection(error: &BoxError) -> bool {
    error.downcast_ref::<legacy::Error>().is_some_and(|error| !error.is_connect())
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
        headers.insert(CONNECTION, HeaderValue::from_static("te"));
    }
    let mut uri = to.root.clone().into_parts();
    uri.path_and_query =
        head.uri.path_and_query().cloned().or(Some(PathAndQuery::from_static("/")));
    (head.uri, head.version) = (Uri::from_parts(uri)?, Version::HTTP_11);
    head.extensions.clear();
    Ok(())
}

fn bring_back(
    mut response: Response<Body>,
    client: Option<OnUpgrade>,
    host: &str,
) -> Response<Body> {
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
