//! Agents' names, and where their records are.

use agentsig_core::Failure;

use super::NAME;
use crate::common::malformed;

const NODE: &str = "_apertoid.";
const MAX_NAME: usize = 253;

/// A selector and a domain, checked and in lower case, kept as the name of the agent's record.
#[derive(Clone, Debug)]
pub(super) struct AgentName {
    record: String,
    selector_len: usize,
}

impl AgentName {
    pub(super) fn new(selector: &str, domain: &str) -> Result<Self, Failure> {
        if !is_label(selector) {
            return Err(malformed(format!("the selector {selector:?} is not a DNS label")));
        }
        let mut record = [selector, ".", NODE, domain].concat();
        if !is_domain(&record) {
            return Err(malformed(format!("{domain:?} is not a domain name, or is too long")));
        }
        record.make_ascii_lowercase();
        Ok(Self { record, selector_len: selector.len() })
    }

    /// Reads `selector@domain`, with or without the prefix of an agent id.
    pub(super) fn parse(text: &str) -> Result<Self, Failure> {
        let bare = text.strip_prefix(NAME).and_then(|rest| rest.strip_prefix(':')).unwrap_or(text);
        let (selector, domain) = bare
            .split_once('@')
            .ok_or_else(|| malformed(format!("{text:?} is not selector@domain")))?;
        Self::new(selector, domain)
    }

    pub(super) fn id(&self) -> String {
        [NAME, ":", self.selector(), "@", self.domain()].concat()
    }

    pub(super) fn selector(&self) -> &str {
        &self.record[..self.selector_len]
    }

    pub(super) fn domain(&self) -> &str {
        &self.policy_record()[NODE.len()..]
    }

    pub(super) fn agent_record(&self) -> &str {
        &self.record
    }

    pub(super) fn policy_record(&self) -> &str {
        &self.record[self.selector_len + 1..]
    }
}

/// The name of a domain's policy record.
pub(super) fn policy_record(domain: &str) -> Option<String> {
    let name = [NODE, domain.strip_suffix('.').unwrap_or(domain)].concat();
    is_domain(&name).then(|| name.to_ascii_lowercase())
}

pub(super) fn is_domain(name: &str) -> bool {
    let fits =
        |label: &str| label.len() <= 63 && is_label(label.strip_prefix('_').unwrap_or(label));
    name.len() <= MAX_NAME && name.split('.').all(fits)
}

fn is_label(label: &str) -> bool {
    (1..=63).contains(&label.len())
        && !label.starts_with('-')
        && !label.ends_with('-')
        && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}
