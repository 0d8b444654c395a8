//! Keys that the user supplies in place of those that an agent publishes.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use agentsig::apertoid::Zone;
use agentsig::keys::{KeySet, Secret, VerifyingKey};
use agentsig::resolve::{
    Approvals, KeyFormat, ResolveError, ResolverBuilder, Secrets, Source, Standing, TxtRecords,
};
use agentsig::sigilum::parse_public_key;
use agentsig::{KeyResolver, Resolver, UnixTime, VerifierBuilder, WebBotAuth};
use anyhow::{Context, Result};
use http::HeaderMap;
use serde_json::Value;

use crate::{files, schemes};

#[derive(clap::Args)]
#[command(next_help_heading = "Keys, without --config")]
pub(super) struct KeyFlags {
    /// Check Web Bot Auth, ApertoID, UCP and plain RFC 9421 against this key or key set, and look
    /// nothing up
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// The AIP secret, or lines of key_id = "secret"
    #[arg(long, value_name = "FILE")]
    secrets: Option<PathBuf>,
    /// Approve a Sigilum key
    #[arg(long, value_name = "NAMESPACE=PUBLIC_KEY", value_parser = approval)]
    approve: Vec<(String, VerifyingKey)>,
    /// The longest lifetime of a Web Bot Auth signature [default: 86400]
    #[arg(long, value_name = "SECS")]
    max_lifetime: Option<u64>,
    /// Accept the test keys of RFC 9421, which anyone can sign with
    #[arg(long)]
    dangerous_allow_test_keys: bool,
}

impl KeyFlags {
    pub(super) fn adjust<R>(&self, scheme: WebBotAuth<R>) -> WebBotAuth<R> {
        let lifetime = self.max_lifetime.map(Duration::from_secs);
        let scheme = lifetime.into_iter().fold(scheme, WebBotAuth::max_lifetime);
        if self.dangerous_allow_test_keys { scheme.dangerous_allow_test_keys() } else { scheme }
    }

    pub(super) fn note(&self) -> Option<String> {
        let path = self.key.as_ref()?.display();
        Some(format!("the key is taken from {path}; nothing shows that the agent has published it"))
    }
}

fn approval(text: &str) -> Result<(String, VerifyingKey)> {
    let (namespace, key) = text.split_once('=').context("expected NAMESPACE=ed25519:…")?;
    Ok((namespace.to_owned(), parse_public_key(key)?))
}

/// The resolver, behind the keys of `--key`.
#[derive(Clone)]
pub(super) struct Keys {
    pub(super) resolver: Resolver,
    local: Option<KeySet>,
    approve_all: bool,
    /// The key sets that have been looked up.
    fetched: Arc<Mutex<Vec<KeySet>>>,
}

impl Keys {
    pub(super) fn new(
        mut resolver: ResolverBuilder,
        flags: &KeyFlags,
        configured: bool,
    ) -> Result<Self> {
        if !configured {
            // Even empty, these let the schemes run, and so explain a request that cannot pass.
            let secrets = match &flags.secrets {
                Some(path) => files::aip_secrets(path)?,
                None => Secrets::from_pairs(None::<(String, Secret)>)?,
            };
            resolver = resolver.secrets(secrets).approvals(Approvals::list(flags.approve.clone()));
        }
        let local = flags.key.as_deref().map(files::public_keys).transpose()?;
        Ok(Self { resolver: resolver.build()?, local, approve_all: false, fetched: Arc::default() })
    }

    pub(super) fn approving_all(&self) -> Self {
        Self { approve_all: true, ..self.clone() }
    }

    /// The local keys, and those that have been looked up.
    pub(super) fn seen(&self) -> Vec<KeySet> {
        let fetched = self.fetched.lock().unwrap_or_else(PoisonError::into_inner);
        self.local.iter().chain(&*fetched).cloned().collect()
    }

    fn note(&self, keys: &KeySet) {
        self.fetched.lock().unwrap_or_else(PoisonError::into_inner).push(keys.clone());
    }

    /// Lets the local keys sign in the schemes that need keys of their own.
    pub(super) fn as_party(
        &self,
        verifier: VerifierBuilder,
        headers: &HeaderMap,
    ) -> VerifierBuilder {
        let Some(keys) = &self.local else { return verifier };
        schemes::all()
            .iter()
            .fold(verifier, |verifier, it| it.with_local_keys(verifier, keys, headers))
    }

    /// Lets the local keys sign without `Signature-Agent` too.
    pub(super) fn pin<R>(&self, scheme: WebBotAuth<R>) -> WebBotAuth<R> {
        self.local.clone().into_iter().fold(scheme, WebBotAuth::pinned_keys)
    }
}

impl KeyResolver for Keys {
    async fn directory(
        &self,
        url: &str,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        match &self.local {
            Some(keys) => Ok(keys.clone()),
            None => {
                self.resolver.directory(url, key_id, standing).await.inspect(|it| self.note(it))
            }
        }
    }

    async fn key_set(
        &self,
        url: &str,
        format: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        match &self.local {
            Some(keys) if format == KeyFormat::Profile => Ok(as_profile(keys, key_id)),
            Some(keys) => Ok(keys.clone()),
            None => self
                .resolver
                .key_set(url, format, key_id, standing)
                .await
                .inspect(|it| self.note(it)),
        }
    }

    async fn txt(&self, name: &str, standing: Standing) -> Result<TxtRecords, ResolveError> {
        let key = match self.local.as_ref().map(KeySet::keys) {
            None => return self.resolver.txt(name, standing).await,
            Some([key]) => key.key(),
            Some(_) => return Err(ResolveError::new("for ApertoID, --key must hold one key")),
        };
        let never = UnixTime::from_secs(u32::MAX.into());
        let zone = Zone::new("local@key.invalid", "https://key.invalid", key, never)
            .map_err(|error| ResolveError::new(error.to_string()))?;
        let is_policy = |name: &str| name.starts_with("_apertoid.");
        let records = zone.records().filter(|(owner, _)| is_policy(owner) == is_policy(name));
        Ok(TxtRecords::new(records.map(|(_, text)| text)))
    }

    async fn secret(
        &self,
        key_id: &str,
        standing: Standing,
    ) -> Result<Option<Secret>, ResolveError> {
        self.resolver.secret(key_id, standing).await
    }

    async fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        if self.approve_all {
            return Ok(Some(standing));
        }
        self.resolver.approval(namespace, key, standing).await
    }

    fn serves(&self, source: Source) -> bool {
        self.resolver.serves(source)
    }
}

/// `keys` as a profile would list them: a lone key gets the `kid` that the signature names.
fn as_profile(keys: &KeySet, key_id: &str) -> KeySet {
    let renamed = || {
        let mut set: Value = serde_json::from_str(&keys.to_directory()).ok()?;
        set.pointer_mut("/keys/0").filter(|_| keys.keys().len() == 1)?["kid"] = key_id.into();
        KeySet::from_bytes(set.to_string()).ok()
    };
    renamed().unwrap_or_else(|| keys.clone())
}
