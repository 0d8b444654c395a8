use agentsig_core::Failure;
use http::HeaderMap;
use sfv::KeyRef;

use crate::signature::{append_member, labelled};
use crate::{ACCEPT_SIGNATURE, SignatureParams, parse};

/// A request for a signature: one member of `Accept-Signature` (RFC 9421, 5.1).
#[derive(Clone, Debug)]
pub struct SignatureRequest<'a> {
    label: &'a KeyRef,
    params: SignatureParams<'a>,
}

impl<'a> SignatureRequest<'a> {
    /// Asks for a signature with this label, components and parameters.
    pub fn new(label: &'a str, params: SignatureParams<'a>) -> Result<Self, Failure> {
        Ok(Self { label: parse::key(label)?, params })
    }

    /// The requests in a message's headers.
    pub fn parse_all(headers: &'a HeaderMap) -> Result<Vec<Self>, Failure> {
        let members = parse::dictionary(headers, &ACCEPT_SIGNATURE)?.into_iter();
        members
            .map(|(label, member)| {
                Ok(Self { label, params: SignatureParams::from_member(label.as_str(), member)? })
            })
            .collect()
    }

    /// The label that the signature should have.
    pub fn label(&self) -> &'a str {
        self.label.as_str()
    }

    /// What it should cover, and the parameters that it should have.
    pub fn params(&self) -> &SignatureParams<'a> {
        &self.params
    }

    /// Adds this request to those in `headers`.
    pub fn append_to(&self, headers: &mut HeaderMap) -> Result<(), Failure> {
        append_member(headers, &ACCEPT_SIGNATURE, labelled(self.label, &self.params))
    }
}
