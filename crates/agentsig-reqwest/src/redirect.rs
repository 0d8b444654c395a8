//! The request that follows a redirect, by reqwest's rules.

use http::header::{
    AUTHORIZATION, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, LOCATION,
    PROXY_AUTHORIZATION, REFERER, TRANSFER_ENCODING, WWW_AUTHENTICATE,
};
use http::{HeaderName, HeaderValue, Method};
use reqwest::{Request, Response, Url};

pub(crate) const CREDENTIALS: [HeaderName; 5] = [
    AUTHORIZATION,
    COOKIE,
    HeaderName::from_static("cookie2"),
    PROXY_AUTHORIZATION,
    WWW_AUTHENTICATE,
];

/// reqwest would forward these. A `Host` left in place would get the next site a signature that
/// is good at this one.
const BOUND_TO_ORIGIN: [HeaderName; 4] = [
    HOST,
    HeaderName::from_static("signature"),
    HeaderName::from_static("signature-agent"),
    HeaderName::from_static("signature-input"),
];

const BOUND_TO_BODY: [HeaderName; 5] = [
    HeaderName::from_static("content-digest"),
    CONTENT_ENCODING,
    CONTENT_LENGTH,
    CONTENT_TYPE,
    TRANSFER_ENCODING,
];

/// The headers that the client adds by itself, below all middleware.
#[derive(Clone, Debug)]
pub(crate) struct ClientHeaders {
    pub(crate) referer: bool,
    /// The credentials among its default headers.
    pub(crate) credentials: Vec<HeaderName>,
}

/// reqwest's own defaults, for a client that was put together by hand.
impl Default for ClientHeaders {
    fn default() -> Self {
        Self { referer: true, credentials: Vec::new() }
    }
}

/// What follows `response`, or `None` if that is final. `request` is the unsigned form of what was
/// sent, without its body if that is `spent`.
pub(crate) fn next_request(
    mut request: Request,
    spent: bool,
    response: &Response,
    client: &ClientHeaders,
) -> Option<Request> {
    let drops_body = match response.status().as_u16() {
        301 | 302 => request.method() == Method::POST,
        303 => true,
        307 | 308 => false,
        _ => return None,
    };
    let next = location(request.url(), response).filter(|_| drops_body || !spent)?;

    if drops_body {
        if request.method() != Method::HEAD {
            *request.method_mut() = Method::GET;
        }
        *request.body_mut() = None;
        remove(&mut request, BOUND_TO_BODY);
    }
    if next.origin() != request.url().origin() {
        remove(&mut request, CREDENTIALS.into_iter().chain(BOUND_TO_ORIGIN));
        // reqwest fills in a default header wherever the request has none.
        for name in &client.credentials {
            request.headers_mut().insert(name, HeaderValue::from_static(""));
        }
    }
    if client.referer {
        match referer(request.url(), &next) {
            Some(referer) => request.headers_mut().insert(REFERER, referer),
            None => request.headers_mut().remove(REFERER),
        };
    }
    *request.url_mut() = next;
    Some(request)
}

/// Removes the parts of a URL that are not for the wire: user name, password and fragment.
pub(crate) fn strip_private_parts(url: &mut Url) {
    // These fail only for a URL that cannot have them.
    let _ = url.set_username("");
    let _ = url.set_password(None);
    url.set_fragment(None);
}

fn location(base: &Url, response: &Response) -> Option<Url> {
    let location = str::from_utf8(response.headers().get(LOCATION)?.as_bytes()).ok()?;
    let mut url = base.join(location).ok()?;
    strip_private_parts(&mut url);
    Some(url)
}

fn referer(previous: &Url, next: &Url) -> Option<HeaderValue> {
    if previous.scheme() == "https" && next.scheme() == "http" {
        return None;
    }
    let mut referer = previous.clone();
    strip_private_parts(&mut referer);
    referer.as_str().parse().ok()
}

fn remove(request: &mut Request, names: impl IntoIterator<Item = HeaderName>) {
    for name in names {
        request.headers_mut().remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_https_url_is_no_referer_for_http() {
        let referer_for = |location| {
            let mut request = Request::new(Method::GET, "https://a.example/x#y".parse().unwrap());
            request.headers_mut().insert(REFERER, HeaderValue::from_static("https://a.example/"));
            let response = http::Response::builder().status(302).header(LOCATION, location);
            let response = response.body("").unwrap().into();
            let next = next_request(request, false, &response, &ClientHeaders::default());
            next.unwrap().headers().get(REFERER).cloned()
        };
        assert_eq!(referer_for("https://b.example/").unwrap(), "https://a.example/x");
        assert_eq!(referer_for("http://b.example/"), None);
    }
}
