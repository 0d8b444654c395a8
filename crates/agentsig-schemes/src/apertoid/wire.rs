//! The `ApertoID-Signature` header, and the text that it signs.

use agentsig_core::{Failure, RequestView, UnixTime};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, STANDARD_PAD_INDIFFERENT};
use http::{HeaderName, Method};

use super::name::AgentName;
use crate::common::{around_hex, malformed, unsupported};

pub(super) static APERTOID_SIGNATURE: HeaderName = HeaderName::from_static("apertoid-signature");

/// The tags that are signed, in their canonical spelling.
pub(super) struct Header {
    pub(super) agent: AgentName,
    pub(super) time: UnixTime,
    pub(super) nonce: String,
}

impl Header {
    pub(super) fn new(agent: AgentName, time: UnixTime, nonce: &str) -> Result<Self, Failure> {
        if !(1..=32).contains(&nonce.len()) || !nonce.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(malformed("the nonce is not 1 to 32 hex digits"));
        }
        Ok(Self { agent, time, nonce: nonce.to_ascii_lowercase() })
    }

    /// The tags, which may come in any order, and the signature.
    pub(super) fn parse(text: &str) -> Result<(Self, Vec<u8>), Failure> {
        const TAGS: [&str; 5] = ["d", "s", "t", "n", "sig"];
        let mut values = [None; TAGS.len()];
        for pair in text.split(';') {
            let (tag, value) = pair.trim_ascii().split_once('=').unwrap_or_default();
            let index = TAGS.iter().position(|known| known.eq_ignore_ascii_case(tag));
            let index = index.ok_or_else(|| {
                malformed("apertoid-signature has a part that is not d, s, t, n or sig")
            })?;
            if values[index].replace(value).is_some() {
                return Err(malformed(format!("apertoid-signature repeats the tag {tag}")));
            }
        }
        let [Some(domain), Some(selector), Some(time), Some(nonce), Some(signature)] = values
        else {
            return Err(malformed("apertoid-signature lacks one of d, s, t, n and sig"));
        };
        // The digits are signed as sent, so only one spelling of a time can be right.
        let time = parse_time(time).filter(|_| time == "0" || !time.starts_with('0'));
        let time = time.ok_or_else(|| malformed("t is not a Unix time in plain digits"))?;
        let signature = decode(signature).filter(|bytes| bytes.len() == 64);
        let signature =
            signature.ok_or_else(|| malformed("sig is not 64 bytes in standard base64"))?;
        Ok((Self::new(AgentName::new(selector, domain)?, time, nonce)?, signature))
    }

    pub(super) fn write(&self, signature: &[u8]) -> String {
        let Self { agent, time, nonce } = self;
        format!(
            "d={}; s={}; t={time}; n={nonce}; sig={}",
            agent.domain(),
            agent.selector(),
            encode(signature)
        )
    }

    /// The signing input, as a function of the body's SHA-256.
    pub(super) fn base(
        &self,
        request: RequestView<'_>,
    ) -> Result<impl Fn(&[u8; 32]) -> String + use<>, Failure> {
        if request.method() == Method::CONNECT {
            return Err(unsupported("ApertoID does not apply to CONNECT"));
        }
        let (time, method) =
            (self.time.to_string(), request.method().as_str().to_ascii_uppercase());
        let head = [
            self.agent.domain(),
            self.agent.selector(),
            &time,
            &self.nonce,
            &method,
            &request.target(),
            "",
        ]
        .join("\n");
        Ok(move |body: &[u8; 32]| around_hex(&head, body, "\n"))
    }
}

pub(super) fn parse_time(digits: &str) -> Option<UnixTime> {
    digits.parse().ok().filter(|_| !digits.starts_with('+')).map(UnixTime::from_secs)
}

pub(super) fn encode(bytes: &[u8]) -> String {
    STANDARD_NO_PAD.encode(bytes)
}

pub(super) fn decode(text: &str) -> Option<Vec<u8>> {
    STANDARD_PAD_INDIFFERENT.decode(text).ok()
}
