//! A file of secrets that is read again as it changes.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use agentsig_core::keys::Secret;
use agentsig_core::{ConfigError, file};
use toml::de::DeTable;
use zeroize::Zeroizing;

use super::table::{Table, shared_secret};
use crate::cache::{CachedSource, Context, Fault, Found};
use crate::telemetry;

/// The cache decides when to read. The last good secrets live here, where nothing evicts them.
pub(crate) struct SecretsFile {
    path: PathBuf,
    state: Arc<Mutex<State>>,
}

struct State {
    table: Arc<Table>,
    /// The text behind `table`. Comparing text catches edits that keep the size and timestamp.
    text: Zeroizing<String>,
    /// What is wrong with the file now, so that it is logged once.
    problem: Option<String>,
}

impl SecretsFile {
    pub(super) fn open(path: &Path) -> Result<Self, ConfigError> {
        let mut state = State { table: Arc::default(), text: Zeroizing::default(), problem: None };
        state.load(path)?;
        // The process may change its directory later.
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        Ok(Self { path, state: Arc::new(Mutex::new(state)) })
    }
}

impl CachedSource for SecretsFile {
    type Value = Arc<Table>;

    const SOURCE: &'static str = "secrets_file";

    async fn fetch(
        &self,
        _: &str,
        _: Option<&Self::Value>,
        context: &Context,
    ) -> Result<Found<Self::Value>, Fault> {
        let (path, state) = (self.path.clone(), self.state.clone());
        // On a hung file system, only the first read keeps a thread.
        let reload = move || state.try_lock().ok().map(|mut state| state.reload(&path));
        let reloaded = tokio::task::spawn_blocking(reload).await.ok().flatten();
        let (table, broken) =
            reloaded.ok_or_else(|| Fault::new("an earlier read has not ended"))?;
        if broken {
            telemetry::secrets_file_error();
        }
        Ok(Found::new(table, 0, context.limits.secrets_file_ttl).with_stale(Duration::MAX))
    }

    fn describe(&self, _: &str) -> String {
        format!("the secrets in {}", self.path.display())
    }
}

impl State {
    /// The secrets to use, and whether the file is broken.
    fn reload(&mut self, path: &Path) -> (Arc<Table>, bool) {
        let problem = self.load(path).err().map(|error| error.to_string());
        if let Some(error) = problem.as_ref().filter(|_| problem != self.problem) {
            tracing::error!(%error, "the secrets file is broken; its last good secrets stay");
        }
        self.problem = problem;
        (self.table.clone(), self.problem.is_some())
    }

    fn load(&mut self, path: &Path) -> Result<(), ConfigError> {
        let name = format!("secrets file {}", path.display());
        let text = file::read_text(path)
            .map(Zeroizing::new)
            .map_err(|error| agentsig_core::internal::unreadable(&name, &error))?;
        if text != self.text {
            self.table =
                parse(&text).map_err(|it| ConfigError::new(format!("{name}: {it}")))?.into();
            self.text = text;
            tracing::info!(path = %path.display(), secrets = self.table.len(), "loaded secrets");
        }
        Ok(())
    }
}

/// Errors give line numbers and nothing of the text, where even an id may be a misplaced secret.
fn parse(text: &str) -> Result<Table, String> {
    let line = |offset: usize| 1 + text.bytes().take(offset).filter(|&it| it == b'\n').count();
    let malformed = |offset: usize| {
        let form = r#"expected key_id = "secret", with each id once and quoted if it has a dot"#;
        format!("line {}: {form}", line(offset))
    };
    let document =
        DeTable::parse(text).map_err(|error| malformed(error.span().map_or(0, |it| it.start)))?;
    let mut secrets = Vec::new();
    for (id, value) in document.get_ref() {
        let offset = id.span().start;
        let secret = Secret::new(value.get_ref().as_str().ok_or_else(|| malformed(offset))?)
            .map_err(|error| format!("line {}: {error}", line(offset)))?;
        secrets.push((id, secret));
    }
    secrets.sort_by_key(|(id, _)| id.span().start);
    if let Some(pair) = shared_secret(&secrets) {
        let [one, other] = [pair.0, pair.1].map(|at| line(secrets[at].0.span().start));
        return Err(format!("lines {one} and {other} hold the same secret"));
    }
    Ok(secrets.into_iter().map(|(id, secret)| (id.get_ref().to_string(), secret)).collect())
}
