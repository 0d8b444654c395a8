//! Answers that the operator gave, which are never looked up.

use std::collections::HashMap;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::TxtRecords;
use agentsig_core::{ConfigError, Origin, text};
use agentsig_rfc9421::directory::WELL_KNOWN_PATH;
use http::Uri;

pub(crate) struct Pins {
    pub(crate) directories: HashMap<String, KeySet>,
    pub(crate) txt: HashMap<String, TxtRecords>,
}

impl Pins {
    pub(crate) fn new(
        directories: Vec<(String, KeySet)>,
        txt: Vec<(String, TxtRecords)>,
    ) -> Result<Self, ConfigError> {
        Ok(Self {
            directories: pins("discovery.pinned_directories", directories, directory_url)?,
            txt: pins("discovery.pinned_txt", txt, dns_name)?,
        })
    }

    pub(crate) fn keys(&self, url: &str) -> Option<&KeySet> {
        // Otherwise adding a query would get past a pin, and keep the agent's id.
        let url = url.split_once('?').map_or(url, |it| it.0);
        self.directories.get(url).or_else(|| {
            // A bare origin is pinned as its well-known directory.
            self.directories.get(&directory_url(Some(url).filter(|it| it.ends_with('/'))?)?)
        })
    }
}

/// Files each pin under the spelling by which schemes ask for it.
fn pins<V>(
    setting: &str,
    given: Vec<(String, V)>,
    canonical: fn(&str) -> Option<String>,
) -> Result<HashMap<String, V>, ConfigError> {
    let mut pins = HashMap::new();
    for (name, value) in given {
        let shown = text::without_secrets(&name);
        let refuse = |why| {
            ConfigError::new(format!("cannot pin {shown:?}: {why}")).at_member(setting, &name)
        };
        let name = canonical(&name)
            .ok_or_else(|| refuse("a directory needs an https URL, and TXT records a DNS name"))?;
        if pins.insert(name, value).is_some() {
            return Err(refuse("it is pinned already"));
        }
    }
    Ok(pins)
}

fn directory_url(url: &str) -> Option<String> {
    let uri: Uri = url.parse().ok()?;
    let origin = Origin::of(&uri).ok().filter(|origin| origin.scheme() == "https")?;
    let path = if uri.path() == "/" { WELL_KNOWN_PATH } else { uri.path() };
    Some(format!("{origin}{path}"))
}

fn dns_name(name: &str) -> Option<String> {
    let name = name.strip_suffix('.').unwrap_or(name);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let valid = name.split('.').all(|label| !label.is_empty() && label.bytes().all(allowed));
    valid.then(|| name.to_ascii_lowercase())
}
