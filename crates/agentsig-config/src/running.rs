//! A layer at work, and what it keeps when its settings are read again.

use std::collections::{BTreeMap, BTreeSet};

use agentsig_core::Verifier;
use agentsig_policy::Engine;
use agentsig_resolve::Resolver;
use agentsig_tower::VerifyLayer;
use anyhow::Result;
use zeroize::Zeroizing;

use crate::document::items;
use crate::locate::Locate;
use crate::nonces::{Contents, OpenStore};
use crate::settings::Settings;
use crate::values::Chain;

/// Finding the line of a warning takes a reading of the file.
const MAX_WARNINGS: usize = 20;

/// The layer that some settings describe.
pub struct Running {
    /// The layer, whose clones follow each reload.
    pub layer: VerifyLayer,
    /// What looks like a mistake in the settings in force, with its file and line.
    pub warnings: Vec<String>,
    pub(crate) verifier: Verifier,
    /// As the settings were first built, without what a reload has handed on.
    pub(crate) engine: Engine,
    resolver: Resolver,
    /// `None` when offline.
    store: Option<OpenStore>,
    /// The text of the file that the nonce store was made from.
    first_text: Zeroizing<String>,
    /// What the files that it names held then.
    first_contents: Contents,
}

/// Settings that have been found to work, and are not yet in force.
pub struct Reload {
    next: Running,
    /// The keys whose change is left out, since it needs a restart.
    pub needs_restart: Vec<String>,
}

impl Running {
    /// Reads the files that the settings name, and connects to Redis if they name one.
    pub async fn start(settings: &Settings) -> Result<Self> {
        let resolver = settings.resolver()?.build()?;
        let (store, first_contents) = settings.store_and_contents()?;
        let store = store.open().await.at(settings.nonces.redis_key()).at("nonces")?;
        Ok(Self { first_contents, ..Self::new(settings, resolver, Some(store)).await? })
    }

    /// Finds the same mistakes as [`start`](Self::start), but connects to nothing.
    pub async fn offline(settings: &Settings) -> Result<Self> {
        settings.store()?;
        Self::new(settings, settings.resolver()?.build()?, None).await
    }

    /// Does all of a reload that can fail.
    pub async fn prepare(&self, settings: &Settings) -> Result<Reload> {
        // The store stays, since a new one would not know the nonces that have been used. A mistake
        // in its table is still reported now, and not at the next start.
        let (_, contents) = settings.store_and_contents()?;
        let mut changed = changed_keys("nonces", &self.first_text, &settings.text);
        changed.extend(self.first_contents.changed(&contents).map(str::to_owned));
        let resolver = settings.resolver()?.keep_cache_of(&self.resolver).build()?;
        Ok(Reload {
            next: Self::new(settings, resolver, self.store.clone()).await?,
            needs_restart: changed.iter().map(|key| format!("nonces.{key}")).collect(),
        })
    }

    /// Puts the settings in force. The layer keeps its nonce store and its spent allowances.
    pub fn apply(&mut self, Reload { next, .. }: Reload) {
        self.layer.replace(next.layer);
        (self.warnings, self.resolver) = (next.warnings, next.resolver);
        (self.verifier, self.engine) = (next.verifier, next.engine);
    }

    async fn new(
        settings: &Settings,
        resolver: Resolver,
        store: Option<OpenStore>,
    ) -> Result<Self> {
        let verifier =
            settings.add_crawlers(settings.verifier(&resolver, |scheme| scheme)?, &resolver)?;
        let verifier = verifier.with(store.as_ref(), |it, store| store.nonces(it)).build()?;
        let policy = match (settings.policy.builder(&verifier)?, &store) {
            (Some(policy), Some(store)) if settings.policy.has_rates() => {
                Some(store.rates(policy).await.at(settings.nonces.redis_key()).at("nonces")?)
            }
            (policy, _) => policy,
        };
        let policy = policy.map(|policy| settings.policy.finish(policy)).transpose()?;
        let found =
            policy.iter().flat_map(|policy| settings.policy.warnings(policy, settings.mode));
        let mut found = found.collect::<Vec<_>>().into_iter();
        let first = found.by_ref().take(MAX_WARNINGS).map(|it| settings.locate(it).to_string());
        let mut warnings: Vec<_> = first.collect();
        warnings.extend((found.len() > 0).then(|| format!("and {} more like these", found.len())));
        let engine = settings.engine(verifier.clone(), policy);
        Ok(Self {
            layer: engine.clone().into(),
            engine,
            warnings,
            verifier,
            resolver,
            store,
            first_text: settings.text.clone(),
            first_contents: Contents::default(),
        })
    }
}

/// The keys of `table` that differ between two files, however each is laid out.
fn changed_keys(table: &str, old: &str, new: &str) -> BTreeSet<String> {
    let [old, new] = [old, new].map(|text| {
        let mut keys = BTreeMap::<_, Vec<_>>::new();
        for item in items(text) {
            if let [first, key, rest @ ..] = &item.path[..]
                && first == table
            {
                keys.entry(key.clone()).or_default().push((rest.to_vec(), item.value));
            }
        }
        keys
    });
    let changed = old.keys().chain(new.keys()).filter(|&key| old.get(key) != new.get(key));
    changed.map(ToString::to_string).collect()
}
