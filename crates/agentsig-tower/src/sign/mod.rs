mod attempt;
mod grpc;

use std::fmt::Display;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig_core::sign::{AnySigner, Signer};
use agentsig_core::{BoxError, ConfigError, Limits};
use http::{Request, Response};
use http_body::Body as HttpBody;
use tower_layer::Layer;
use tower_service::Service;

use self::attempt::Signing;
pub use self::grpc::GrpcChannel;
use crate::{Body, OpaqueFuture, take_ready};

/// Signs the requests of a hyper client, of a [tonic channel](Self::grpc), or of any other service.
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
/// - One challenge is answered, unless the body is a stream that has been spent. A 429 with
///   `Retry-After` is no challenge.
/// - A signed response is buffered and verified, and gets [`VerifiedResponse`](agentsig_core::sign::VerifiedResponse)
///   in its extensions.
/// - An error is the inner service's or a [`SignError`](agentsig_core::sign::SignError), which `downcast_ref` tells apart.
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
    signing: Signing,
}

impl SignLayer {
    /// A layer that signs with `signer`.
    pub fn new(signer: impl Signer) -> Self {
        let max_body_bytes = Limits::default().max_body_bytes;
        let signing = Signing {
            signer: AnySigner::new(signer),
            max_body_bytes,
            body_timeout: None,
            origin: None,
            allow_http: false,
        };
        Self { signing }
    }

    /// Signs requests with a relative URI for `origin`, such as `https://api.example.com`. This is
    /// for an inner service that is bound to one server, and it gets the URI as it was.
    pub fn origin(mut self, origin: impl AsRef<str>) -> Result<Self, ConfigError> {
        self.signing.origin = Some(origin.as_ref().parse()?);
        Ok(self)
    }

    /// Signs the calls of a tonic `channel` that is connected to `origin`. `into_body` is
    /// `tonic::body::Body::new`, and the result goes to a generated client in the channel's place.
    ///
    /// ```text
    /// let channel = Channel::from_static(URL).connect().await?;
    /// let client = GreeterClient::new(SignLayer::new(signer).grpc(URL, channel, Body::new)?);
    /// ```
    ///
    /// A call's messages are covered only if the signer needs the body or a challenge asks for it.
    /// A signer that needs the body cannot sign a stream that stays open, and such a call fails
    /// after [`body_timeout`](Self::body_timeout). A challenge is answered if all of the call's
    /// messages were ready at its start, as those of a unary call are.
    pub fn grpc<S, B: HttpBody>(
        self,
        origin: impl AsRef<str>,
        channel: S,
        into_body: fn(Body<B>) -> B,
    ) -> Result<Sign<GrpcChannel<S, B>>, ConfigError> {
        Ok(self.origin(origin)?.layer(GrpcChannel::new(channel, into_body)))
    }

    /// Sets how long a streamed request may take to end when the signer needs its body.
    /// Default: 2 s for a gRPC call on a layer that was given its origin, and otherwise no limit.
    #[must_use]
    pub fn body_timeout(mut self, timeout: Duration) -> Self {
        self.signing.body_timeout = Some(timeout);
        self
    }

    /// Sets the size beyond which a streamed request or a signed response is an error instead of
    /// being buffered. A larger body in memory is signed, with a warning. Default: 2 MiB, as on a
    /// server.
    #[must_use]
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.signing.max_body_bytes = bytes;
        self
    }

    /// Signs for `http` destinations beyond loopback, where an onlooker can take a signature and
    /// use it first.
    #[must_use]
    pub fn dangerous_allow_http(mut self) -> Self {
        self.signing.allow_http = true;
        self
    }
}

impl<S> Layer<S> for SignLayer {
    type Service = Sign<S>;

    fn layer(&self, inner: S) -> Sign<S> {
        Sign { inner, signing: Arc::new(self.signing.clone()) }
    }
}

/// The service that [`SignLayer`] makes.
#[derive(Clone, Debug)]
pub struct Sign<S> {
    inner: S,
    signing: Arc<Signing>,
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
        let (mut inner, signing) = (take_ready(&mut self.inner), self.signing.clone());
        let (unsigned, mut body) = request.map(Body::untouched).into_parts();
        OpaqueFuture::new(async move {
            let content = signing.content(&unsigned, &mut body).await?;
            let spare = body.try_clone();
            let mut sent = signing.sign(&unsigned, &content, None).await?;
            let mut response =
                inner.call(sent.request(&unsigned, body)).await.map_err(Into::into)?;
            if let (true, Some(body)) = (signing.review(&sent, &response), spare) {
                // The body goes first: it may hold the connection that the answer needs.
                let challenge = response.into_parts().0.headers;
                poll_fn(|cx| inner.poll_ready(cx).map_err(Into::into)).await?;
                sent = signing.sign(&unsigned, &content, Some(&challenge)).await?;
                response = inner.call(sent.request(&unsigned, body)).await.map_err(Into::into)?;
                signing.review(&sent, &response);
            }
            Ok(signing.verify(&sent, response).await?)
        })
    }
}
