use std::fmt;
use std::path::{Path, PathBuf};

use agentsig_core::Verifier;
use agentsig_tower::VerifyLayer;
use anyhow::Context;

use crate::settings::Settings;
use crate::{Error, files};

/// A configuration file that has been read.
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

    /// The verifier that the file describes. This reads the files that it names, and connects to
    /// Redis if it names one.
    pub async fn verifier(&self) -> Result<Verifier, Error> {
        let settings = &self.settings;
        let built = async {
            let verifier = settings.verifier(&settings.resolver()?.build()?, |scheme| scheme)?;
            anyhow::Ok(settings.store()?.connect(verifier).await.context("[nonces]")?.build()?)
        };
        built.await.with_context(|| files::name(&self.path)).map_err(Error::new)
    }

    /// A layer with the file's [`verifier`](Self::verifier) and mode.
    pub async fn layer(&self) -> Result<VerifyLayer, Error> {
        Ok(VerifyLayer::new(self.verifier().await?).mode(self.settings.mode))
    }
}

impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("path", &self.path).finish_non_exhaustive()
    }
}
