//! Shared secrets.

mod file;
mod table;

use std::fmt;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;

use agentsig_core::keys::Secret;
use agentsig_core::resolve::{ResolveError, Standing};
use agentsig_core::{BoxError, ConfigError};

use self::file::SecretsFile;
use self::table::{Table, shared_secret};
use crate::cache::{Cached, CachedSource, Context, Fault, Found};

/// Where a [`Resolver`](crate::Resolver) finds shared secrets, by key id.
///
/// No secret may have two ids. Signatures do not cover the id, so its holder could pass as either
/// agent, and anyone could replay a request under the other id.
pub struct Secrets(Kind);

enum Kind {
    Map(Table),
    File(SecretsFile),
    Store(Store),
}

impl Secrets {
    /// These secrets. An id or a secret that appears twice is an error.
    pub fn from_pairs(
        secrets: impl IntoIterator<Item = (impl Into<String>, Secret)>,
    ) -> Result<Self, ConfigError> {
        let secrets: Vec<_> = secrets.into_iter().map(|(id, secret)| (id.into(), secret)).collect();
        if let Some((one, other)) = shared_secret(&secrets) {
            let (one, other) = (&secrets[one].0, &secrets[other].0);
            let message = format!("key ids {one:?} and {other:?} share a secret");
            return Err(ConfigError::new(message).at_member("aip.keys", one));
        }
        let mut table = Table::new();
        for (id, secret) in secrets {
            if table.contains_key(&id) {
                return Err(ConfigError::new(format!("key id {id:?} has two secrets")));
            }
            table.insert(id, secret);
        }
        Ok(Self(Kind::Map(table)))
    }

    /// The secrets in a TOML file, each being the UTF-8 bytes of its string:
    ///
    /// ```toml
    /// billing-bot = "7Jq0cC1mYw3tXo9rLk2sVb8nHd5fGa4e"
    /// "crawler.v2" = "Zp6uTn1xRe8yWq3iOa0sDf7gHj4kLc9v"
    /// ```
    ///
    /// The file is read now, and again off the request's thread as it changes. If it breaks, that
    /// is logged and counted, and the last good secrets stay. Replace it by renaming, so that it
    /// is never read half written.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        Ok(Self(Kind::File(SecretsFile::open(path.as_ref())?)))
    }

    /// Asks your own store, through the cache and within the [limits](crate::ResolverLimits).
    /// Strangers choose the id. Match it exactly, letter case included, and keep secrets out of
    /// errors.
    ///
    /// ```
    /// # use agentsig_core::{BoxError, keys::Secret};
    /// # async fn select_secret(_: &str) -> Result<Option<Vec<u8>>, BoxError> { Ok(None) }
    /// let secrets = agentsig_resolve::Secrets::from_fn(|key_id| async move {
    ///     Ok(select_secret(&key_id).await?.map(Secret::new).transpose()?)
    /// });
    /// ```
    pub fn from_fn<F>(find: impl Fn(String) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Secret>, BoxError>> + Send + 'static,
    {
        Self(Kind::Store(Store(Box::new(move |key_id| Box::pin(find(key_id))))))
    }

    pub(crate) fn attach(self, context: &Arc<Context>) -> SecretSource {
        match self.0 {
            Kind::Map(table) => SecretSource::Map(table),
            Kind::File(file) => SecretSource::File(Cached::new(file, context)),
            Kind::Store(store) => SecretSource::Store(Cached::new(store, context)),
        }
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

/// [`Secrets`] that belong to a resolver.
pub(crate) enum SecretSource {
    Map(Table),
    File(Cached<SecretsFile>),
    Store(Cached<Store>),
}

impl SecretSource {
    pub(crate) async fn get(
        &self,
        key_id: &str,
        standing: Standing,
    ) -> Result<Option<Secret>, ResolveError> {
        match self {
            Self::Map(table) => Ok(table.get(key_id).cloned()),
            // The operator named the file, whoever is asking.
            Self::File(file) => {
                file.get("", Standing::Named, |_| true, |table| table.get(key_id).cloned()).await
            }
            Self::Store(store) => store.get(key_id, standing, |_| true, Option::clone).await,
        }
    }

    /// A file needs no prompting: it is read every few seconds.
    pub(crate) async fn refetch(&self, key_id: &str, standing: Standing) -> bool {
        match self {
            Self::Store(store) => store.refetch(key_id, standing).await,
            Self::Map(_) | Self::File(_) => false,
        }
    }
}

pub(crate) struct Store(Box<dyn Fn(String) -> Finding + Send + Sync>);

type Finding = Pin<Box<dyn Future<Output = Result<Option<Secret>, BoxError>> + Send>>;

impl CachedSource for Store {
    type Value = Option<Secret>;

    const SOURCE: &'static str = "secret_store";

    async fn fetch(
        &self,
        key_id: &str,
        _: Option<&Self::Value>,
        Context { limits, .. }: &Context,
    ) -> Result<Found<Self::Value>, Fault> {
        const HMAC_STATE_BYTES: usize = 256;
        match self.0(key_id.to_owned()).await {
            Ok(None) => Ok(Found::empty(None, limits.secret_negative_ttl)),
            Ok(secret) => Ok(Found::new(secret, HMAC_STATE_BYTES, limits.secret_ttl)),
            Err(error) => Err(ResolveError::new("the store failed").with_source(error).into()),
        }
    }

    fn describe(&self, key_id: &str) -> String {
        format!("the secret of {key_id:?}")
    }
}
