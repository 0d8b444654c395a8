//! How schemes ask for keys.

use std::error::Error;
use std::future::ready;
use std::sync::Arc;

use crate::keys::{KeySet, Secret, VerifyingKey};
pub use crate::standing::Standing;
pub use crate::waited::time_waited;
use crate::{BoxError, Failure, Reason};

/// Finds the keys of a claimed agent. Implement the methods for the sources that you have, and
/// list those in [`serves`](Self::serves). The others answer with an error.
///
/// # Security
///
/// - Strangers choose every argument, before any signature is checked. Bound the time, memory and
///   number of lookups, and fetch only from addresses that strangers may reach.
/// - Take [`time_waited`] off each wait, so that all lookups of one request share one deadline.
/// - Answer for the name asked and no other. A key found under one name says nothing about another.
/// - "There is none" is an empty answer, and "I cannot tell" is an error. Never swap the two.
pub trait KeyResolver: Send + Sync + 'static {
    /// The keys published at an https `url`. `key_id` is the one that is wanted: a cache that lacks
    /// it may fetch again.
    fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<KeySet, ResolveError>> + Send {
        let _ = (url, key_id, standing);
        ready(Err(ResolveError::new("this resolver fetches no key directories")))
    }

    /// Like [`directory`](Self::directory), for keys that are published in another `format`. By
    /// default a plain JWK Set is asked of `directory`, and any other format is an error.
    fn key_set(
        &self,
        url: &str,
        format: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<KeySet, ResolveError>> + Send {
        async move {
            match format {
                KeyFormat::JwkSet => self.directory(url, key_id, standing).await,
                _ => Err(ResolveError::new("this resolver does not read keys in that format")),
            }
        }
    }

    /// The TXT records at `name`, which is absolute, in lower case and without a final dot.
    fn txt(
        &self,
        name: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<TxtRecords, ResolveError>> + Send {
        let _ = (name, standing);
        ready(Err(ResolveError::new("this resolver does not query DNS")))
    }

    /// The secret shared under exactly this `key_id`. No secret may be served under two ids.
    fn secret(
        &self,
        key_id: &str,
        standing: Standing,
    ) -> impl Future<Output = Result<Option<Secret>, ResolveError>> + Send {
        let _ = (key_id, standing);
        ready(Err(ResolveError::new("this resolver has no secrets")))
    }

    /// Whether `key` is approved to act for `namespace`. If so, the answer is
    /// [`Standing::Named`] when the approval is for this service in particular.
    fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> impl Future<Output = Result<Option<Standing>, ResolveError>> + Send {
        let _ = (namespace, key, standing);
        ready(Err(ResolveError::new("this resolver has no approvals")))
    }

    /// Says that the answer to `query` has just failed a request: its key has expired, or the
    /// signature does not match it. A cache may look it up again. `true` means that asking again
    /// causes no lookup and may give a newer answer. By default nothing is done.
    ///
    /// Any forger can cause this call. Look up each name at most once in an interval, and keep the
    /// old answer for other requests meanwhile, and afterwards if the lookup fails.
    fn refetch(&self, query: Query<'_>, standing: Standing) -> impl Future<Output = bool> + Send {
        let _ = (query, standing);
        ready(false)
    }

    /// Says that a key from the answer to `query` has verified a signature, by an agent of this
    /// `standing`. A cache can then tell a real URL from those that strangers make up. It is called
    /// for every such signature, so it must be quick. By default nothing is done.
    fn confirm(&self, query: Query<'_>, standing: Standing) {
        let _ = (query, standing);
    }

    /// Whether this kind of source is set up. Schemes ask when the verifier is built, so that a
    /// missing one is a configuration error rather than a failure on every request.
    fn serves(&self, source: Source) -> bool;
}

impl<R: KeyResolver> KeyResolver for Arc<R> {
    async fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        R::directory(self, url, key_id, standing).await
    }

    async fn key_set(
        &self,
        url: &str,
        format: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        R::key_set(self, url, format, key_id, standing).await
    }

    async fn txt(&self, name: &str, standing: Standing) -> Result<TxtRecords, ResolveError> {
        R::txt(self, name, standing).await
    }

    async fn secret(
        &self,
        key_id: &str,
        standing: Standing,
    ) -> Result<Option<Secret>, ResolveError> {
        R::secret(self, key_id, standing).await
    }

    async fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        R::approval(self, namespace, key, standing).await
    }

    async fn refetch(&self, query: Query<'_>, standing: Standing) -> bool {
        R::refetch(self, query, standing).await
    }

    fn confirm(&self, query: Query<'_>, standing: Standing) {
        R::confirm(self, query, standing);
    }

    fn serves(&self, source: Source) -> bool {
        R::serves(self, source)
    }
}

