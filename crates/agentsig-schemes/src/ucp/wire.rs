//! The `UCP-Agent` header, and what a signature must cover.

use std::str::FromStr;

use agentsig_core::scheme::BodyDigest;
use agentsig_core::{ConfigError, Failure, Reason, RequestView};
use agentsig_rfc9421::SignatureParams;
use http::{HeaderMap, HeaderName};
use serde_json::Value;
use sfv::{Dictionary, ListEntry, Parser};

use crate::common::{malformed, misconfigured};
use crate::profile::ownership::{self, SIGNATURE_AGENT, UCP_AGENT};
use crate::profile::url::HttpsUrl;
use crate::profile::{coverage, sign};

/// Where a business publishes its profile. A platform's may be anywhere.
pub const WELL_KNOWN_PATH: &str = "/.well-known/ucp";

pub(super) const ID_PREFIX: &str = "ucp:";
pub(super) static IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// The https URL of a profile: the document in which a platform or a business lists its keys.
///
/// ```
/// let url: agentsig_schemes::ucp::ProfileUrl = "https://Shop.Example:443/ucp?v=2".parse()?;
/// assert_eq!(url.id(), "ucp:https://shop.example/ucp");
/// assert_eq!(url.as_str(), "https://shop.example/ucp?v=2");
/// # Ok::<(), agentsig_core::ConfigError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProfileUrl(pub(super) HttpsUrl);

impl ProfileUrl {
    /// The id of the agent whose profile this is.
    pub fn id(&self) -> String {
        [ID_PREFIX, self.0.without_query()].concat()
    }

    /// The URL that is fetched, normalised.
    pub fn as_str(&self) -> &str {
        self.0.as_str()
    }

    pub(super) fn parse(text: &str) -> Result<Self, Failure> {
        // UCP has a URL that is not https rejected, where other schemes call it unsupported.
        HttpsUrl::parse(text, "the profile's URL").map(Self).map_err(|it| malformed(it.detail()))
    }

    /// The member `profile` of `UCP-Agent`.
    pub(super) fn of(headers: &HeaderMap) -> Result<Self, Failure> {
        let lines: Vec<_> = headers.get_all(&UCP_AGENT).iter().map(|it| it.as_bytes()).collect();
        let members: Dictionary = Parser::new(&lines.join(&b","[..]))
            .parse()
            .map_err(|error| malformed(format!("ucp-agent is not a valid dictionary: {error}")))?;
        let url = match members.get("profile") {
            Some(ListEntry::Item(item)) => item.bare_item.as_string(),
            _ => None,
        };
        Self::parse(url.ok_or_else(|| malformed("ucp-agent has no quoted profile"))?.as_str())
    }
}

impl FromStr for ProfileUrl {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        Self::parse(text).map_err(misconfigured)
    }
}

/// Refuses a signature that leaves out any of the request's head that UCP has it cover.
pub(super) fn check_head(
    params: &SignatureParams<'_>,
    request: RequestView<'_>,
) -> Result<(), Failure> {
    let sent = [&UCP_AGENT, &SIGNATURE_AGENT, &IDEMPOTENCY_KEY].into_iter();
    let sent = sent.filter(|&name| request.headers().contains_key(name)).map(HeaderName::as_str);
    coverage::require(coverage::target(request).chain(sent), |name| {
        // Each signer covers its own member of signature-agent.
        params.covers(name)
            || (SIGNATURE_AGENT == name && ownership::mentions(params, &SIGNATURE_AGENT))
    })
}

/// Refuses a signature that covers a body other than by SHA-256, or without its type.
pub(super) fn check_body(
    params: &SignatureParams<'_>,
    digests: &[BodyDigest],
) -> Result<(), Failure> {
    if !digests.is_empty() && !digests.iter().any(|it| matches!(it, BodyDigest::Sha256(_))) {
        let detail = "the covered content-digest has no sha-256";
        return Err(Failure::new(Reason::DigestMismatch, detail));
    }
    let needed = coverage::admit_a_body(digests).then_some("content-type");
    coverage::require(needed, |name| params.covers(name))
}

/// The `meta["idempotency-key"]` among the arguments of a call over MCP, if `body` is one.
pub(super) fn idempotency_key_of_call(body: &[u8]) -> Result<Option<String>, Failure> {
    // Most bodies have none, and need not be parsed.
    let text = str::from_utf8(body).ok().filter(|text| text.contains("\"idempotency-key\""));
    let call: Value = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    match &call["params"]["arguments"]["meta"]["idempotency-key"] {
        Value::Null => Ok(None),
        Value::String(key) if sign::parameter("", key.trim()).is_ok() => Ok(Some(key.clone())),
        _ => Err(malformed("the call's idempotency-key is not a string of printable ASCII")),
    }
}
