//! Lists of agents, as an operator writes them.

use std::net::IpAddr;

use crate::{ConfigError, text};

/// Takes the place of `*` while a scheme makes an id canonical.
const STAND_IN: &str = "any-label-0";

/// Crawlers, each by `crawler:` and its name, with the ids that it signs as.
pub(crate) type Selection<'c> = Vec<(&'c str, &'c [String])>;

/// Agent ids in canonical form, some of which may have `*` for the first label of their host. A
/// crawler is among them as `crawler:` and its name, and by the ids that it signs as.
#[derive(Clone, Debug, Default)]
pub struct AgentIds {
    exact: foldhash::HashSet<String>,
    /// What comes before each `*`, by what comes after it.
    wildcards: foldhash::HashMap<String, Vec<String>>,
    /// Those of `exact` that are there only for the sake of a crawler.
    of_crawlers: foldhash::HashSet<String>,
}

impl AgentIds {
    pub(crate) fn new<'c>(
        ids: impl IntoIterator<Item = impl AsRef<str>>,
        canonical: impl Fn(&str) -> Option<String>,
        select: impl Fn(&str) -> Option<Result<Selection<'c>, ConfigError>>,
    ) -> Result<Self, ConfigError> {
        let mut this = Self::default();
        for id in ids {
            let id = id.as_ref();
            if let Some(crawlers) = select(id) {
                for (id, signs_as) in crawlers? {
                    this.of_crawlers.extend(signs_as.iter().cloned().chain([id.to_owned()]));
                }
                continue;
            }
            let unknown = || match select(&format!("crawler:{id}")) {
                Some(Ok(_)) => ConfigError::new(format!(
                    "{id:?} is not an agent id; did you mean \"crawler:{}\"?",
                    id.to_ascii_lowercase()
                )),
                _ => unknown(id, &canonical),
            };
            let Some((before, after)) = Self::split_wildcard(id)? else {
                this.exact.insert(canonical(id).ok_or_else(unknown)?);
                continue;
            };
            let filled = canonical(&[before, STAND_IN, after].concat()).ok_or_else(unknown)?;
            let (before, after) = filled.split_once(STAND_IN).ok_or_else(unknown)?;
            this.wildcards.entry(after.to_owned()).or_default().push(before.to_owned());
        }
        let mut of_crawlers = std::mem::take(&mut this.of_crawlers);
        of_crawlers.retain(|id| !this.contains(id));
        this.exact.extend(of_crawlers.iter().cloned());
        Ok(Self { of_crawlers, ..this })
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
        let has_wildcard = |(dot, _): (usize, &str)| {
            let starts = self.wildcards.get(&id[dot..]).into_iter().flatten();
            starts.filter_map(|start| id[..dot].strip_prefix(start)).any(is_label)
        };
        self.exact.contains(id) || (self.has_wildcards() && id.match_indices('.').any(has_wildcard))
    }

    /// Whether it is listed, and not only as a crawler.
    pub fn contains_as_agent(&self, id: &str) -> bool {
        self.contains(id) && !self.of_crawlers.contains(id)
    }

    /// Whether any crawler is listed.
    pub fn has_crawlers(&self) -> bool {
        !self.of_crawlers.is_empty()
    }

    /// Whether `id` has one of the prefixes that stand for crawlers.
    pub fn is_of_crawlers(id: &str) -> bool {
        matches!(id.split_once(':'), Some(("crawler" | "operator" | "purpose", _)))
    }

    /// Whether every agent of `other` is listed here.
    pub fn includes(&self, other: &Self) -> bool {
        other.exact.iter().all(|id| self.contains(id))
            && other.wildcards.iter().all(|(end, starts)| {
                starts
                    .iter()
                    .all(|it| self.wildcards.get(end).is_some_and(|ours| ours.contains(it)))
            })
    }

    /// The ids without a `*`. Only these count as named, since a wildcard has no end of agents.
    pub fn exact(&self) -> impl Iterator<Item = &str> {
        self.exact.iter().map(String::as_str)
    }

    /// Whether nobody is listed.
    pub fn is_empty(&self) -> bool {
        self.exact.is_empty() && !self.has_wildcards()
    }

    /// Whether any id has a `*`.
    pub fn has_wildcards(&self) -> bool {
        !self.wildcards.is_empty()
    }
}

fn unknown(id: &str, canonical: impl Fn(&str) -> Option<String>) -> ConfigError {
    let shown = text::without_secrets(id);
    let (address, _) = id.split_once('/').unwrap_or((id, ""));
    let host = |host: &str| canonical(&["https://", &*host.replace('*', STAND_IN)].concat());
    let advice = if address.parse::<IpAddr>().is_ok() {
        format!(
            "to refuse an address, write a rule with addresses = [{shown:?}], mode = \"require\" and \
             allow = []; to spare one, give that rule mode = \"observe\" alone"
        )
    } else if AgentIds::is_of_crawlers(id) {
        "it stands for crawlers, so add the table [crawlers]".to_owned()
    } else if id.contains(':') {
        "add its scheme's table, or write it like https://bot.example, apertoid:bot@example.com, \
         did:sigilum:alice or aip:partner"
            .to_owned()
    } else if address.contains('.') && !id.contains(['@', ' ']) && host(id).is_some() {
        format!("did you mean \"https://{shown}\"?")
    } else {
        "an id is what an agent signs as, such as https://chatgpt.com, and not its User-Agent; the log \
         shows it as agent=; with [crawlers], a bot that does not sign is crawler: and its name"
            .to_owned()
    };
    ConfigError::new(format!("{shown:?} is not an agent id of any enabled scheme; {advice}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(id: &str) -> Result<AgentIds, ConfigError> {
        AgentIds::new([id], |id| id.contains(':').then(|| id.to_ascii_lowercase()), |_| None)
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
    fn a_name_or_a_network_is_not_made_into_an_id_that_matches_nobody() {
        let cases = [
            ("GPTBot", "not its User-Agent"),
            ("GPTBot/1.2", "not its User-Agent"),
            ("203.0.113.0/24", r#"addresses = ["203.0.113.0/24"]"#),
            ("203.0.113.7", "addresses = "),
        ];
        for (id, advice) in cases {
            let error = ids(id).unwrap_err().to_string();
            assert!(error.contains(advice) && !error.contains("did you mean"), "{error}");
        }
    }

    #[test]
    fn a_bare_host_gets_the_id_that_was_meant() {
        let error = ids("bot.example").unwrap_err().to_string();
        assert!(error.ends_with(r#"did you mean "https://bot.example"?"#), "{error}");
    }
}
