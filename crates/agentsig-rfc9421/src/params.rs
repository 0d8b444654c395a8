use std::borrow::Cow;
use std::fmt;

use agentsig_core::keys::Algorithm;
use agentsig_core::{Failure, UnixTime};
use sfv::BareItemFromInput;

use crate::parse::{self, Member, Parameters};
use crate::{Component, malformed, unsupported};

/// What a signature covers and says about itself: one member of `Signature-Input`. Parameters keep
/// their order, unknown ones included.
#[derive(Clone, Debug)]
pub struct SignatureParams<'a> {
    components: Vec<Component<'a>>,
    parameters: Parameters<'a>,
}

impl<'a> SignatureParams<'a> {
    /// Covers these components, in this order, with no parameters yet.
    pub fn new(components: impl IntoIterator<Item = Component<'a>>) -> Self {
        Self { components: components.into_iter().collect(), parameters: Parameters::default() }
    }

    /// Adds a string parameter, such as `keyid`, `alg`, `nonce` or `tag`.
    pub fn with_string(
        mut self,
        name: &'a str,
        value: impl Into<Cow<'a, str>>,
    ) -> Result<Self, Failure> {
        self.parameters
            .set(parse::key(name)?, BareItemFromInput::String(parse::string(value.into())?));
        Ok(self)
    }

    /// Adds a time parameter: `created` or `expires`.
    pub fn with_time(mut self, name: &'a str, time: UnixTime) -> Result<Self, Failure> {
        let secs = sfv::Integer::try_from(time.as_secs())
            .map_err(|_| malformed(format!("{name} is too large")))?;
        self.parameters.set(parse::key(name)?, secs.into());
        Ok(self)
    }

    /// Adds a parameter without a value, which is how `Accept-Signature` asks for `created`.
    pub fn with_flag(mut self, name: &'a str) -> Result<Self, Failure> {
        self.parameters.set(parse::key(name)?, true.into());
        Ok(self)
    }

    /// The covered components.
    pub fn components(&self) -> &[Component<'a>] {
        &self.components
    }

    /// Whether the whole of this component is covered. See [`Component::covers`].
    pub fn covers(&self, name: &str) -> bool {
        self.components.iter().any(|component| component.covers(name))
    }

    /// The components as `Claim::with_covered` takes them: `@method`, `signature-agent;key="a"`.
    pub fn covered(&self) -> impl ExactSizeIterator<Item = Cow<'static, str>> {
        self.components.iter().map(Component::summary)
    }

    /// A string parameter. It is an error if it has another type.
    pub fn string(&self, name: &str) -> Result<Option<&str>, Failure> {
        self.typed(name, "a string", |value| value.as_string().map(|text| text.as_str()))
    }

    /// A time parameter. It is an error if it is not a Unix time.
    pub fn time(&self, name: &str) -> Result<Option<UnixTime>, Failure> {
        self.typed(name, "a Unix time", |value| {
            u64::try_from(i64::from(value.as_integer()?)).ok().map(UnixTime::from_secs)
        })
    }

    /// The algorithm that `alg` names. It is an error if that is not a registered one.
    pub fn algorithm(&self) -> Result<Option<Algorithm>, Failure> {
        let known = |name| {
            Algorithm::from_name(name)
                .ok_or_else(|| unsupported(format!("alg {name:?} is unknown")))
        };
        self.string("alg")?.map(known).transpose()
    }

    fn typed<'s, T>(
        &'s self,
        name: &str,
        kind: &str,
        convert: impl Fn(&'s BareItemFromInput<'a>) -> Option<T>,
    ) -> Result<Option<T>, Failure> {
        let convert = |value| {
            convert(value).ok_or_else(|| malformed(format!("the parameter {name} is not {kind}")))
        };
        self.parameters.get(name).map(convert).transpose()
    }

    pub(crate) fn from_member(label: &str, member: Member<'a>) -> Result<Self, Failure> {
        if member.value.is_some() {
            return Err(malformed(format!("the member {label} is not a list of components")));
        }
        let components =
            member.items.into_iter().map(Component::from_item).collect::<Result<_, _>>()?;
        Ok(Self { components, parameters: member.parameters })
    }

    pub(crate) fn write(&self, out: &mut String) {
        out.push('(');
        for (index, component) in self.components.iter().enumerate() {
            if index > 0 {
                out.push(' ');
            }
            component.write(out);
        }
        out.push(')');
        self.parameters.write(out);
    }
}

/// As in `Signature-Input`: `("@method");created=1`.
impl fmt::Display for SignatureParams<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = String::new();
        self.write(&mut text);
        f.write_str(&text)
    }
}
