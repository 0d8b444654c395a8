//! A key resolver that answers from JSON in the form of vectors/README.md, and notes each question.

use std::sync::{Arc, Mutex};

use agentsig_core::keys::{KeySet, Secret, VerifyingKey};
use agentsig_core::resolve::{KeyFormat, KeyResolver, ResolveError, Source, Standing, TxtRecords};
use agentsig_schemes::sigilum::parse_public_key;
use serde_json::Value;

use crate::support::text;

#[derive(Clone, Default)]
pub(crate) struct Sources(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    json: Value,
    asked: Vec<(String, Standing)>,
}

impl Sources {
    pub(crate) fn new(json: Value) -> Self {
        Self(Arc::new(Mutex::new(State { json, asked: Vec::new() })))
    }

    pub(crate) fn edit(&self, edit: impl FnOnce(&mut Value)) {
        edit(&mut self.0.lock().unwrap().json);
    }

    /// The questions since the last call.
    pub(crate) fn asked(&self) -> Vec<(String, Standing)> {
        std::mem::take(&mut self.0.lock().unwrap().asked)
    }

    fn ask(&self, source: &str, name: &str, standing: Standing) -> Result<Value, ResolveError> {
        let mut state = self.0.lock().unwrap();
        state.asked.push((name.to_owned(), standing));
        up(&state.json[source]).cloned()
    }
}

impl KeyResolver for Sources {
    async fn directory(
        &self,
        url: &str,
        _: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        let body = up(&self.ask("directories", url, standing)?[url])?.to_string();
        Ok(KeySet::from_directory(body.as_bytes(), 100).unwrap())
    }

    async fn key_set(
        &self,
        url: &str,
        _: KeyFormat,
        key_id: &str,
        standing: Standing,
    ) -> Result<KeySet, ResolveError> {
        self.directory(url, key_id, standing).await
    }

    /// Every name has DNSSEC but the one given as `unsigned`.
    async fn txt(&self, name: &str, standing: Standing) -> Result<TxtRecords, ResolveError> {
        let dns = self.ask("dns", name, standing)?;
        let records = dns.get(name).map(up).transpose()?.and_then(Value::as_array);
        let dnssec = dns["unsigned"] != name;
        Ok(TxtRecords::new(records.into_iter().flatten().map(text)).with_dnssec(dnssec))
    }

    async fn secret(&self, id: &str, standing: Standing) -> Result<Option<Secret>, ResolveError> {
        let secrets = self.ask("secrets", id, standing)?;
        Ok(secrets[id].as_str().map(|secret| Secret::new(hex::decode(secret).unwrap()).unwrap()))
    }

    async fn approval(
        &self,
        namespace: &str,
        key: &VerifyingKey,
        standing: Standing,
    ) -> Result<Option<Standing>, ResolveError> {
        let approvals = self.ask("approvals", namespace, standing)?;
        let approves = |it: &Value| {
            it["namespace"] == namespace
                && parse_public_key(text(&it["public_key"])).unwrap() == *key
        };
        Ok(approvals.as_array().unwrap().iter().any(approves).then_some(Standing::Named))
    }

    fn serves(&self, _: Source) -> bool {
        !self.0.lock().unwrap().json.is_null()
    }
}

fn up(value: &Value) -> Result<&Value, ResolveError> {
    if value.is_null() { Err(ResolveError::new("the source is down")) } else { Ok(value) }
}