/// The kinds of lookup that a [`KeyResolver`] makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Source {
    /// [`KeyResolver::directory`], and [`KeyResolver::key_set`] for a plain JWK Set.
    Directory,
    /// [`KeyResolver::txt`].
    Txt,
    /// [`KeyResolver::secret`].
    Secret,
    /// [`KeyResolver::approval`].
    Approval,
    /// [`KeyResolver::key_set`] for every [`KeyFormat`].
    KeyFormats,
}

/// How the keys at a URL are published.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum KeyFormat {
    /// A JWK Set, whose response need not be signed.
    JwkSet,
    /// A JSON document about an agent, such as a UCP profile, with JWKs under `keys` or else under
    /// `signing_keys`.
    Profile,
    /// A key directory that must be served exactly as its specification says.
    StrictDirectory,
}

/// A lookup that was made earlier, by its method and what was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Query<'a> {
    /// [`KeyResolver::directory`], with its URL.
    Directory(&'a str),
    /// [`KeyResolver::key_set`], with its URL and format.
    KeySet(&'a str, KeyFormat),
    /// [`KeyResolver::txt`], with its name.
    Txt(&'a str),
    /// [`KeyResolver::secret`], with its key id.
    Secret(&'a str),
}

/// The TXT records at one name. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct TxtRecords {
    records: Arc<[String]>,
    dnssec: bool,
}

impl TxtRecords {
    /// One string per record, with the strings inside each record already joined. A name that does
    /// not exist has none.
    pub fn new(records: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { records: records.into_iter().map(Into::into).collect(), dnssec: false }
    }

    /// Says whether DNSSEC proved this answer.
    #[must_use]
    pub fn with_dnssec(mut self, validated: bool) -> Self {
        self.dnssec = validated;
        self
    }

    /// The records, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.records.iter().map(String::as_str)
    }

    /// Whether DNSSEC proved this answer.
    pub fn dnssec(&self) -> bool {
        self.dnssec
    }
}

/// A lookup that gave no answer. Cheap to clone, so that waiting requests can share it.
#[derive(Clone, Debug)]
pub struct ResolveError {
    pub(crate) message: Arc<str>,
    source: Option<Arc<dyn Error + Send + Sync>>,
    unusable: bool,
}

impl ResolveError {
    /// An error with this message, which must hold no secret.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into().into(), source: None, unusable: false }
    }

    /// Attaches the underlying error.
    #[must_use]
    pub fn with_source(mut self, source: impl Into<BoxError>) -> Self {
        self.source = Some(source.into().into());
        self
    }

    /// Says whether a document arrived and was of no use, as opposed to none arriving.
    #[must_use]
    pub fn with_unusable_document(mut self, unusable: bool) -> Self {
        self.unusable = unusable;
        self
    }

    /// Whether a document arrived and was of no use: it is malformed, or lacks a required signature.
    pub fn is_unusable_document(&self) -> bool {
        self.unusable
    }
}

impl std::fmt::Display for ResolveError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for ResolveError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl From<ResolveError> for Failure {
    fn from(error: ResolveError) -> Self {
        Self::new(Reason::KeyUnavailable, crate::error::describe(&error))
    }
}
