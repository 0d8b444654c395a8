//! The likely fix for each reason.

use agentsig::{Reason, SignatureVerdict, aip, apertoid, httpsig, sigilum, ucp};

use super::diagnose::{self, Mistake};
use crate::time;

pub(super) const UNSIGNED: &str = "check that the signature's headers were pasted and that no proxy \
    strips them, that its scheme has a table in the configuration, and that a Web Bot Auth signature \
    has tag=\"web-bot-auth\"; plain RFC 9421 needs a party under [[httpsig]] that takes its tag, or \
    here --key FILE";

pub(super) fn likely_fix(
    signature: &SignatureVerdict,
    mistake: Option<&Mistake>,
) -> Option<String> {
    let reason = signature.failure()?.reason();
    let (is_httpsig, is_ucp) =
        (signature.scheme() == httpsig::NAME, signature.scheme() == ucp::NAME);
    let fix = match reason {
        _ if mistake.is_some_and(|mistake| mistake.explains(reason)) => {
            "correct the mistake that the diagnosis names"
        }
        Reason::Expired | Reason::NotYetValid => {
            let created = time::show(diagnose::time_of(signature.claim()?.validity())?);
            return Some(format!(
                "sign each request afresh, and check both clocks; to check this one as of its own time, add --at {created}"
            ));
        }
        Reason::Malformed => {
            "correct the header that is named; if it was pasted, check that no line was cut and no quote changed"
        }
        Reason::WrongOrigin => {
            "add the URL that agents use to origins, or, if a proxy rewrites Host, add that Host to host_aliases"
        }
        Reason::InsufficientCoverage if is_httpsig => {
            "have the signer cover what is named, or ask for less in this party's require_components"
        }
        Reason::InsufficientCoverage => "have the signer cover what is named",
        Reason::LifetimeTooLong if is_httpsig || is_ucp => {
            "sign with an earlier expires, or raise max_lifetime_secs"
        }
        Reason::LifetimeTooLong => {
            "sign with an earlier expires, or raise max_lifetime_secs for this agent (--max-lifetime here)"
        }
        Reason::BadSignature if is_httpsig => {
            "compare the base with the signer's, byte for byte; if they agree, the signer used another key, or with RSA, another padding (PSS needs a salt of 64 bytes, and v1.5 needs alg in the signature or the JWK)"
        }
        Reason::BadSignature => {
            "compare the base with the signer's, byte for byte; if they agree, the signer used another key"
        }
        Reason::DigestMismatch => {
            "hash the exact bytes that are sent, after any encoding; give them here with --body"
        }
        Reason::IdentityMismatch if is_httpsig => "give the two parties different keys or tags",
        Reason::IdentityMismatch if is_ucp => {
            "publish the key with its thumbprint as kid, and send that as keyid"
        }
        Reason::IdentityMismatch => {
            "make the two statements agree: the headers and the certificate, or the DNS record and the agent"
        }
        Reason::KeyRevoked => "sign with a new key, published under another selector",
        Reason::KeyExpired => {
            "publish a new key or a later expiry; `agentsig check` warns ahead of time"
        }
        Reason::Replayed => "draw a new nonce for every signature, retries included",
        Reason::Unsupported => "sign without the feature that is named",
        Reason::NotAllowed => "add the agent's id to allow, or take it off deny, if it is welcome",
        Reason::UnknownKey => match signature.scheme() {
            sigilum::NAME => {
                "anyone can make a certificate, so approve the key if you trust it: under [sigilum], or here with --approve NAMESPACE=PUBLIC_KEY"
            }
            aip::NAME => "give the secret of this key id: under [aip], or here with --secrets FILE",
            httpsig::NAME => {
                "send the kid of one of the party's keys as keyid, or add the key to its set"
            }
            ucp::NAME => {
                "list the key under keys in the profile, with the signature's keyid as its kid, or give the key here with --key FILE"
            }
            apertoid::NAME => {
                "publish the records of `agentsig publish dns`, or give the key here with --key FILE"
            }
            _ => {
                "publish a key of your own with `agentsig publish directory` and send its thumbprint as keyid, or give the key here with --key FILE"
            }
        },
        Reason::KeyUnavailable => {
            "find out why with `agentsig check`, or give the key here with --key FILE"
        }
        Reason::BodyTooLarge => "send a smaller body, or raise max_body_bytes",
        Reason::BodyUnreadable => "send the whole body within body_timeout_secs",
        Reason::NonceStoreUnavailable => "check that Redis is up, or raise memory_capacity",
        _ => "remove the cause that is named",
    };
    Some(fix.to_owned())
}
