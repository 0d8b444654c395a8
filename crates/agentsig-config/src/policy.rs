//! `deny`, `[[rules]]` and `[[rates]]`

use agentsig_core::{Mode, Part, Verifier};
use agentsig_policy::{Finding, Policy, PolicyBuilder, Rate, Rule};
use anyhow::{Error, Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use crate::document::At;
use crate::values::{Chain, Secs};

type List = Option<Spanned<Vec<String>>>;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PolicyTables {
    deny: List,
    rules: Vec<Spanned<RuleTable>>,
    rates: Vec<Spanned<RateTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleTable {
    name: Option<Spanned<String>>,
    paths: List,
    methods: List,
    hosts: List,
    mode: Option<RuleMode>,
    allow: List,
    deny: List,
    #[serde(default)]
    require: Vec<Required>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateTable {
    agents: List,
    paths: List,
    methods: List,
    hosts: List,
    requests: Spanned<u32>,
    per_secs: Spanned<Secs>,
    burst: Option<Spanned<u32>>,
    #[serde(default)]
    shared: bool,
}

#[derive(Clone, Copy, Deserialize)]
struct RuleMode(#[serde(with = "ModeName")] Mode);

#[derive(Deserialize)]
#[serde(remote = "Mode", rename_all = "lowercase")]
pub(crate) enum ModeName {
    Require,
    Optional,
    Observe,
}

#[derive(Deserialize)]
struct Required(#[serde(with = "PartName")] Part);

#[derive(Deserialize)]
#[serde(remote = "Part", rename_all = "lowercase")]
enum PartName {
    Method,
    Path,
    Query,
    Body,
    Nonce,
}

impl PolicyTables {
    /// Whether there are rates, which Redis is to share if there is one.
    pub fn has_rates(&self) -> bool {
        !self.rates.is_empty()
    }

    /// The policy, unless the file asks for none. `adjust` has the last word on it.
    pub fn build(
        &self,
        verifier: &Verifier,
        adjust: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
    ) -> Result<Option<Policy>> {
        self.builder(verifier).map(|policy| self.finish(adjust(policy))).transpose()
    }

    pub(crate) fn builder(&self, verifier: &Verifier) -> Option<PolicyBuilder> {
        if self.deny.is_none() && self.rules.is_empty() && self.rates.is_empty() {
            return None;
        }
        let policy = Policy::builder(verifier).with(value(&self.deny), PolicyBuilder::deny);
        let rules = self.rules.iter().enumerate().map(|(index, table)| table.get_ref().rule(index));
        let rates = self.rates.iter().map(|table| table.get_ref().rate());
        Some(rates.fold(rules.fold(policy, PolicyBuilder::rule), PolicyBuilder::rate))
    }

    pub(crate) fn finish(&self, policy: PolicyBuilder) -> Result<Policy> {
        policy.build_quietly().map_err(|mistake| self.locate(&mistake))
    }

    /// What looks like a mistake in the `policy` that was built from these tables.
    pub fn warnings(&self, policy: &Policy) -> Vec<Error> {
        policy.doubts().iter().map(|doubt| self.locate(doubt)).collect()
    }

    fn locate(&self, finding: &Finding) -> Error {
        let key = finding.key.unwrap_or_default();
        let (name, offset) = match finding.entry {
            Some(("rules", index)) => {
                let (table, rule) = (&self.rules[index], self.rules[index].get_ref());
                let offset = rule.offset_of(key).unwrap_or(table.span().start);
                (format!("{:?}: ", rule.name(index)), offset)
            }
            Some((_, index)) => {
                let table = &self.rates[index];
                (String::new(), table.get_ref().offset_of(key).unwrap_or(table.span().start))
            }
            None => (String::new(), start(&self.deny).unwrap_or_default()),
        };
        anyhow!("{name}{}", finding.message).context(At(offset))
    }
}

impl RuleTable {
    fn name(&self, index: usize) -> String {
        value(&self.name).cloned().unwrap_or_else(|| format!("rule {}", index + 1))
    }

    fn rule(&self, index: usize) -> Rule {
        Rule::new(self.name(index))
            .with(value(&self.paths), Rule::paths)
            .with(value(&self.methods), Rule::methods)
            .with(value(&self.hosts), Rule::hosts)
            .with(self.mode.map(|mode| mode.0), Rule::mode)
            .with(value(&self.allow), Rule::allow)
            .with(value(&self.deny), Rule::deny)
            .require(self.require.iter().map(|part| part.0))
    }

    fn offset_of(&self, key: &str) -> Option<usize> {
        match key {
            "name" => start(&self.name),
            "paths" => start(&self.paths),
            "methods" => start(&self.methods),
            "hosts" => start(&self.hosts),
            "allow" => start(&self.allow),
            "deny" => start(&self.deny),
            _ => None,
        }
    }
}

impl RateTable {
    fn rate(&self) -> Rate {
        Rate::new(*self.requests.get_ref(), self.per_secs.get_ref().0)
            .with(value(&self.burst).copied(), Rate::burst)
            .with(value(&self.agents), Rate::agents)
            .with(value(&self.paths), Rate::paths)
            .with(value(&self.methods), Rate::methods)
            .with(value(&self.hosts), Rate::hosts)
            .when(self.shared, Rate::shared)
    }

    fn offset_of(&self, key: &str) -> Option<usize> {
        match key {
            "requests" => Some(self.requests.span().start),
            "per_secs" => Some(self.per_secs.span().start),
            "burst" => start(&self.burst),
            "agents" => start(&self.agents),
            "paths" => start(&self.paths),
            "methods" => start(&self.methods),
            "hosts" => start(&self.hosts),
            _ => None,
        }
    }
}

fn value<T>(spanned: &Option<Spanned<T>>) -> Option<&T> {
    spanned.as_ref().map(Spanned::get_ref)
}

fn start<T>(spanned: &Option<Spanned<T>>) -> Option<usize> {
    spanned.as_ref().map(|value| value.span().start)
}
