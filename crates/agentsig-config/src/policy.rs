//! `deny`, `refusal`, `[[rules]]` and `[[rates]]`

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use agentsig_core::{Mode, Part, Verifier};
use agentsig_policy::internal::{Finding, build_quietly, findings};
use agentsig_policy::{CustomRefusal, Policy, PolicyBuilder, Rate, Rule};
use anyhow::{Context, Error, Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use crate::document::At;
use crate::files;
use crate::values::{Chain, Secs};

type List = Option<Vec<String>>;

/// Each field is a top-level key of the file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct PolicyTables {
    /// What the files of refusals are relative to.
    #[serde(skip)]
    pub(crate) folder: PathBuf,
    deny: List,
    refusal: Option<RefusalTable>,
    rules: Vec<Spanned<RuleTable>>,
    rates: Vec<Spanned<RateTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RuleTable {
    name: Option<String>,
    paths: List,
    methods: List,
    hosts: List,
    addresses: List,
    mode: Option<RuleMode>,
    allow: List,
    unlisted: Option<Unlisted>,
    deny: List,
    #[serde(default)]
    require: Vec<Required>,
    #[serde(default)]
    require_headers: Vec<String>,
    refusal: Option<RefusalTable>,
    #[serde(default)]
    trial: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RateTable {
    agents: List,
    by: Option<By>,
    paths: List,
    methods: List,
    hosts: List,
    requests: u32,
    per_secs: Secs,
    burst: Option<u32>,
    #[serde(default)]
    shared: bool,
    #[serde(default, rename = "continue")]
    continues: bool,
    #[serde(default)]
    trial: bool,
}

/// `refusal`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RefusalTable {
    /// In place of the scheme's.
    pub status: Option<u16>,
    body: Option<RefusalBody>,
    content_type: Option<String>,
    /// Beside the scheme's.
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields, expecting = r#"expected a string, or { file = "path" }"#)]
enum RefusalBody {
    Text(String),
    File { file: PathBuf },
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Unlisted {
    Pass,
    Refuse,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum By {
    Agent,
    Address,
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

    /// Whether a rule or a rate goes by the client's address.
    pub fn go_by_address(&self) -> bool {
        self.rules.iter().any(|rule| rule.get_ref().addresses.is_some())
            || self.rates.iter().any(|rate| rate.get_ref().by == Some(By::Address))
    }

    /// Each `refusal`, with its place.
    pub fn refusals(&self) -> impl Iterator<Item = (&RefusalTable, At)> {
        let top_level = self.refusal.iter().map(|it| (it, self.place(None, Some("refusal"))));
        top_level.chain(self.rules.iter().enumerate().filter_map(|(index, rule)| {
            let place = self.place(Some(("rules", index)), Some("refusal"));
            Some((rule.get_ref().refusal.as_ref()?, place))
        }))
    }

    /// The policy, unless the file asks for none. `adjust` adds to it.
    pub fn build(
        &self,
        verifier: &Verifier,
        adjust: impl FnOnce(PolicyBuilder) -> PolicyBuilder,
    ) -> Result<Option<Policy>> {
        self.builder(verifier)?.map(|policy| self.finish(adjust(policy))).transpose()
    }

    pub(crate) fn builder(&self, verifier: &Verifier) -> Result<Option<PolicyBuilder>> {
        let Self { folder, deny, refusal, rules, rates } = self;
        if deny.is_none() && refusal.is_none() && rules.is_empty() && rates.is_empty() {
            return Ok(None);
        }
        let read = |table: &Option<RefusalTable>, entry| {
            let refusal = table.as_ref().map(|table| table.refusal(folder)).transpose();
            refusal.context(self.place(entry, Some("refusal")))
        };
        let mut policy = Policy::builder(verifier)
            .with(deny.as_ref(), PolicyBuilder::deny)
            .with(read(refusal, None)?, PolicyBuilder::refusal);
        for (index, table) in rules.iter().map(Spanned::get_ref).enumerate() {
            let refusal = read(&table.refusal, Some(("rules", index)))?;
            policy = policy.rule(table.rule(index).with(refusal, Rule::refusal));
        }
        Ok(Some(rates.iter().map(|table| table.get_ref().rate()).fold(policy, PolicyBuilder::rate)))
    }

    pub(crate) fn finish(&self, policy: PolicyBuilder) -> Result<Policy> {
        build_quietly(policy).map_err(|mistake| self.locate(&mistake))
    }

    /// What looks like a mistake in the `policy` that was built from these tables, in this top-level `mode`.
    pub(crate) fn warnings(&self, policy: &Policy, mode: Mode) -> Vec<Error> {
        let found = findings(policy).iter().filter(|it| it.moot_in != Some(mode));
        found.map(|finding| self.locate(finding)).collect()
    }

    fn locate(&self, finding: &Finding) -> Error {
        let name = match finding.entry {
            Some(("rules", index)) => format!("{:?}: ", self.rules[index].get_ref().name(index)),
            _ => String::new(),
        };
        anyhow!("{name}{}", finding.message).context(self.place(finding.entry, finding.key))
    }

    fn place(&self, entry: Option<(&'static str, usize)>, key: Option<&'static str>) -> At {
        let from = match entry {
            Some(("rules", index)) => self.rules[index].span().start,
            Some((_, index)) => self.rates[index].span().start,
            None => 0,
        };
        At { from, path: entry.map(|(list, _)| list).into_iter().chain(key).collect() }
    }
}

impl RuleTable {
    fn name(&self, index: usize) -> String {
        self.name.clone().unwrap_or_else(|| format!("rule {}", index + 1))
    }

    fn rule(&self, index: usize) -> Rule {
        Rule::new(self.name(index))
            .with(self.paths.as_ref(), Rule::paths)
            .with(self.methods.as_ref(), Rule::methods)
            .with(self.hosts.as_ref(), Rule::hosts)
            .with(self.addresses.as_ref(), Rule::addresses)
            .with(self.mode.map(|mode| mode.0), Rule::mode)
            .with(self.allow.as_ref(), Rule::allow)
            .when(self.unlisted == Some(Unlisted::Refuse), Rule::refuse_unlisted)
            .with(self.deny.as_ref(), Rule::deny)
            .require(self.require.iter().map(|part| part.0))
            .require_headers(&self.require_headers)
            .when(self.trial, Rule::trial)
    }
}

impl RateTable {
    fn rate(&self) -> Rate {
        Rate::new(self.requests, self.per_secs.0)
            .with(self.burst, Rate::burst)
            .with(self.agents.as_ref(), Rate::agents)
            .when(self.by == Some(By::Address), Rate::by_address)
            .with(self.paths.as_ref(), Rate::paths)
            .with(self.methods.as_ref(), Rate::methods)
            .with(self.hosts.as_ref(), Rate::hosts)
            .when(self.shared, Rate::shared)
            .when(self.continues, Rate::continuing)
            .when(self.trial, Rate::trial)
    }
}

impl RefusalTable {
    /// The body, from its file if it has one.
    pub fn body(&self, folder: &Path) -> Result<Option<String>> {
        Ok(match &self.body {
            None => None,
            Some(RefusalBody::Text(text)) => Some(text.clone()),
            Some(RefusalBody::File { file }) => {
                Some(files::read_text(&folder.join(file))?.to_string())
            }
        })
    }

    /// The media type that is given, or else the one that the ending of the body's file suggests.
    pub fn content_type(&self) -> Option<&str> {
        let Some(RefusalBody::File { file }) = &self.body else {
            return self.content_type.as_deref();
        };
        self.content_type.as_deref().or_else(|| {
            match file.extension()?.to_ascii_lowercase().to_str()? {
                "htm" | "html" => Some("text/html; charset=utf-8"),
                "json" => Some("application/json"),
                _ => None,
            }
        })
    }

    fn refusal(&self, folder: &Path) -> Result<CustomRefusal> {
        let refusal = CustomRefusal::new()
            .with(self.status, CustomRefusal::status)
            .with(self.body(folder)?, CustomRefusal::body)
            .with(self.content_type(), CustomRefusal::content_type);
        Ok(self.headers.iter().fold(refusal, |refusal, (name, value)| refusal.header(name, value)))
    }
}
