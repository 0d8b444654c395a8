//! One crawler, as the catalogue or a user describes it.

use agentsig_core::Purpose;
use serde::Deserialize;

/// A crawler that the catalogue lacks, or one in the place of the catalogue's of the same name.
#[derive(Clone, Debug)]
#[must_use]
pub struct Entry(pub(crate) Written);

/// An entry by the keys of `catalogue.toml`, which explains them.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs)]
pub struct Written {
    pub name: String,
    pub operator: String,
    pub purpose: String,
    #[serde(default)]
    pub user_agents: Vec<String>,
    #[serde(default)]
    pub addresses: Vec<String>,
    #[serde(default)]
    pub reverse_dns: Vec<String>,
    #[serde(default)]
    pub agents: Vec<String>,
    #[serde(default)]
    pub also_from_elsewhere: bool,
    pub robots_fallback: Option<String>,
    #[serde(default)]
    pub ignores_star: bool,
    /// Lists that are given whole, each with what errors call it.
    #[serde(skip)]
    pub lists: Vec<(String, Vec<u8>)>,
}

impl Entry {
    /// Rules know it as `crawler:` and its `name`, and as `operator:` and its `operator`. Both are
    /// in lower case.
    pub fn new(name: impl Into<String>, operator: impl Into<String>, purpose: Purpose) -> Self {
        let (name, operator, purpose) = (name.into(), operator.into(), purpose.to_string());
        Self(Written { name, operator, purpose, ..Written::default() })
    }

    /// Adds the words that it sends in `User-Agent`, such as `ExampleBot`, without a version.
    pub fn user_agents(mut self, tokens: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.user_agents.extend(tokens.into_iter().map(Into::into));
        self
    }

    /// Adds where it comes from: the https URLs of lists, or networks such as `192.0.2.0/24`.
    pub fn addresses(mut self, sources: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.addresses.extend(sources.into_iter().map(Into::into));
        self
    }

    /// Adds the contents of a list of addresses, in any format that a fetched one may have.
    pub fn address_list(mut self, contents: impl Into<Vec<u8>>) -> Self {
        self.0.lists.push(("its list".to_owned(), contents.into()));
        self
    }

    /// Adds the domains in which its addresses have their names. Never give one in which a cloud's
    /// customers get names.
    pub fn reverse_dns(mut self, suffixes: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.reverse_dns.extend(suffixes.into_iter().map(Into::into));
        self
    }

    /// Adds the ids that it signs as.
    pub fn agents(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.0.agents.extend(ids.into_iter().map(Into::into));
        self
    }

    /// Says that it also comes from other addresses, so that nobody is its impostor.
    pub fn also_from_elsewhere(mut self) -> Self {
        self.0.also_from_elsewhere = true;
        self
    }

    /// Names the group of robots.txt that it obeys when none names it.
    pub fn robots_fallback(mut self, token: impl Into<String>) -> Self {
        self.0.robots_fallback = Some(token.into());
        self
    }

    /// Says that the `*` group of robots.txt does not bind it.
    pub fn ignores_star(mut self) -> Self {
        self.0.ignores_star = true;
        self
    }
}

impl From<Written> for Entry {
    fn from(written: Written) -> Self {
        Self(written)
    }
}
