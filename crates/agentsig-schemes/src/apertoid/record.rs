//! The TXT records of draft-ferro-dnsop-apertoid.

use std::fmt;

use agentsig_core::resolve::TxtRecords;
use agentsig_core::scheme::Enforcement;
use agentsig_core::{Failure, Reason, UnixTime};
use url::Url;

use super::{name, wire};

pub(super) const VERSION: &str = "APERTOID1";
const TAGS: [&str; 11] =
    ["v", "p", "rua", "url", "k", "pk", "exp", "type", "include", "status", "prev"];
/// What comes before the key in an Ed25519 `SubjectPublicKeyInfo`, the form of draft -00's example.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";

/// What a domain asks verifiers to do with requests that fail (`p=`). It never makes a failure a
/// success: in [`Mode::Optional`](agentsig_core::Mode::Optional) it picks between refusing and
/// passing on without an agent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Policy {
    /// Refuse them.
    Reject,
    /// Pass them on, flagged.
    Warn,
    /// Pass them on.
    None,
}

impl Policy {
    /// The policy among `records`, if the domain has one.
    pub(super) fn read(records: &TxtRecords) -> Result<Option<Self>, Failure> {
        let Some(tags) = Tags::select(records)? else { return Ok(None) };
        let mut policies = [Self::Reject, Self::Warn, Self::None].into_iter();
        let policy = policies.find(|policy| tags.get("p") == Some(policy.as_str()));
        policy
            .map(Some)
            .ok_or_else(|| permerror("the policy record's p is not reject, warn or none"))
    }

    pub(super) fn enforcement(self) -> Enforcement {
        if self == Self::Reject { Enforcement::Refuse } else { Enforcement::Pass }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Reject => "reject",
            Self::Warn => "warn",
            Self::None => "none",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// An agent's record.
pub(super) struct Record<'a> {
    pub(super) expires: Option<UnixTime>,
    pub(super) body: Body<'a>,
}

pub(super) enum Body<'a> {
    Include(String),
    Declaration(Declaration<'a>),
}

pub(super) struct Declaration<'a> {
    pub(super) url: &'a str,
    pub(super) agent_type: Option<&'a str>,
    pub(super) key: Option<[u8; 32]>,
    /// The previous key's signature over `key`.
    pub(super) prev: Option<Vec<u8>>,
}

impl<'a> Record<'a> {
    /// The agent record among `records`, if there is one.
    pub(super) fn read(records: &'a TxtRecords) -> Result<Option<Self>, Failure> {
        // A revocation counts even in a broken record, or beside the record that it should replace.
        let revokes =
            |(tag, value): (&str, &str)| tag.eq_ignore_ascii_case("status") && value == "revoked";
        if ours(records).any(|record| record.contains("revoked") && pairs(record).any(revokes)) {
            return Err(Failure::new(Reason::KeyRevoked, "the agent's record says status=revoked"));
        }
        let Some(tags) = Tags::select(records)? else { return Ok(None) };
        if tags.get("status").is_some() {
            return Err(permerror("the agent record has an unknown status"));
        }
        let body = match (tags.get("url"), tags.get("include")) {
            (Some(url), None) => Body::Declaration(Declaration::read(url, &tags)?),
            (None, Some(target)) => {
                let target = Some(target.strip_suffix('.').unwrap_or(target))
                    .filter(|it| name::is_domain(it));
                Body::Include(
                    target
                        .ok_or_else(|| permerror("include is not a domain name"))?
                        .to_ascii_lowercase(),
                )
            }
            _ => return Err(permerror("the agent record must have url or include, and not both")),
        };
        Ok(Some(Self { expires: tags.parsed("exp", wire::parse_time)?, body }))
    }
}

impl<'a> Declaration<'a> {
    fn read(url: &'a str, tags: &Tags<'a>) -> Result<Self, Failure> {
        if !is_url(url) {
            return Err(permerror("the agent record's url is not an https URL"));
        }
        match (tags.get("k"), tags.get("pk").and(tags.get("exp"))) {
            (None, _) | (Some("ed25519"), Some(_)) => {}
            (Some("ed25519"), None) => {
                return Err(permerror("the agent record has k without pk and exp"));
            }
            (Some(_), _) => return Err(permerror("the agent record's k is not ed25519")),
        }
        let key = tags.parsed("pk", |text| {
            let bytes = wire::decode(text)?;
            bytes
                .strip_prefix(SPKI_PREFIX)
                .filter(|key| key.len() == 32)
                .unwrap_or(&bytes)
                .try_into()
                .ok()
        })?;
        let prev = tags.parsed("prev", |text| {
            wire::decode(text.strip_prefix("sig:")?).filter(|it| it.len() == 64)
        })?;
        Ok(Self { url, agent_type: tags.get("type"), key, prev })
    }
}

/// The values of [`TAGS`] in one record.
struct Tags<'a>([Option<&'a str>; TAGS.len()]);

impl<'a> Tags<'a> {
    fn select(records: &'a TxtRecords) -> Result<Option<Self>, Failure> {
        let mut records = ours(records);
        let Some(record) = records.next() else { return Ok(None) };
        if records.next().is_some() {
            return Err(permerror("one name has several v=APERTOID1 records"));
        }
        let mut tags = Self([None; TAGS.len()]);
        for (tag, value) in pairs(record) {
            if value.is_empty() || tag.is_empty() {
                return Err(permerror("a record has a part that is not tag=value"));
            } else if let Some(index) =
                TAGS.iter().position(|known| known.eq_ignore_ascii_case(tag))
                && tags.0[index].replace(value).is_some()
            {
                return Err(permerror(format!("a record repeats the tag {tag}")));
            }
        }
        Ok(Some(tags))
    }

    fn get(&self, tag: &str) -> Option<&'a str> {
        self.0[TAGS.iter().position(|&known| known == tag)?]
    }

    fn parsed<T>(
        &self,
        tag: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let invalid = || permerror(format!("the agent record's {tag} is not valid"));
        self.get(tag).map(|value| parse(value).ok_or_else(invalid)).transpose()
    }
}

fn ours(records: &TxtRecords) -> impl Iterator<Item = &str> {
    records.iter().filter(|record| {
        pairs(record).next().is_some_and(|first| matches!(first, ("v" | "V", VERSION)))
    })
}

fn pairs(record: &str) -> impl Iterator<Item = (&str, &str)> {
    let parts = record.split(';').map(str::trim_ascii).filter(|part| !part.is_empty());
    let pairs = parts.map(|part| part.split_once('=').unwrap_or((part, "")));
    pairs.map(|(tag, value)| (tag.trim_ascii(), value.trim_ascii()))
}

/// The draft's `https-uri`.
pub(super) fn is_url(url: &str) -> bool {
    let allowed =
        |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:/?#[]@!$&'()*+,=%".contains(&byte);
    url.split_at_checked(8).is_some_and(|(scheme, rest)| {
        scheme.eq_ignore_ascii_case("https://") && !rest.is_empty() && rest.bytes().all(allowed)
    })
}

/// Compares https URLs without regard to host case, port 443, trailing slashes, query or fragment.
pub(super) fn urls_match(declared: &str, actual: &str) -> bool {
    let (Ok(declared), Ok(actual)) = (Url::parse(declared), Url::parse(actual)) else {
        return false;
    };
    declared.origin() == actual.origin()
        && declared.path().trim_end_matches('/') == actual.path().trim_end_matches('/')
}

pub(super) fn permerror(detail: impl Into<String>) -> Failure {
    Failure::new(Reason::UnknownKey, detail).with_code("permerror")
}
