//! A layer at work, and what it keeps when its settings are read again.

use std::collections::{BTreeMap, BTreeSet};

use agentsig_core::{Verifier, VerifierBuilder};
use agentsig_resolve::Resolver;
use agentsig_tower::VerifyLayer;
use anyhow::{Context, Result};
use zeroize::Zeroizing;

use crate::document::items;
use crate::settings::Settings;
use crate::values::Chain;

/// The layer that some settings describe.
pub struct Running {
    /// The layer, whose clones follow each reload.
    pub layer: VerifyLayer,
    /// What looks like a mistake in the settings in force, with its file and line.
    pub warnings: Vec<String>,
    pub(crate) verifier: Verifier,
    resolver: Resolver,
    /// The text of the file that the nonce store was made from.
    first_text: Zeroizing<String>,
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
        let verifier = settings.verifier(&resolver, |scheme| scheme)?;
        let verifier = settings.store()?.connect(verifier).await.context("[nonces]")?;
        Self::new(settings, resolver, verifier)
    }

    /// Finds the same mistakes as [`start`](Self::start), but connects to nothing.
    pub fn offline(settings: &Settings) -> Result<Self> {
        Self::without_store(settings, settings.resolver()?.build()?)
    }

    /// Does all of a reload that can fail.
    pub async fn prepare(&self, settings: &Settings) -> Result<Reload> {
        let resolver = settings.resolver()?.keep_cache_of(&self.resolver).build()?;
        Ok(Reload {
            next: Self::without_store(settings, resolver)?,
            // A new store would not know the nonces that have been used.
            needs_restart: changed_keys("nonces", &self.first_text, &settings.text),
        })
    }

    /// Puts the settings in force. The layer keeps its nonce store and its spent allowances.
    pub fn apply(&mut self, Reload { next, .. }: Reload) {
        self.layer.replace(next.layer);
        (self.warnings, self.verifier, self.resolver) =
            (next.warnings, next.verifier, next.resolver);
    }

    fn without_store(settings: &Settings, resolver: Resolver) -> Result<Self> {
        let verifier = settings.verifier(&resolver, |scheme| scheme)?;
        settings.store()?;
        Self::new(settings, resolver, verifier)
    }

    fn new(settings: &Settings, resolver: Resolver, verifier: VerifierBuilder) -> Result<Self> {
        let verifier = verifier.build()?;
        let policy = settings.policy.build(&verifier, |policy| policy)?;
        let warnings = policy.iter().flat_map(|policy| settings.policy.warnings(policy));
        let warnings = warnings.map(|warning| settings.locate(warning).to_string()).collect();
        let layer = VerifyLayer::new(verifier.clone())
            .mode(settings.mode)
            .with(policy, VerifyLayer::policy)
            .when(settings.ask_for_signatures, VerifyLayer::ask_for_signatures);
        Ok(Self { layer, warnings, verifier, resolver, first_text: settings.text.clone() })
    }
}

/// The keys of `table` that differ between two files, however each is laid out.
fn changed_keys(table: &str, old: &str, new: &str) -> Vec<String> {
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
    BTreeSet::from_iter(changed).into_iter().map(|key| format!("{table}.{key}")).collect()
}
