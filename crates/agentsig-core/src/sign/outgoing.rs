use std::fmt;
use std::sync::OnceLock;

use http::header::{COOKIE, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{Extensions, HeaderMap, Uri};

use super::error::{SignError, SignErrorKind};
use crate::origin::host_and_port;
use crate::{Clock, Origin, RequestView, SystemClock, UnixTime, fields};

/// A request that is about to be signed.
pub struct OutgoingRequest<'a> {
    head: &'a mut Parts,
    origin: Origin,
    body: Option<&'a [u8]>,
    /// Read only if none is given, since some targets have no clock.
    now: OnceLock<UnixTime>,
    is_redirect: bool,
    nonce: Option<&'a str>,
    challenge: Option<&'a HeaderMap>,
}

impl<'a> OutgoingRequest<'a> {
    /// A request with an absolute URI, which must be https or on loopback. `wss` and `ws` count as
    /// `https` and `http`. `body` is `None` for a stream, and empty if there is no body.
    ///
    /// A `Host` header overrides the URI's authority, as it does on the wire. Several `Cookie` lines
    /// become one, which every HTTP version reads alike.
    pub fn new(head: &'a mut Parts, body: Option<&'a [u8]>) -> Result<Self, SignError> {
        Self::checked(head, body, false)
    }

    /// Like [`new`](Self::new), but to any `http` destination, where an onlooker can take the
    /// signature and use it first.
    pub fn dangerous_allow_http(
        head: &'a mut Parts,
        body: Option<&'a [u8]>,
    ) -> Result<Self, SignError> {
        Self::checked(head, body, true)
    }

    fn checked(
        head: &'a mut Parts,
        body: Option<&'a [u8]>,
        allow_http: bool,
    ) -> Result<Self, SignError> {
        let refuse = |message: String| SignError::new(SignErrorKind::Destination, message);
        let mut origin =
            destination(&head.uri).map_err(|why| refuse(format!("cannot sign: {why}")))?;
        if !origin.is_secure() && !allow_http {
            return Err(refuse(format!(
                "will not sign for {origin}: use https, or dangerous_allow_http"
            )));
        }
        if let Some(host) = head.headers.get(HOST) {
            let host = Authority::try_from(host.as_bytes()).ok();
            let (host, port) = host.as_ref().and_then(host_and_port).ok_or_else(|| {
                refuse("cannot sign: the Host header is not a host name".to_owned())
            })?;
            origin = Origin::new(origin.scheme() == "https", host, port);
        }
        // A signature joins a field's lines with a comma, but HTTP/2 joins these with a semicolon.
        fields::join(&mut head.headers, COOKIE, b"; ", |line| !line.is_empty());
        Ok(Self {
            head,
            origin,
            body,
            now: OnceLock::new(),
            is_redirect: false,
            nonce: None,
            challenge: None,
        })
    }

    /// Signs at this time instead of the system's.
    #[must_use]
    pub fn with_time(mut self, now: UnixTime) -> Self {
        self.now = now.into();
        self
    }

    /// Signs with this nonce instead of a random one, to reproduce a known signature.
    #[must_use]
    pub fn with_nonce(mut self, nonce: &'a str) -> Self {
        self.nonce = Some(nonce);
        self
    }

    /// Signs in answer to the response with these headers, if there is one.
    #[must_use]
    pub fn with_challenge(mut self, headers: Option<&'a HeaderMap>) -> Self {
        self.challenge = headers;
        self
    }

    /// Says whether a redirect led to this request. It may then have left behind a header or a
    /// query that the first one had, so a signer covers only those that are still there.
    #[must_use]
    pub fn with_redirect(mut self, is_redirect: bool) -> Self {
        self.is_redirect = is_redirect;
        self
    }

    /// Whether a [redirect](Self::with_redirect) led to this request.
    pub fn is_redirect(&self) -> bool {
        self.is_redirect
    }

    /// The request as a verifier will see it.
    pub fn view(&self) -> RequestView<'_> {
        RequestView::new(&self.origin, self.head)
    }

    /// The headers, to which the signature is added.
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.head.headers
    }

    pub(super) fn extensions_mut(&mut self) -> &mut Extensions {
        &mut self.head.extensions
    }

    /// The body, or an error if it is a stream that was not buffered.
    pub fn body(&self) -> Result<&'a [u8], SignError> {
        self.body.ok_or_else(|| {
            SignError::new(
                SignErrorKind::Body,
                "the signature must cover the body, which is a stream",
            )
        })
    }

    /// The time to sign at.
    pub fn now(&self) -> UnixTime {
        *self.now.get_or_init(|| SystemClock.now())
    }

    /// The nonce that the caller chose, if any. Otherwise the signer draws one.
    pub fn nonce(&self) -> Option<&'a str> {
        self.nonce
    }

    /// The headers of the response that this request answers.
    pub fn challenge(&self) -> Option<&'a HeaderMap> {
        self.challenge
    }
}

impl fmt::Debug for OutgoingRequest<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OutgoingRequest").field(&self.view()).finish()
    }
}

/// The origin that `uri` leads to, or what is wrong with it. The URI may hold a credential, so it
/// is not quoted.
fn destination(uri: &Uri) -> Result<Origin, String> {
    match (uri.scheme_str(), uri.authority()) {
        (Some("https" | "http"), _) => Origin::of(uri).map_err(|error| error.to_string()),
        // A WebSocket opens with an HTTP request.
        (Some(scheme @ ("wss" | "ws")), Some(authority)) => {
            let (host, port) = host_and_port(authority).ok_or("the URL's host is not valid")?;
            Ok(Origin::new(scheme == "wss", host, port))
        }
        (Some(scheme), _) => Err(format!("the URL's scheme is {scheme}, and not https or http")),
        (None, Some(_)) => Err("the URL has no scheme; put https:// before its host".to_owned()),
        (None, None) => {
            Err("the URL is relative; give the whole of it, as in https://host/path".to_owned())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_clock_is_not_read_before_a_time_can_be_given() {
        let (mut head, ()) =
            http::Request::get("https://a.example/").body(()).unwrap().into_parts();
        let request = OutgoingRequest::new(&mut head, None).unwrap();
        assert_eq!(request.now.get(), None);
        assert_eq!(request.with_time(UnixTime::from_secs(7)).now().as_secs(), 7);
    }
}
