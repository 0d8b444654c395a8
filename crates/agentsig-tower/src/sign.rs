use std::fmt::Display;
use std::future::poll_fn;
use std::task::{Context, Poll};

use agentsig_core::sign::{AnySigner, OutgoingRequest, SignError, SignErrorKind, Signer};
use agentsig_core::{BoxError, Limits, Origin, RequestView};
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use crate::{Body, OpaqueFuture, take_ready};

/// Signs the requests of a hyper client, or of any other service that takes absolute URIs.
///
/// ```
/// use agentsig_core::keys::SigningKey;
/// use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
/// use agentsig_tower::{Body, SignLayer};
/// use hyper_util::{client::legacy::Client, rt::TokioExecutor};
/// use tower::Layer;
///
/// let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
/// let client = Client::builder(TokioExecutor::new()).build_http::<Body<String>>();
/// let client = SignLayer::new(signer).layer(client);
/// # Ok::<(), agentsig_core::BoxError>(())
/// ```
///
/// - A body in memory, such as `Full` or `String`, is shown to the signer. A stream is buffered
///   only if the signer needs it.
/// - One challenge is answered, unless the body is a stream that has been spent.
/// - A signed response is buffered and verified, and gets [`VerifiedResponse`](agentsig_core::sign::VerifiedResponse)
///   in its extensions.
/// - An error is the inner service's or a [`SignError`], which `downcast_ref` tells apart.
///
/// Put retries and decompression outside this layer, so that each attempt is signed anew and
/// responses are verified as they were sent.
///
/// # Redirects
///
/// The layer follows none, and signs for whatever destination it is given. A layer that follows
/// redirects belongs outside it, and must keep to the first origin unless the signer's
/// [`scope`](Signer::scope) is `AnyOrigin`.
#[derive(Clone, Debug)]
pub struct SignLayer {
    signer: AnySigner,
    max_body_bytes: usize,
    allow_http: bool,
}

impl SignLayer {
    /// A layer that signs with `signer`.
    pub fn new(signer: impl Signer) -> Self {
        let max_body_bytes = Limits::default().max_body_bytes;
        Self { signer: AnySigner::new(signer), max_body_bytes, allow_http: false }
    }

    /// Sets the size beyond which a streamed request or a signed response is an error instead of
    /// being buffered. Default: 2 MiB.
    #[must_use]
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.max_body_bytes = bytes;
        self
    }

    /// Signs for `http` destinations beyond loopback, where an onlooker can take a signature and
    /// use it first.
    #[must_use]
    pub fn dangerous_allow_http(mut self) -> Self {
        self.allow_http = true;
        self
    }
}

impl<S> Layer<S> for SignLayer {
    type Service = Sign<S>;

    fn layer(&self, inner: S) -> Sign<S> {
        Sign { inner, layer: self.clone() }
    }
}

/// The service that [`SignLayer`] makes.
#[derive(Clone, Debug)]
pub struct Sign<S> {
    inner: S,
    layer: SignLayer,
}

impl<S, ReqBody, ResBody> Service<Request<ReqBody>> for Sign<S>
where
    S: Service<Request<Body<ReqBody>>, Response = Response<ResBody>> + Clone + Send + 'static,
    S::Error: Into<BoxError>,
    S::Future: Send,
    ReqBody: HttpBody<Error: Display + Send> + Send + 'static,
    ResBody: HttpBody<Error: Display + Send> + Send + 'static,
{
    type Response = Response<Body<ResBody>>;
    type Error = BoxError;
    type Future = OpaqueFuture<Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.inner.poll_ready(cx).map_err(Into::into)
    }

    fn call(&mut self, request: Request<ReqBody>) -> Self::Future {
        let (mut inner, layer) = (take_ready(&mut self.inner), self.layer.clone());
        let (unsigned, mut body) = request.map(Body::untouched).into_parts();
        OpaqueFuture::new(async move {
            let bytes = layer.bytes_to_sign(&mut body).await?;
            let spare = body.try_clone();
            let mut sent = layer.sign(&unsigned, bytes.as_deref(), None).await?;
            let request = Request::from_parts(sent.head.clone(), body);
            let mut response = inner.call(request).await.map_err(Into::into)?;
            if let (true, Some(body)) = (layer.review(&sent, &response), spare) {
                // The body goes first: it may hold the connection that the answer needs.
                let challenge = response.into_parts().0.headers;
                poll_fn(|cx| inner.poll_ready(cx).map_err(Into::into)).await?;
                sent = layer.sign(&unsigned, bytes.as_deref(), Some(&challenge)).await?;
                let request = Request::from_parts(sent.head.clone(), body);
                response = inner.call(request).await.map_err(Into::into)?;
                layer.review(&sent, &response);
            }
            Ok(layer.verify(&sent, response).await?)
        })
    }
}

/// The head of a request as it was sent.
struct Signed {
    origin: Origin,
    head: Parts,
}

impl Signed {
    fn view(&self) -> RequestView<'_> {
        RequestView::new(&self.origin, &self.head)
    }
}

impl SignLayer {
    /// The body, unless it is a stream that the signer can do without.
    async fn bytes_to_sign<B: HttpBody<Error: Display>>(
        &self,
        body: &mut Body<B>,
    ) -> Result<Option<Bytes>, SignError> {
        let in_memory = body.in_memory().map(join);
        if in_memory.is_some() || !self.signer.needs_body() {
            return Ok(in_memory);
        }
        let chunks = body.read(self.max_body_bytes, None).await.map_err(|error| {
            SignError::new(SignErrorKind::Body, format!("cannot sign the request: {error}"))
        })?;
        Ok(Some(join(chunks)))
    }

    async fn sign(
        &self,
        unsigned: &Parts,
        body: Option<&[u8]>,
        challenge: Option<&HeaderMap>,
    ) -> Result<Signed, SignError> {
        let mut head = unsigned.clone();
        let request = match self.allow_http {
            true => OutgoingRequest::dangerous_allow_http(&mut head, body),
            false => OutgoingRequest::new(&mut head, body),
        };
        let mut request = request?.with_challenge(challenge);
        self.signer.sign(&mut request).await?;
        Ok(Signed { origin: request.view().origin().clone(), head })
    }

    /// Whether the signer would answer `response`.
    fn review<B>(&self, sent: &Signed, response: &Response<B>) -> bool {
        self.signer.review_response(sent.view(), response.status(), response.headers())
    }

    async fn verify<B: HttpBody<Error: Display>>(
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

fn join(chunks: &[Bytes]) -> Bytes {
    match chunks {
        [only] => only.clone(),
        _ => chunks.concat().into(),
    }
}
