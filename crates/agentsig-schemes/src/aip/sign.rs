use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::keys::{Secret, VerifyingKey};
use agentsig_core::nonce::{AnyNonceStore, Nonce, NonceStore};
use agentsig_core::resolve::{KeyResolver, Standing};
use agentsig_core::scheme::Validity;
use agentsig_core::sign::{OutgoingRequest, SignError, SignErrorKind, Signer};
use agentsig_core::{Clock, ConfigError, Failure, Reason, RequestView, SystemClock};
use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};
use sha2::{Digest, Sha256};

use super::verify;
use super::wire::{self, Content, Headers};
use crate::common::{cannot_sign, misconfigured};

/// Signs requests with AIP, and verifies the responses that are signed. Every body is covered, so
/// a streamed one is buffered.
#[derive(Clone)]
#[must_use]
pub struct AipSigner {
    nonces: AnyNonceStore,
    key_id: String,
    secret: Arc<dyn Fn(&str) -> FindSecret + Send + Sync>,
    window: Duration,
    with_query: bool,
    require_signed: bool,
}

type FindSecret = Pin<Box<dyn Future<Output = Result<Secret, Failure>> + Send>>;

impl AipSigner {
    /// Signs with `secret`, which the service knows under `key_id`.
    pub fn new(secret: Secret, key_id: impl AsRef<str>) -> Result<Self, ConfigError> {
        Self::finding(key_id.as_ref(), move |_| Box::pin(std::future::ready(Ok(secret.clone()))))
    }

    /// Signs with whatever secret `resolver` has for `key_id` at the time, so that it can rotate.
    pub fn from_resolver(
        resolver: impl KeyResolver,
        key_id: impl AsRef<str>,
    ) -> Result<Self, ConfigError> {
        verify::require_secrets(&resolver)?;
        let resolver = Arc::new(resolver);
        Self::finding(key_id.as_ref(), move |key_id| {
            let (resolver, key_id) = (resolver.clone(), key_id.to_owned());
            Box::pin(async move { verify::secret(&*resolver, &key_id, Standing::Named).await })
        })
    }

    fn finding(
        key_id: &str,
        secret: impl Fn(&str) -> FindSecret + Send + Sync + 'static,
    ) -> Result<Self, ConfigError> {
        let key_id = wire::key_id(key_id).map_err(misconfigured)?.to_owned();
        let secret = Arc::new(secret);
        let (nonces, window) = (AnyNonceStore::default(), wire::WINDOW);
        Ok(Self { nonces, key_id, secret, window, with_query: true, require_signed: false })
    }

    /// Makes an unsigned response an error. That includes a server's refusals, which it cannot sign.
    pub fn require_signed_responses(mut self) -> Self {
        self.require_signed = true;
        self
    }

    /// Sets how far a response's time may be from ours, either way. The default is 300 s.
    pub fn window(mut self, window: Duration) -> Self {
        self.window = window;
        self
    }

    /// Leaves the query out of what is signed, for peers that read the specification that way.
    pub fn dangerous_exclude_query(mut self) -> Self {
        self.with_query = false;
        self
    }

    /// Sets where the nonces of responses are recorded. The default is in memory.
    pub fn nonce_store(mut self, store: impl NonceStore) -> Self {
        self.nonces = AnyNonceStore::new(store);
        self
    }

    async fn check_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), Failure> {
        let Self { key_id, secret, window, with_query, .. } = self;
        let headers = Headers::parse(response.headers())?;
        if headers.key_id != key_id {
            return Err(Failure::new(
                Reason::IdentityMismatch,
                "the response names another key id",
            ));
        }
        let validity = Validity::around(headers.time, *window, *window);
        let base = headers.base(response.status().as_str(), &wire::target(request, *with_query)?);
        let base = base(&Sha256::digest(response.body()).into());
        VerifyingKey::from(secret(key_id).await?).verify(
            None,
            base.as_bytes(),
            &headers.signature,
        )?;

        let now = SystemClock.now();
        validity.check(now)?;
        // A name of its own, in case the store is shared with a server that knows this key id.
        let responder = format!("aip-response:{key_id}");
        let nonce = Nonce::new(&responder, headers.nonce, now, validity.end())
            .with_standing(Standing::Named);
        self.nonces.spend(&nonce).await?;
        validity.check(SystemClock.now())
    }
}

impl Signer for AipSigner {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let Self { key_id, secret, with_query, .. } = self;
        let secret = secret(key_id).await.map_err(|failure| {
            let is_transient = failure.reason() == Reason::KeyUnavailable;
            SignError::new(SignErrorKind::Key, failure.detail()).with_transient(is_transient)
        })?;
        let target = wire::target(request.view(), *with_query).map_err(cannot_sign)?.into_owned();
        let (method, now, nonce) =
            (request.view().method().clone(), request.now(), request.nonce());
        let body_sha256 = Sha256::digest(request.body()?).into();
        let content = Content { method: method.as_str(), target: &target, body_sha256 };
        content.sign(request.headers_mut(), key_id, &secret, now, nonce).map_err(cannot_sign)
    }

    fn verifies_responses(&self) -> bool {
        true
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        // A server may state its version on a response that it does not sign.
        let signed = Headers::detect(headers) && headers.contains_key(&wire::SIGNATURE);
        if !signed && self.require_signed {
            return Err(SignError::new(
                SignErrorKind::Response,
                format!("the response ({status}) is not signed"),
            ));
        }
        Ok(signed)
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        self.check_response(request, response).await.map_err(|failure| {
            SignError::new(SignErrorKind::Response, "the response's signature does not hold")
                .with_source(failure)
        })
    }
}

impl fmt::Debug for AipSigner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AipSigner").field("key_id", &self.key_id).finish_non_exhaustive()
    }
}
