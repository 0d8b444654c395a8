use std::fmt;

use agentsig_core::Failure;
use agentsig_core::keys::VerifyingKey;
use http::{HeaderMap, HeaderName, HeaderValue};
use sfv::{BareItemFromInput, DictSerializer, KeyRef};

use crate::{Message, SIGNATURE, SIGNATURE_INPUT, SignatureParams, malformed, parse};

/// One labelled signature: a member of `Signature-Input` with its member of `Signature`.
#[derive(Clone)]
pub struct Signature<'a> {
    label: &'a KeyRef,
    params: SignatureParams<'a>,
    bytes: Vec<u8>,
}

impl<'a> Signature<'a> {
    /// A signature to send. `bytes` signs the [`base`](SignatureParams::base) of `params`.
    pub fn new(
        label: &'a str,
        params: SignatureParams<'a>,
        bytes: Vec<u8>,
    ) -> Result<Self, Failure> {
        Ok(Self { label: parse::key(label)?, params, bytes })
    }

    /// The signatures in a header or trailer section, in the order of `Signature-Input`.
    ///
    /// It takes time in proportion to the fields, and refuses over 32 labels or parameters.
    pub fn parse_all(fields: &'a HeaderMap) -> Result<Vec<Self>, Failure> {
        let inputs = parse::dictionary(fields, &SIGNATURE_INPUT)?;
        let mut values = parse::dictionary(fields, &SIGNATURE)?;
        let mut signatures = Vec::with_capacity(inputs.len());
        for (label, input) in inputs {
            let value = values
                .iter_mut()
                .find(|(name, _)| *name == label)
                .and_then(|(_, it)| it.value.take());
            let Some(BareItemFromInput::ByteSequence(bytes)) = value else {
                return Err(malformed(format!(
                    "signature has no byte sequence labelled {}",
                    label.as_str()
                )));
            };
            signatures.push(Self {
                label,
                params: SignatureParams::from_member(label.as_str(), input)?,
                bytes,
            });
        }
        if values.len() != signatures.len() {
            return Err(malformed("signature has a label that signature-input lacks"));
        }
        Ok(signatures)
    }

    /// The label, which is not signed.
    pub fn label(&self) -> &'a str {
        self.label.as_str()
    }

    /// What is covered, and the parameters.
    pub fn params(&self) -> &SignatureParams<'a> {
        &self.params
    }

    /// The signature itself.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Checks that `key` signed the covered parts of `message`, and that any `alg` fits the key.
    /// It checks neither times nor digests.
    pub fn verify(&self, message: &Message<'_>, key: &VerifyingKey) -> Result<(), Failure> {
        key.verify(self.params.algorithm()?, self.params.base(message)?.as_bytes(), &self.bytes)
    }

    /// Adds this signature to those in `fields`. It is an error if its label is taken.
    pub fn append_to(&self, fields: &mut HeaderMap) -> Result<(), Failure> {
        if parse::dictionary(fields, &SIGNATURE_INPUT)?
            .iter()
            .any(|(label, _)| *label == self.label)
        {
            return Err(malformed(format!("the label {} is taken", self.label())));
        }
        let mut value = DictSerializer::new();
        let _ = value.bare_item(self.label, &self.bytes[..]);
        append_member(fields, &SIGNATURE_INPUT, labelled(self.label, &self.params))?;
        append_member(fields, &SIGNATURE, value.finish().unwrap_or_default())
    }
}

impl fmt::Debug for Signature<'_> {
    // Whoever has the bytes of an unused signature can use it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Signature({})", labelled(self.label, &self.params))
    }
}

pub(crate) fn labelled(label: &KeyRef, params: &SignatureParams<'_>) -> String {
    let mut member = String::with_capacity(384);
    member.extend([label.as_str(), "="]);
    params.write(&mut member);
    member
}

/// Adds a member to a dictionary field and leaves it on one line, since many peers read only one.
pub(crate) fn append_member(
    fields: &mut HeaderMap,
    name: &HeaderName,
    member: String,
) -> Result<(), Failure> {
    let lines =
        fields.get_all(name).iter().map(HeaderValue::as_bytes).filter(|line| !line.is_empty());
    let mut joined: Vec<u8> = lines.flat_map(|line| [line, b", "]).flatten().copied().collect();
    if joined.is_empty() {
        joined = member.into_bytes();
    } else {
        joined.extend(member.bytes());
    }
    let value =
        HeaderValue::try_from(joined).map_err(|_| malformed(format!("{name} cannot be sent")))?;
    fields
        .try_insert(name, value)
        .map(drop)
        .map_err(|_| malformed("the message has too many fields"))
}
