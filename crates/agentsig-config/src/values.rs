//! The kinds of value that several tables share.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use agentsig_core::keys::Secret;
use agentsig_policy::internal::Networks;
use anyhow::{Result, bail};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use zeroize::Zeroizing;

use crate::files;
use crate::locate::{Locate, mistake};

/// A number of seconds, which may have a fraction.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub(crate) struct Secs(pub(crate) Duration);

impl TryFrom<f64> for Secs {
    type Error = &'static str;

    fn try_from(secs: f64) -> Result<Self, Self::Error> {
        // The upper bound keeps deadlines from overflowing.
        if !(0.0..=f64::from(u32::MAX)).contains(&secs) {
            return Err("expected from 0 to 4294967295 seconds");
        }
        Ok(Self(Duration::from_secs_f64(secs)))
    }
}

impl From<Secs> for Duration {
    fn from(secs: Secs) -> Self {
        secs.0
    }
}

/// Reads a list of networks and single addresses.
pub(crate) fn networks<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Networks, D::Error> {
    Networks::parse(Vec::<String>::deserialize(deserializer)?).map_err(Error::custom)
}

/// A secret: the text itself, `{ file = "path" }` or `{ env = "NAME" }`.
pub(crate) enum Sensitive {
    Text(Zeroizing<String>),
    Elsewhere(Place),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Place {
    file: Option<PathBuf>,
    env: Option<String>,
}

impl Sensitive {
    pub(crate) fn secret(&self, folder: &Path) -> Result<Secret> {
        Ok(Secret::new(self.read(folder)?.as_bytes())?)
    }

    pub(crate) fn read(&self, folder: &Path) -> Result<Zeroizing<String>> {
        match self {
            Self::Text(text) => Ok(text.clone()),
            Self::Elsewhere(Place { file: Some(file), env: None }) => {
                files::read_secret(&folder.join(file)).at("file")
            }
            Self::Elsewhere(Place { file: None, env: Some(name) }) => {
                // The error for a value that is not Unicode would quote it.
                match std::env::var(name).map(Zeroizing::new) {
                    Ok(text) if !text.trim().is_empty() => Ok(text.trim().to_owned().into()),
                    _ => mistake(
                        "env",
                        format!("the environment variable {name} is unset, empty or not UTF-8"),
                    ),
                }
            }
            Self::Elsewhere(_) => bail!("a secret needs either file or env"),
        }
    }
}

impl<'de> Deserialize<'de> for Sensitive {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SensitiveVisitor)
    }
}

struct SensitiveVisitor;

impl<'de> Visitor<'de> for SensitiveVisitor {
    type Value = Sensitive;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a string, { file = "path" } or { env = "NAME" }"#)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Sensitive, E> {
        Ok(Sensitive::Text(text.to_owned().into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Sensitive, A::Error> {
        Place::deserialize(MapAccessDeserializer::new(map)).map(Sensitive::Elsewhere)
    }
}

/// Calls a builder's method only for a key that is set.
pub(crate) trait Chain: Sized {
    fn with<T>(self, value: Option<T>, method: impl FnOnce(Self, T) -> Self) -> Self {
        match value {
            Some(value) => method(self, value),
            None => self,
        }
    }

    fn with_secs(self, value: Option<Secs>, method: impl FnOnce(Self, Duration) -> Self) -> Self {
        self.with(value.map(Duration::from), method)
    }

    fn when(self, on: bool, method: impl FnOnce(Self) -> Self) -> Self {
        if on { method(self) } else { self }
    }
}

impl<T> Chain for T {}

/// Replaces a default with a key that is set.
pub(crate) fn set<T>(field: &mut T, value: Option<impl Into<T>>) {
    if let Some(value) = value {
        *field = value.into();
    }
}
