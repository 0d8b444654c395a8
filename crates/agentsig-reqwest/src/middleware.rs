use std::mem;

use agentsig_core::Limits;
use agentsig_core::sign::{AnySigner, Signer};
use http::Extensions;
use reqwest::{Request, Response};
use reqwest_middleware::{ClientBuilder, ClientWithMiddleware, Middleware, Next, Result};
use tokio::time::Instant;

use crate::attempt::{Challenged, Progress, Signing};
use crate::error::wrap;
use crate::policy::{Policy, Redirect};
use crate::settings::ClientSettings;
use crate::{body, redirect, retry};

/// Signs every request that a client sends, each retry and redirect anew. Cheap to clone.
///
/// Build the client with [`client`](Self::client) or [`client_with`](Self::client_with). To add
/// the middleware by hand, put it last, turn off the client's redirects and decompression, and
/// keep credentials out of its default headers, which would go to every host that a redirect names.
/// It cannot see such a client's redirect policy, and follows whatever its own settings allow.
#[derive(Clone, Debug)]
pub struct SignMiddleware {
    signing: Signing,
    redirects: Policy,
}

impl SignMiddleware {
    /// Middleware that signs with `signer`.
    pub fn new(signer: impl Signer) -> Self {
        let signing = Signing {
            signer: AnySigner::new(signer),
            max_body_bytes: Limits::default().max_body_bytes,
            allow_http: false,
        };
        Self { signing, redirects: Policy::default() }
    }

