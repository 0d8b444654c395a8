//! An agent's key directory, served over HTTP.

mod signatures;

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig_core::keys::{KeySet, PublishedKey, SigningKey};
use agentsig_core::{Clock, ConfigError, Origin, SystemClock};
use agentsig_rfc9421::directory::MEDIA_TYPE;
use http::header::{
    ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_NONE_MATCH, RETRY_AFTER,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;
use tower_service::Service;

use self::signatures::{RETRY_INTERVAL, Signatures};
use crate::OpaqueFuture;

/// Caches may read any larger `max-age` as this one (RFC 9111, 1.2.2).
const LONGEST_MAX_AGE: Duration = Duration::from_secs(1 << 31);

/// Serves an agent's public keys, signed by each private key, for verifiers to fetch. Cheap to clone.
///
/// ```
/// use agentsig_core::keys::SigningKey;
/// use agentsig_tower::{DirectoryService, WELL_KNOWN_PATH};
///
/// let directory = DirectoryService::new("https://bot.example", [SigningKey::generate()])?;
/// let app: axum::Router = axum::Router::new().route_service(WELL_KNOWN_PATH, directory);
/// # Ok::<(), agentsig_core::ConfigError>(())
/// ```
///
/// It answers `GET` and `HEAD` on any path that reaches it. Keep it outside
/// [`VerifyLayer`](crate::VerifyLayer), as verifiers do not sign, and outside compression, which
/// would break its digest.
///
/// The keys sign once an hour, however many requests come, and the signatures last two days longer
/// than `max-age`. While a [remote](SigningKey::remote) key fails, earlier signatures are served
/// for as long as they outlast `max-age`; after that the answer is 503.
#[derive(Clone)]
pub struct DirectoryService {
    directory: Arc<Directory>,
    signatures: Arc<Mutex<Signatures>>,
}

#[derive(Clone)]
struct Directory {
    origin: Origin,
    signers: Vec<SigningKey>,
    listed: Vec<PublishedKey>,
    max_age: Duration,
    clock: Arc<dyn Clock>,
    body: String,
    etag: String,
}

impl DirectoryService {
    /// The directory of `origin`, such as `https://bot.example`, with these keys. Its signatures
    /// are for that origin, whatever a request's `Host` says.
    pub fn new(
        origin: impl AsRef<str>,
        keys: impl IntoIterator<Item = SigningKey>,
    ) -> Result<Self, ConfigError> {
        let origin: Origin = origin.as_ref().parse()?;
        if !origin.is_secure() || origin.authority().contains('*') {
            let message = format!("a directory's origin must be one https host, unlike {origin}");
            return Err(ConfigError::new(message));
        }
        let mut directory = Directory {
            origin,
            signers: keys.into_iter().collect(),
            listed: Vec::new(),
            max_age: Duration::from_hours(1),
            clock: Arc::new(SystemClock),
            body: String::new(),
            etag: String::new(),
        };
        if directory.signers.is_empty() {
            return Err(ConfigError::new("a directory needs at least one signing key"));
        }
        for key in directory.signers.clone() {
            directory.list(key.verifying_key().clone().into())?;
        }
        Ok(directory.into_service())
    }

    /// Lists a public key, or gives a listed key its `nbf` and `exp`. In a rotation, this keeps the
    /// old key in force after its private half is gone, except for verifiers that take only keys
    /// that have signed the directory.
    ///
    /// ```
    /// # use agentsig_core::keys::{PublishedKey, SigningKey};
    /// # use agentsig_core::{Clock, SystemClock};
    /// # use agentsig_tower::DirectoryService;
    /// # let (new_key, old_key) = (SigningKey::generate(), SigningKey::generate());
    /// # let old_public_key = old_key.verifying_key().clone();
    /// let tomorrow = SystemClock.now() + std::time::Duration::from_hours(24);
    /// let directory = DirectoryService::new("https://bot.example", [new_key])?
    ///     .publish(PublishedKey::from(old_public_key).with_expires(tomorrow))?;
    /// # Ok::<(), agentsig_core::ConfigError>(())
    /// ```
    pub fn publish(self, key: impl Into<PublishedKey>) -> Result<Self, ConfigError> {
        let mut directory = Arc::unwrap_or_clone(self.directory);
        directory.list(key.into())?;
        Ok(directory.into_service())
    }

    /// Sets how long verifiers may cache the directory, and so how long a removed key stays in
    /// use. Default: one hour.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> Self {
        let max_age = max_age.min(LONGEST_MAX_AGE);
        Directory { max_age, ..Arc::unwrap_or_clone(self.directory) }.into_service()
    }

    /// Sets the clock that dates the signatures.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        Directory { clock: Arc::new(clock), ..Arc::unwrap_or_clone(self.directory) }.into_service()
    }

    async fn respond(self, request: Parts) -> Response<String> {
        let directory = &self.directory;
        let mut response = Response::new(String::new());
        if !matches!(request.method, Method::GET | Method::HEAD) {
            *response.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let Some(signatures) = self.signatures.lock().await.current(directory).await else {
            *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
            response.headers_mut().insert(RETRY_AFTER, RETRY_INTERVAL.as_secs().into());
            response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
            return response;
        };

        // A 304 carries the signatures too, to replace those that a cache holds.
        let headers = response.headers_mut();
        *headers = signatures;
        let caching = format!("public, max-age={}, no-transform", directory.max_age.as_secs());
        for (name, value) in [(CACHE_CONTROL, &caching), (ETAG, &directory.etag)] {
            headers.insert(name, value.parse().expect("both are visible ASCII"));
        }
        if directory.is_held_by(&request.headers) {
            *response.status_mut() = StatusCode::NOT_MODIFIED;
            return response;
        }
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(MEDIA_TYPE));
        headers.insert(CONTENT_LENGTH, directory.body.len().into());
        if request.method == Method::GET {
            response.body_mut().clone_from(&directory.body);
        }
        response
    }
}

impl<B> Service<Request<B>> for DirectoryService {
    type Response = Response<String>;
    type Error = Infallible;
    type Future = OpaqueFuture<Result<Response<String>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let response = self.clone().respond(request.into_parts().0);
        OpaqueFuture::new(async { Ok(response.await) })
    }
}

impl fmt::Debug for DirectoryService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DirectoryService")
            .field("origin", &self.directory.origin)
            .field("keys", &self.directory.listed)
            .finish_non_exhaustive()
    }
}

impl Directory {
    fn list(&mut self, key: PublishedKey) -> Result<(), ConfigError> {
        if key.key().thumbprint().is_none() {
            return Err(ConfigError::new("a shared secret cannot be published in a directory"));
        }
        match self.listed.iter_mut().find(|listed| listed.key() == key.key()) {
            Some(listed) => *listed = key,
            None => self.listed.push(key),
        }
        self.body = KeySet::new(self.listed.clone()).to_directory();
        self.etag = format!("\"{}\"", hex::encode(&Sha256::digest(&self.body)[..16]));
        Ok(())
    }

    fn into_service(self) -> DirectoryService {
        DirectoryService { directory: Arc::new(self), signatures: Arc::default() }
    }

    /// Whether `If-None-Match` names this directory, by weak comparison (RFC 9110, 13.1.2).
    fn is_held_by(&self, request: &HeaderMap) -> bool {
        let lines = request.get_all(IF_NONE_MATCH).iter().filter_map(|line| line.to_str().ok());
        let mut tags = lines.flat_map(|line| line.split(',')).map(str::trim);
        tags.any(|tag| tag == "*" || tag.strip_prefix("W/").unwrap_or(tag) == self.etag)
    }
}
