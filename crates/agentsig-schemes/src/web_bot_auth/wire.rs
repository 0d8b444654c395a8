//! The `Signature-Agent` header.

use std::borrow::Cow;

use agentsig_core::Failure;
use agentsig_rfc9421::{Component, Signature};
use http::{HeaderMap, HeaderName};
use sfv::{BareItemFromInput, DictSerializer, ItemSerializer, KeyRef, StringRef};

use super::AgentUrl;
use super::members::{Member, Members};
use crate::common::{malformed, uncovered, unsupported};

pub(super) const FIELD: &str = "signature-agent";
pub(super) static SIGNATURE_AGENT: HeaderName = HeaderName::from_static(FIELD);

/// The three forms that deployed agents send.
pub(super) enum SignatureAgent<'a> {
    Dictionary(Members<'a>),
    Quoted(Member<'a>),
    Unquoted(&'a str),
}

/// The field's lines, joined.
pub(super) fn text(headers: &HeaderMap) -> Result<Option<Cow<'_, str>>, Failure> {
    let mut text = None::<Cow<'_, str>>;
    for line in headers.get_all(&SIGNATURE_AGENT) {
        let line =
            line.to_str().map_err(|_| malformed("signature-agent is not ASCII"))?.trim_ascii();
        match &mut text {
            Some(text) => text.to_mut().extend([", ", line]),
            None => text = Some(line.into()),
        }
    }
    Ok(text)
}

impl<'a> SignatureAgent<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, Failure> {
        let parsed = match text.bytes().find(|byte| b"\":=".contains(byte)) {
            Some(b':') => Ok(Self::Unquoted(text)),
            Some(b'"') => Member::parse(text).map(Self::Quoted),
            _ => Members::parse(text).map(Self::Dictionary),
        };
        parsed.map_err(|error| malformed(format!("signature-agent is not valid: {error}")))
    }

    /// The agent that `signature` speaks for: always one that it covers.
    pub(super) fn covered_by(&self, signature: &Signature<'_>) -> Result<AgentUrl, Failure> {
        let params = signature.params();
        let components = params.components().iter().filter(|component| component.name() == FIELD);
        let keys = components.filter_map(|component| component.string("key"));
        let by_key = keys.clone().next().is_some();
        match self {
            _ if !by_key && !params.covers(FIELD) => {
                Err(uncovered("signature-agent is sent but not covered"))
            }
            Self::Dictionary(members) => {
                let key = if by_key {
                    choose(keys, signature.label())
                } else {
                    choose(members.keys(), signature.label())
                };
                match key.and_then(|key| members.get(key)) {
                    Some(member) if member.value.is_some() => url_of(member),
                    _ => Err(malformed("no one member of signature-agent is this signature's URL")),
                }
            }
            _ if by_key => {
                Err(malformed("a member of signature-agent is covered, but it is no dictionary"))
            }
            Self::Quoted(item) => url_of(item),
            Self::Unquoted(url) => AgentUrl::parse(url),
        }
    }
}

/// The key named like the label, or the only one.
fn choose<'a>(mut keys: impl Iterator<Item = &'a str> + Clone, label: &str) -> Option<&'a str> {
    keys.clone().find(|&key| key == label).or_else(|| keys.next().filter(|_| keys.next().is_none()))
}

fn url_of(member: &Member<'_>) -> Result<AgentUrl, Failure> {
    if let Some(kind) = &member.kind
        && !matches!(text_of(kind), Some("directory" | "jwks_uri"))
    {
        return Err(unsupported("signature-agent's type is neither directory nor jwks_uri"));
    }
    let url = member.value.as_ref().and_then(text_of);
    AgentUrl::parse(url.ok_or_else(|| malformed("signature-agent holds no URL"))?)
}

fn text_of<'a>(item: &'a BareItemFromInput<'_>) -> Option<&'a str> {
    item.as_string().map(StringRef::as_str).or(item.as_token().map(|token| token.as_str()))
}

/// The value that names `agent`: a dictionary member called `key`, or without one, a quoted string.
pub(super) fn write(agent: &AgentUrl, key: Option<&str>) -> Result<String, Failure> {
    let url = if agent.is_well_known() { agent.id() } else { agent.directory() };
    let url = StringRef::from_str(url).map_err(|_| malformed("the agent's URL is not ASCII"))?;
    let Some(key) = key else { return Ok(ItemSerializer::new().bare_item(url).finish()) };
    let key = KeyRef::from_str(key).map_err(|_| malformed("the label is not valid"))?;
    let mut field = DictSerializer::new();
    let kind = (!agent.is_well_known()).then(|| (sfv::key_ref("type"), sfv::token_ref("jwks_uri")));
    let _ = field.bare_item(key, url).parameters(kind);
    Ok(field.finish().unwrap_or_default())
}

/// The component that covers what [`write`] wrote.
pub(super) fn component(key: Option<&str>) -> Result<Component<'_>, Failure> {
    let field = Component::new(FIELD)?;
    key.into_iter().try_fold(field, |field, key| field.with_string("key", key))
}
