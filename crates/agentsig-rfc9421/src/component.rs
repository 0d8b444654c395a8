use std::borrow::Cow;
use std::fmt;

use agentsig_core::Failure;
use sfv::{BareItemFromInput, StringRef};

use crate::parse::{self, Member, Parameters};
use crate::{malformed, unsupported};

/// A part of a message that a signature covers: a field such as `content-type`, or a derived
/// component such as `@method`, with its parameters.
///
/// Two components are equal if their names and parameters are, in any order.
#[derive(Clone, Debug)]
pub struct Component<'a> {
    pub(crate) name: Cow<'a, StringRef>,
    pub(crate) parameters: Parameters<'a>,
}

impl<'a> Component<'a> {
    /// The derived component with this name, or the field with this name in any case.
    pub fn new(name: impl Into<Cow<'a, str>>) -> Result<Self, Failure> {
        let mut name = name.into();
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            name.to_mut().make_ascii_lowercase();
        }
        if name.starts_with('@') {
            known_derived(&name)?;
        } else if !is_field_name(&name) {
            return Err(malformed(format!("{name:?} is not a field name")));
        }
        Ok(Self { name: parse::string(name)?, parameters: Parameters::default() })
    }

    /// Adds a flag: `sf`, `bs`, `req` or `tr`.
    pub fn with_flag(mut self, flag: &'a str) -> Result<Self, Failure> {
        self.parameters.set(parse::key(flag)?, true.into());
        Ok(self)
    }

    /// Adds a string parameter: `key` for a member of a dictionary field, or `name` for
    /// `@query-param`, percent-encoded.
    pub fn with_string(
        mut self,
        name: &'a str,
        value: impl Into<Cow<'a, str>>,
    ) -> Result<Self, Failure> {
        self.parameters
            .set(parse::key(name)?, BareItemFromInput::String(parse::string(value.into())?));
        Ok(self)
    }

    /// The name, without parameters.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// Whether this flag is set.
    pub fn flag(&self, flag: &str) -> bool {
        self.parameters.get(flag).is_some_and(|value| value.as_boolean() == Some(true))
    }

    /// The value of a string parameter.
    pub fn string(&self, name: &str) -> Option<&str> {
        self.parameters.string(name)
    }

    /// Whether this covers the whole of the message's own component `name`, in whatever encoding,
    /// as opposed to one member, a trailer, or the request's.
    pub fn covers(&self, name: &str) -> bool {
        self.name() == name
            && self.parameters.iter().all(|(parameter, _)| matches!(parameter, "sf" | "bs"))
    }

    /// The name and parameters as `VerifiedAgent::covered` lists them: `signature-agent;key="a"`.
    pub(crate) fn summary(&self) -> Cow<'static, str> {
        if self.parameters.iter().len() == 0 {
            return find_derived(self.name())
                .map_or_else(|| self.name().to_owned().into(), Cow::Borrowed);
        }
        let mut text = String::with_capacity(self.name().len() + 24);
        text.push_str(self.name());
        self.parameters.write(&mut text);
        text.into()
    }

    pub(crate) fn from_item(item: Member<'a>) -> Result<Self, Failure> {
        match item.value {
            Some(BareItemFromInput::String(name)) => Ok(Self { name, parameters: item.parameters }),
            _ => Err(malformed("a covered component is not a string")),
        }
    }

    pub(crate) fn write(&self, out: &mut String) {
        parse::write_item((&*self.name).into(), out);
        self.parameters.write(out);
    }
}

impl PartialEq for Component<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
            && self.parameters.iter().len() == other.parameters.iter().len()
            && self.parameters.iter().all(|(name, value)| other.parameters.get(name) == Some(value))
    }
}

impl Eq for Component<'_> {}

/// As in a signature base: `"signature-agent";key="a"`.
impl fmt::Display for Component<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.write(&mut text);
        f.write_str(&text)
    }
}

const DERIVED: [&str; 9] = [
    "@authority",
    "@method",
    "@path",
    "@target-uri",
    "@query",
    "@scheme",
    "@request-target",
    "@query-param",
    "@status",
];

fn find_derived(name: &str) -> Option<&'static str> {
    DERIVED.into_iter().find(|&known| known == name)
}

pub(crate) fn known_derived(name: &str) -> Result<&'static str, Failure> {
    match find_derived(name) {
        Some(known) => Ok(known),
        None if name == "@signature-params" => {
            Err(malformed("@signature-params cannot be covered"))
        }
        None => Err(unsupported(format!("the component {name} is unknown"))),
    }
}

/// A token (RFC 9110) in lower case.
pub(crate) fn is_field_name(name: &str) -> bool {
    let allowed = |byte| {
        matches!(byte, b'a'..=b'z' | b'-' | b'0'..=b'9') || b"!#$%&'*+.^_`|~".contains(&byte)
    };
    !name.is_empty() && name.bytes().all(allowed)
}
