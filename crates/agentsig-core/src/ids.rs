//! Lists of agents, as an operator writes them.

use crate::{ConfigError, text};

/// Takes the place of `*` while a scheme makes an id canonical.
const STAND_IN: &str = "any-label-0";

/// Agent ids in canonical form, some of which may have `*` for the first label of their host.
#[derive(Clone, Debug, Default)]
pub struct AgentIds {
    exact: foldhash::HashSet<String>,
    /// What comes before and after each `*`.
    wildcards: Vec<(String, String)>,
}

impl AgentIds {
    pub(crate) fn new(
        ids: impl IntoIterator<Item = impl AsRef<str>>,
        canonical: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, ConfigError> {
        let mut this = Self::default();
        for id in ids {
            let id = id.as_ref();
            let unknown = || unknown(id, &canonical);
            let Some((before, after)) = Self::split_wildcard(id)? else {
                this.exact.insert(canonical(id).ok_or_else(unknown)?);
                continue;
            };
            let filled = canonical(&[before, STAND_IN, after].concat()).ok_or_else(unknown)?;
            let (before, after) = filled.split_once(STAND_IN).ok_or_else(unknown)?;
            this.wildcards.push((before.to_owned(), after.to_owned()));
        }
        Ok(this)
    }

    /// What comes before and after the `*` of `id`, if it has one. It is an error anywhere else
    /// than for the first label of a host.
    pub fn split_wildcard(id: &str) -> Result<Option<(&str, &str)>, ConfigError> {
        let Some((before, after)) = id.split_once('*') else { return Ok(None) };
        let scheme = before.strip_suffix("://").or(before.strip_suffix('@'));
        if scheme.is_none_or(|it| it.contains('/'))
            || !after.starts_with('.')
            || after.contains('*')
        {
            return Err(ConfigError::new(format!(
                "{:?} may have * only as the whole first label of its host, as in https://*.example.com",
                text::without_secrets(id)
            )));
        }
        Ok(Some((before, after)))
    }

    /// Whether the agent with this canonical id is listed.
    pub fn contains(&self, id: &str) -> bool {
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
        };
        self.exact.contains(id)
            || self.wildcards.iter().any(|(before, after)| {
                id.strip_prefix(before)
                    .and_then(|rest| rest.strip_suffix(after))
                    .is_some_and(is_label)
            })
    }

    /// Whether every agent of `other` is listed here.
    pub fn includes(&self, other: &Self) -> bool {
        other.exact.iter().all(|id| self.contains(id))
            && other.wildcards.iter().all(|wildcard| self.wildcards.contains(wildcard))
    }

    /// The ids without a `*`. Only these count as named, since a wildcard has no end of agents.
    pub fn exact(&self) -> impl Iterator<Item = &str> {
        self.exact.iter().map(String::as_str)
    }

    pub(crate) fn has_wildcards(&self) -> bool {
        !self.wildcards.is_empty()
    }
}

fn unknown(id: &str, canonical: impl Fn(&str) -> Option<String>) -> ConfigError {
    let shown = text::without_secrets(id);
    let is_id =
        |prefix: &&str| canonical(&[prefix, &*id.replace('*', STAND_IN)].concat()).is_some();
    let hint = match Some("https://").filter(|_| !id.contains([':', '@'])).filter(is_id) {
        Some(prefix) => format!("; did you mean {:?}?", [prefix, &shown].concat()),
        None => String::new(),
    };
    ConfigError::new(format!("{shown:?} is not an agent id of any enabled scheme{hint}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(id: &str) -> Result<AgentIds, ConfigError> {
        AgentIds::new([id], |id| id.contains(':').then(|| id.to_ascii_lowercase()))
    }

    #[test]
    fn a_wildcard_stands_for_exactly_one_first_label() {
        let signers = ids("https://*.Signer.example").unwrap();
        assert!(signers.contains("https://eu-1.signer.example"));
        let others = [
            "https://signer.example",
            "https://.signer.example",
            "https://a.b.signer.example",
            "https://evil.example/a.signer.example",
            "https://evil/a.signer.example",
            "https://a.signer.example/keys",
            "https://a.signer.example.evil.example",
            "https://*.signer.example",
        ];
        for id in others {
            assert!(!signers.contains(id), "{id}");
        }
        assert!(ids("dns:bot@*.example.com").unwrap().contains("dns:bot@eu.example.com"));
    }

    #[test]
    fn any_other_star_is_an_error() {
        let urls = ["*", "a*.example", "a.*.example", "*.*.example", "a.example/*", "a/b@*.c"];
        let urls = urls.map(|rest| format!("https://{rest}"));
        for id in urls.iter().map(String::as_str).chain(["*", "aip:*", "dns:*@example.com"]) {
            assert!(ids(id).unwrap_err().to_string().contains("whole first label"), "{id}");
        }
    }

    #[test]
    fn a_bare_host_gets_the_id_that_was_meant() {
        let error = ids("bot.example").unwrap_err().to_string();
        assert!(error.ends_with(r#"did you mean "https://bot.example"?"#), "{error}");
    }
}
