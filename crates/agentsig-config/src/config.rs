use std::fmt;
use std::path::{Path, PathBuf};

use agentsig_core::Verifier;
use agentsig_policy::Engine;
use agentsig_tower::VerifyLayer;

use crate::Error;
use crate::running::Running;
use crate::settings::Settings;

/// A configuration file that has been read.
///
/// Each method that builds something reads the files that the configuration names, and connects to
/// Redis if it names one. Without Redis, each call makes a nonce store of its own, so build once
/// and clone the result.
pub struct Config {
    path: PathBuf,
    settings: Settings,
}

impl Config {
    /// Reads a file. The paths in it are relative to its folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref().to_owned();
        Ok(Self { settings: Settings::load(&path).map_err(Error::new)?, path })
    }

    /// The layer that the file describes, with its mode, rules and rates.
    pub async fn layer(&self) -> Result<VerifyLayer, Error> {
        Ok(self.start().await?.layer)
    }

    /// The same for a server without tower.
    pub async fn engine(&self) -> Result<Engine, Error> {
        Ok(self.start().await?.engine)
    }

    /// The verifier alone, which says who sent a request. `mode`, `deny`, rules and rates decide
    /// what that agent may do, and **only the [`layer`](Self::layer) and the [`engine`](Self::engine)
    /// apply them**.
    pub async fn verifier(&self) -> Result<Verifier, Error> {
        Ok(self.start().await?.verifier)
    }

    /// A layer that can read the file again while it runs.
    pub async fn reloader(&self) -> Result<Reloader, Error> {
        Ok(Reloader { path: self.path.clone(), running: self.start().await? })
    }

    async fn start(&self) -> Result<Running, Error> {
        let running = Running::start(&self.settings).await;
        running.inspect(warn).map_err(|error| Error::new(self.settings.locate(error)))
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("path", &self.path).finish_non_exhaustive()
    }
}

/// A running layer, and the file that it came from.
///
/// ```no_run
/// # use agentsig_config::Config;
/// # async fn run() -> Result<(), agentsig_config::Error> {
/// let mut reloader = Config::load("agentsig.toml")?.reloader().await?;
/// let layer = reloader.layer();
///
/// // Later, as on SIGHUP:
/// for key in reloader.reload().await?.needs_restart() {
///     eprintln!("{key} needs a restart");
/// }
/// # Ok(()) }
/// ```
pub struct Reloader {
    path: PathBuf,
    running: Running,
}

impl Reloader {
    /// The layer. It, its clones and their services follow each [`reload`](Self::reload).
    pub fn layer(&self) -> VerifyLayer {
        self.running.layer.clone()
    }

    /// Reads the file and those that it names again, and swaps the settings in whole. Recorded
    /// nonces, cached keys and spent allowances stay. On an error, nothing changes.
    pub async fn reload(&mut self) -> Result<Reloaded, Error> {
        let settings = Settings::load(&self.path).map_err(Error::new)?;
        let reload = self.running.prepare(&settings).await;
        let reload = reload.map_err(|error| Error::new(settings.locate(error)))?;
        let needs_restart = reload.needs_restart.clone();
        self.running.apply(reload);
        warn(&self.running);
        Ok(Reloaded { needs_restart })
    }
}

/// What became of a [reload](Reloader::reload) that was put in force.
#[derive(Debug)]
pub struct Reloaded {
    needs_restart: Vec<String>,
}

impl Reloaded {
    /// The keys whose change needs a restart and was not applied, such as `nonces.redis`.
    pub fn needs_restart(&self) -> &[String] {
        &self.needs_restart
    }
}

impl fmt::Debug for Reloader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reloader").field("path", &self.path).finish_non_exhaustive()
    }
}

fn warn(running: &Running) {
    running.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
}