    /// Sets the size beyond which a streamed request or a signed response is an error instead of
    /// being buffered. A larger body in memory is signed, with a warning. Default: 2 MiB, as on a
    /// server.
    #[must_use]
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.signing.max_body_bytes = bytes;
        self
    }

    /// Sets how many redirects are followed; one more is an error. With 0, a redirect is returned
    /// like any other response. Default: the limit of the client's builder, or 10.
    #[must_use]
    pub fn max_redirects(mut self, redirects: usize) -> Self {
        self.redirects.limit = Some(redirects);
        self
    }

    /// Follows only the redirects that `allows`, and any earlier filter, accept. Another is
    /// returned like any other response, and nothing is sent to its destination.
    ///
    /// ```
    /// # use agentsig_core::keys::SigningKey;
    /// # use agentsig_reqwest::SignMiddleware;
    /// # use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
    /// # let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
    /// let client = SignMiddleware::new(signer)
    ///     .filter_redirects(|hop| hop.is_same_origin() || hop.to().domain() == Some("cdn.example"))
    ///     .client(reqwest::Client::builder())?;
    /// # Ok::<(), agentsig_core::BoxError>(())
    /// ```
    #[must_use]
    pub fn filter_redirects(
        mut self,
        allows: impl Fn(&Redirect<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.redirects.filter(allows);
        self
    }

    /// Signs for `http` destinations beyond loopback, where an onlooker can take a signature and
    /// use it first.
    #[must_use]
    pub fn dangerous_allow_http(mut self) -> Self {
        self.signing.allow_http = true;
        self
    }

    /// Builds a client that signs.
    ///
    /// The builder's redirect policy holds if it is `none` or `limited`. A custom one cannot be
    /// consulted, so no redirect is followed: move it to [`filter_redirects`](Self::filter_redirects).
    ///
    /// Do not set `ClientBuilder::retry`. It resends below all middleware with the same signature,
    /// which a server refuses as a replay. Add retries in [`client_with`](Self::client_with).
    pub fn client(self, builder: reqwest::ClientBuilder) -> reqwest::Result<ClientWithMiddleware> {
        self.client_with(builder, |stack| stack)
    }

    /// Like [`client`](Self::client), with other middleware. That goes outside signing, so each
    /// attempt that it makes gets its own signature.
    ///
    /// Retry middleware gives up on any error of other middleware. So it is shown a
    /// [transient](agentsig_core::sign::SignError::is_transient) failure as an empty response, with
    /// the failure's status or else 503. If it returns that response, the caller gets the error.
    ///
    /// ```
    /// # use agentsig_core::keys::SigningKey;
    /// # use agentsig_reqwest::SignMiddleware;
    /// # use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
    /// use reqwest_retry::{RetryTransientMiddleware, policies::ExponentialBackoff};
    ///
    /// # let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
    /// let policy = ExponentialBackoff::builder().build_with_max_retries(3);
    /// let retry = RetryTransientMiddleware::new_with_policy(policy);
    /// let client = SignMiddleware::new(signer)
    ///     .client_with(reqwest::Client::builder(), |stack| stack.with(retry))?;
    /// # Ok::<(), agentsig_core::BoxError>(())
    /// ```
    pub fn client_with(
        self,
        mut builder: reqwest::ClientBuilder,
        add: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> reqwest::Result<ClientWithMiddleware> {
        let mut settings = ClientSettings::of(&builder, &self.redirects);
        if self.signing.signer.verifies_responses() {
            builder = builder.no_brotli().no_deflate().no_gzip().no_zstd();
            settings.keeps_encoding = true;
        }
        let client = builder.redirect(reqwest::redirect::Policy::none()).build()?;
        Ok(add(ClientBuilder::new(client).with(settings).with(retry::RestoreError))
            .with(self)
            .build())
    }

    /// Makes attempts until a response is neither a challenge nor a redirect.
    async fn drive(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let mut settings = extensions.get::<ClientSettings>().cloned().unwrap_or_default();
        // Of two on one client, the one that drives need not be the one that built it.
        settings.redirects.narrow(&self.redirects);
        let deadline = request.timeout().and_then(|&timeout| Instant::now().checked_add(timeout));
        let first_origin = request.url().origin();
        let (mut progress, mut answered, mut redirects) = (Progress::default(), false, 0);
        self.signing.buffer_if_needed(&mut request).await?;
        loop {
            if let Some(deadline) = deadline {
                *request.timeout_mut() = Some(deadline.saturating_duration_since(Instant::now()));
            }
            let spent = body::in_memory(&request).is_none();
            let unsigned = copy(&mut request);
            progress.may_resend = !answered && !spent;
            extensions.insert(progress.clone());
            let mut response =
                self.signing.attempt(&progress, request, extensions, next.clone()).await?;

            if progress.may_resend && response.extensions().get::<Challenged>().is_some() {
                progress.challenge = Some((response.status(), mem::take(response.headers_mut())));
                (request, answered) = (unsigned, true);
                continue;
            }
            if !response.status().is_redirection() {
                return Ok(response);
            }
            let from = unsigned.url().clone();
            request = match redirect::next_request(unsigned, spent, &response, &settings.headers) {
                Some(next_request) => next_request,
                None => return Ok(response),
            };
            let redirect = Redirect { status: response.status(), from: &from, to: request.url() };
            if !settings.redirects.follows(&redirect, redirects).map_err(wrap)? {
                return Ok(response);
            }
            progress.hop = Some((redirect.status, from.clone(), redirects));
            redirects += 1;
            progress.challenge = None;
            // Another site has not had its turn to ask.
            answered &= redirect.is_same_origin();
            progress.left_first_origin |= request.url().origin() != first_origin;
        }
    }
}

#[async_trait::async_trait]
impl Middleware for SignMiddleware {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        match extensions.get::<Progress>().cloned() {
            // Were an inner one to resend, the outer one's signature would go out twice.
            Some(progress) => {
                if let Some((status, from, followed)) = &progress.hop {
                    let hop = Redirect { status: *status, from, to: request.url() };
                    self.redirects.insist(&hop, *followed).map_err(wrap)?;
                }
                self.signing.attempt(&progress, request, extensions, next).await
            }
            None => {
                let result = self.drive(request, ProgressGuard(extensions).0, next).await;
                result.or_else(|error| retry::as_response(error, extensions))
            }
        }
    }
}

/// Clears the [`Progress`] however the request ends, since retries use the same extensions again.
struct ProgressGuard<'a>(&'a mut Extensions);

impl Drop for ProgressGuard<'_> {
    fn drop(&mut self) {
        self.0.remove::<Progress>();
    }
}

/// A copy of `request`, without its body if that is a stream.
fn copy(request: &mut Request) -> Request {
    let stream = request.body_mut().take_if(|body| body.as_bytes().is_none());
    let copy = request.try_clone().expect("only a stream cannot be cloned");
    if stream.is_some() {
        *request.body_mut() = stream;
    }
    copy
}
