//! One request on the wire: its body read, its head signed, and its response verified.

use std::fmt::Display;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use agentsig_core::internal::grpc_media_type;
use agentsig_core::sign::{AnySigner, OutgoingRequest, SignError, SignErrorKind, Signer};
use agentsig_core::{Origin, RequestView};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request, Response, Uri};
use http_body::Body as HttpBody;

use crate::body::{Body, ReadError, within};

/// A gRPC stream may be waiting for a response before it goes on, and would then never end.
const GRPC_BODY_TIMEOUT: Duration = Duration::from_secs(2);

/// A signer, and how it is applied to one request.
#[derive(Clone, Debug)]
pub(super) struct Signing {
    pub(super) signer: AnySigner,
    pub(super) max_body_bytes: usize,
    pub(super) body_timeout: Option<Duration>,
    pub(super) origin: Option<Origin>,
    pub(super) allow_http: bool,
}

/// The head of a request as it was sent.
pub(super) struct Signed {
    origin: Origin,
    head: Parts,
}

impl Signed {
    fn view(&self) -> RequestView<'_> {
        RequestView::new(&self.origin, &self.head)
    }

    pub(super) fn request<B>(&self, unsigned: &Parts, body: B) -> Request<B> {
        let mut request = Request::from_parts(self.head.clone(), body);
        request.uri_mut().clone_from(&unsigned.uri);
        request
    }
}

/// What is known of a request's body.
pub(super) enum Content {
    Whole(Bytes),
    /// A stream that had ended already. The signer sees it only if it cannot do without.
    Ended(Bytes),
    Stream,
}

impl Signing {
    pub(super) async fn content<B: HttpBody<Error: Display>>(
        &self,
        head: &Parts,
        body: &mut Body<B>,
    ) -> Result<Content, SignError> {
        if let Some(chunks) = body.in_memory() {
            return Ok(Content::Whole(join(chunks)));
        }
        let is_grpc = grpc_media_type(&head.method, &head.headers).is_some();
        let read = async { body.read(self.max_body_bytes, None).await.map(join) };
        if !self.signer.needs_body() {
            // tonic streams even a single message, which must be kept to answer a challenge.
            let ended = if is_grpc { without_waiting(read).await } else { None };
            return Ok(ended.and_then(Result::ok).map_or(Content::Stream, Content::Ended));
        }
        let is_channel = is_grpc && self.origin.is_some();
        let read = match self.body_timeout.or(is_channel.then_some(GRPC_BODY_TIMEOUT)) {
            Some(timeout) => within(timeout, read).await,
            None => read.await,
        };
        read.map(Content::Whole).map_err(|error| {
            let why = match error {
                ReadError::TimedOut(timeout) => format!(
                    "the signature must cover the body, and its stream was still open after {timeout:?}"
                ),
                error => error.to_string(),
            };
            SignError::new(SignErrorKind::Body, format!("cannot sign the request: {why}"))
        })
    }

    pub(super) async fn sign(
        &self,
        unsigned: &Parts,
        content: &Content,
        challenge: Option<&HeaderMap>,
    ) -> Result<Signed, SignError> {
        let sign = |body| self.sign_over(unsigned, body, challenge);
        match content {
            Content::Whole(bytes) => sign(Some(bytes)).await,
            Content::Ended(bytes) => match sign(None).await {
                Err(error) if error.kind() == SignErrorKind::Body => sign(Some(bytes)).await,
                signed => signed,
            },
            Content::Stream => sign(None).await,
        }
    }

    /// The whole URL that `uri` stands for.
    fn absolute(&self, uri: &Uri) -> Result<Uri, SignError> {
        let refuse = |message| SignError::new(SignErrorKind::Destination, message);
        if uri.authority().is_some() {
            return Ok(uri.clone());
        }
        let origin = self.origin.as_ref().ok_or_else(|| {
            refuse(
                "cannot sign: the URI is relative; give the whole URL, or name the server with \
                 SignLayer::origin or SignLayer::grpc",
            )
        })?;
        let whole = Uri::builder().scheme(origin.scheme()).authority(origin.authority());
        let whole =
            whole.path_and_query(uri.path_and_query().map_or("/", |it| it.as_str())).build();
        whole.map_err(|error| refuse("cannot sign: the URI is not a path").with_source(error))
    }

    async fn sign_over(
        &self,
        unsigned: &Parts,
        body: Option<&[u8]>,
        challenge: Option<&HeaderMap>,
    ) -> Result<Signed, SignError> {
        let mut head = unsigned.clone();
        head.uri = self.absolute(&unsigned.uri)?;
        let request = match self.allow_http {
            true => OutgoingRequest::dangerous_allow_http(&mut head, body),
            false => OutgoingRequest::new(&mut head, body),
        };
        let mut request = request?.with_challenge(challenge);
        self.signer.sign_within(&mut request, self.max_body_bytes).await?;
        Ok(Signed { origin: request.view().origin().clone(), head })
    }

    /// Whether the signer would answer `response`.
    pub(super) fn review<B>(&self, sent: &Signed, response: &Response<B>) -> bool {
        self.signer.review_response(sent.view(), response.status(), response.headers())
    }

    pub(super) async fn verify<B: HttpBody<Error: Display>>(
        &self,
        request: &Signed,
        response: Response<B>,
    ) -> Result<Response<Body<B>>, SignError> {
        let (mut head, mut body) = response.map(Body::untouched).into_parts();
        if self.signer.must_verify(head.status, &head.headers)? {
            let chunks = body.read(self.max_body_bytes, None).await.map_err(|error| {
                SignError::new(SignErrorKind::Body, format!("cannot verify the response: {error}"))
            })?;
            let mut whole = Response::from_parts(head, join(chunks));
            self.signer.verify_and_mark(request.view(), &mut whole).await?;
            head = whole.into_parts().0;
        }
        Ok(Response::from_parts(head, body))
    }
}

async fn without_waiting<T>(future: impl Future<Output = T>) -> Option<T> {
    let mut future = pin!(future);
    match poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await {
        Poll::Ready(output) => Some(output),
        Poll::Pending => None,
    }
}

fn join(chunks: &[Bytes]) -> Bytes {
    match chunks {
        [only] => only.clone(),
        _ => chunks.concat().into(),
    }
}
