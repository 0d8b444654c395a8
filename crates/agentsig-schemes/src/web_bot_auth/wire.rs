//! The `Signature-Agent` header.

use std::borrow::Cow;

use agentsig_core::Failure;
use agentsig_rfc9421::{Component, SIGNATURE, SIGNATURE_INPUT, Signature};
use http::{HeaderMap, HeaderValue};
use sfv::{BareItemFromInput, DictSerializer, ItemSerializer, KeyRef, StringRef};

use super::members::{Member, Members};
use super::{AgentUrl, Form, NAME};
use crate::common::{has_any, malformed, uncovered, unsupported};
pub(super) use crate::profile::ownership::SIGNATURE_AGENT;

pub(super) const FIELD: &str = "signature-agent";

/// The three forms that deployed agents send.
pub(super) enum SignatureAgent<'a> {
    Dictionary(Members<'a>),
    Quoted(Member<'a>),
    Unquoted(&'a str),
}

/// Whether the request shows a sign of Web Bot Auth. Other protocols use `Signature` and
/// `Signature-Input` too, and not all keep to RFC 9421's syntax, so neither is one by itself.
pub(super) fn is_present(headers: &HeaderMap) -> bool {
    // A structured string has no other way to spell the tag.
    let has_tag =
        |line: &HeaderValue| line.as_bytes().windows(NAME.len()).any(|it| it == NAME.as_bytes());
    has_any(headers, [&SIGNATURE_INPUT, &SIGNATURE])
        && (has_any(headers, [&SIGNATURE_AGENT])
            || headers.get_all(&SIGNATURE_INPUT).iter().any(has_tag))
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

/// Whether the field is a dictionary with this member.
pub(super) fn has_member(headers: &HeaderMap, key: &str) -> bool {
    let text = text(headers).ok().flatten().unwrap_or_default();
    Members::parse(&text).is_ok_and(|members| members.get(key).is_some())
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
    if member.has_other_parameters {
        return Err(unsupported("signature-agent has a parameter other than type"));
    }
    let url = member.value.as_ref().and_then(text_of);
    AgentUrl::parse(url.ok_or_else(|| malformed("signature-agent holds no URL"))?)
}

fn text_of<'a>(item: &'a BareItemFromInput<'_>) -> Option<&'a str> {
    item.as_string().map(StringRef::as_str).or(item.as_token().map(|token| token.as_str()))
}

/// The value that names `agent` for the signature `label`. `as_origin` says that its owner left the
/// well-known path out.
pub(super) fn write(
    agent: &AgentUrl,
    as_origin: bool,
    form: Form,
    label: &str,
) -> Result<String, Failure> {
    let url = if as_origin && form != Form::Url { agent.id() } else { agent.directory() };
    let url = StringRef::from_str(url).map_err(|_| malformed("the agent's URL is not ASCII"))?;
    if form == Form::Quoted {
        return Ok(ItemSerializer::new().bare_item(url).finish());
    }
    let key = KeyRef::from_str(label).map_err(|_| malformed("the label is not valid"))?;
    let mut field = DictSerializer::new();
    let is_typed = form == Form::Typed && !agent.is_well_known();
    let kind = is_typed.then(|| (sfv::key_ref("type"), sfv::token_ref("jwks_uri")));
    let _ = field.bare_item(key, url).parameters(kind);
    Ok(field.finish().unwrap_or_default())
}

/// The component that covers what [`write`] wrote.
pub(super) fn component(key: Option<&str>) -> Result<Component<'_>, Failure> {
    let field = Component::new(FIELD)?;
    key.into_iter().try_fold(field, |field, key| field.with_string("key", key))
}
