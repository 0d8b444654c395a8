//! An agent's key directory, served over HTTP.

mod listing;
mod signatures;

use std::convert::Infallible;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};
use std::task::{Context, Poll};
use std::time::Duration;

use agentsig_core::keys::{PublishedKey, SigningKey};
use agentsig_core::{Clock, ConfigError, Origin, SystemClock};
use agentsig_rfc9421::directory::MEDIA_TYPE;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, ETAG, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use tokio::sync::Mutex;
use tower_service::Service;

use self::listing::Directory;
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
    edition: Arc<RwLock<Arc<SignedDirectory>>>,
}

/// A directory with its signatures. They are replaced together, so no response mixes two editions.
struct SignedDirectory {
    directory: Arc<Directory>,
    signatures: Mutex<Signatures>,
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
        Ok(Self::serving(directory))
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
        let mut directory = self.into_directory();
        directory.list(key.into())?;
        Ok(Self::serving(directory))
    }

    /// Sets how long verifiers may cache the directory, and so how long a removed key stays in
    /// use. Default: one hour.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> Self {
        let max_age = max_age.min(LONGEST_MAX_AGE);
        Self::serving(Directory { max_age, ..self.into_directory() })
    }

    /// Sets the clock that dates the signatures.
    #[must_use]
    pub fn clock(self, clock: impl Clock) -> Self {
        Self::serving(Directory { clock: Arc::new(clock), ..self.into_directory() })
    }

    /// Serves what `new` serves from now on, here and in every clone: its keys, origin and
    /// `max-age`, with their own signatures and `ETag`.
    ///
    /// Verifiers keep the old directory until its `max-age` has passed. So list a new key that long
    /// before signing with it, and expect a removed key to be accepted for that long.
    ///
    /// ```
    /// # use agentsig_core::keys::SigningKey;
    /// # use agentsig_tower::{DirectoryService, WELL_KNOWN_PATH};
    /// # let (old, new) = (SigningKey::generate(), SigningKey::generate());
    /// let directory = DirectoryService::new("https://bot.example", [old.clone()])?;
    /// let app: axum::Router = axum::Router::new().route_service(WELL_KNOWN_PATH, directory.clone());
    /// directory.replace(DirectoryService::new("https://bot.example", [old, new])?);
    /// # Ok::<(), agentsig_core::ConfigError>(())
    /// ```
    pub fn replace(&self, new: Self) {
        let edition = new.edition();
        *self.edition.write().unwrap_or_else(PoisonError::into_inner) = edition;
    }

    fn serving(directory: Directory) -> Self {
        let edition =
            SignedDirectory { directory: Arc::new(directory), signatures: Mutex::default() };
        Self { edition: Arc::new(RwLock::new(Arc::new(edition))) }
    }

    fn edition(&self) -> Arc<SignedDirectory> {
        self.edition.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn into_directory(self) -> Directory {
        Directory::clone(&self.edition().directory)
    }
}

impl SignedDirectory {
    async fn respond(self: Arc<Self>, request: Parts) -> Response<String> {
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
        let response = self.edition().respond(request.into_parts().0);
        OpaqueFuture::new(async { Ok(response.await) })
    }
}

impl fmt::Debug for DirectoryService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let directory = &self.edition().directory;
        f.debug_struct("DirectoryService")
            .field("origin", &directory.origin)
            .field("keys", &directory.listed)
            .finish_non_exhaustive()
    }
}
