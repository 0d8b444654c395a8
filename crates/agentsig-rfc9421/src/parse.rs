//! Dictionary fields, read through sfv's visitors so that text is borrowed from the header.

use std::borrow::Cow;
use std::convert::Infallible;
use std::fmt;

use agentsig_core::Failure;
use http::{HeaderMap, HeaderName};
use sfv::visitor::{
    DictionaryVisitor, EntryVisitor, InnerListVisitor, ItemVisitor, ParameterVisitor,
};
use sfv::{BareItemFromInput, ItemSerializer, KeyRef, RefBareItem, StringRef};

use crate::malformed;

/// Members of one field, and parameters of one value. Both are searched linearly.
const MAX_ENTRIES: usize = 32;

/// Parameters in the order received.
#[derive(Clone, Debug, Default)]
pub(crate) struct Parameters<'a>(Vec<(&'a KeyRef, BareItemFromInput<'a>)>);

impl<'a> Parameters<'a> {
    pub(crate) fn get(&self, name: &str) -> Option<&BareItemFromInput<'a>> {
        self.iter().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    pub(crate) fn string(&self, name: &str) -> Option<&str> {
        self.get(name)?.as_string().map(StringRef::as_str)
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &BareItemFromInput<'a>)> {
        self.0.iter().map(|(key, value)| (key.as_str(), value))
    }

    /// A repeated name keeps its first place and takes the last value, as RFC 9651 says.
    pub(crate) fn set(&mut self, key: &'a KeyRef, value: BareItemFromInput<'a>) {
        match self.0.iter_mut().find(|(name, _)| *name == key) {
            Some((_, old)) => *old = value,
            None => self.0.push((key, value)),
        }
    }

    pub(crate) fn write(&self, out: &mut String) {
        for (name, value) in self.iter() {
            out.push(';');
            out.push_str(name);
            if value.as_boolean() != Some(true) {
                out.push('=');
                write_item(value.into(), out);
            }
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Member<'a> {
    /// Set if the member is an item; otherwise it is the inner list `items`.
    pub(crate) value: Option<BareItemFromInput<'a>>,
    pub(crate) items: Vec<Member<'a>>,
    pub(crate) parameters: Parameters<'a>,
}

/// The members of a dictionary field over all its lines. A repeated label is refused, as RFC 9421
/// demands of its fields: two readers might otherwise each take a different one.
pub(crate) fn dictionary<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> Result<Vec<(&'a KeyRef, Member<'a>)>, Failure> {
    let mut members = Members(Vec::with_capacity(1));
    for line in headers.get_all(name) {
        members = sfv::Parser::new(line.as_bytes())
            .parse_dictionary_with_visitor(members)
            .map_err(|error| malformed(format!("{name} is not a valid dictionary: {error}")))?;
    }
    Ok(members.0)
}

pub(crate) fn key(name: &str) -> Result<&KeyRef, Failure> {
    KeyRef::from_str(name)
        .map_err(|_| malformed(format!("{name:?} is not a valid label or parameter name")))
}

pub(crate) fn string(text: Cow<'_, str>) -> Result<Cow<'_, StringRef>, Failure> {
    let checked = match text {
        Cow::Borrowed(text) => StringRef::from_str(text).ok().map(Cow::Borrowed),
        Cow::Owned(text) => sfv::String::from_string(text).ok().map(Cow::Owned),
    };
    checked.ok_or_else(|| malformed("a name or parameter may hold only printable ASCII"))
}

/// Most of a signature base is strings and times, which sfv would write through `fmt`, or one
/// character at a time.
pub(crate) fn write_item(item: RefBareItem<'_>, out: &mut String) {
    match item {
        RefBareItem::String(text) if is_plain(text.as_str()) => {
            out.push('"');
            out.push_str(text.as_str());
            out.push('"');
        }
        RefBareItem::Integer(number) => out.push_str(itoa::Buffer::new().format(i64::from(number))),
        _ => _ = ItemSerializer::with_buffer(out).bare_item(item),
    }
}

/// Whether `text` can stand between quotes as it is. With no early exit, the loop is vectorised.
pub(crate) fn is_plain(text: &str) -> bool {
    let is_plain = |byte| matches!(byte, b' '..=b'~') & (byte != b'"') & (byte != b'\\');
    text.bytes().fold(true, |plain, byte| plain & is_plain(byte))
}

struct Members<'a>(Vec<(&'a KeyRef, Member<'a>)>);

#[derive(Debug)]
pub(crate) enum Refused {
    TooMany,
    Repeated,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooMany => write!(f, "it has over {MAX_ENTRIES} members or parameters"),
            Self::Repeated => f.write_str("a label is used twice"),
        }
    }
}

impl std::error::Error for Refused {}

impl<'a> DictionaryVisitor<'a> for Members<'a> {
    type Out = Self;
    type Error = Refused;

    fn entry(&mut self, key: &'a KeyRef) -> Result<impl EntryVisitor<'a>, Refused> {
        if self.0.len() == MAX_ENTRIES {
            return Err(Refused::TooMany);
        } else if self.0.iter().any(|(label, _)| *label == key) {
            return Err(Refused::Repeated);
        }
        Ok(&mut self.0.push_mut((key, Member::default())).1)
    }

    fn finish(self) -> Result<Self, Refused> {
        Ok(self)
    }
}

impl<'a> EntryVisitor<'a> for &mut Member<'a> {
    type Error = Infallible;

    fn item(self) -> Result<impl ItemVisitor<'a>, Infallible> {
        Ok(self)
    }

    fn inner_list(self) -> Result<impl InnerListVisitor<'a>, Infallible> {
        self.items.reserve(8);
        self.parameters.0.reserve(8);
        Ok(self)
    }
}

impl<'a> ItemVisitor<'a> for &mut Member<'a> {
    type Out = ();
    type Error = Infallible;

    fn bare_item(
        self,
        value: BareItemFromInput<'a>,
    ) -> Result<impl ParameterVisitor<'a, Out = ()>, Infallible> {
        self.value = Some(value);
        Ok(&mut self.parameters)
    }
}

impl<'a> InnerListVisitor<'a> for &mut Member<'a> {
    type Error = Infallible;

    fn item(&mut self) -> Result<impl ItemVisitor<'a>, Infallible> {
        Ok(self.items.push_mut(Member::default()))
    }

    fn finish(self) -> Result<impl ParameterVisitor<'a>, Infallible> {
        Ok(&mut self.parameters)
    }
}

impl<'a> ParameterVisitor<'a> for &mut Parameters<'a> {
    type Out = ();
    type Error = Refused;

    fn parameter(&mut self, key: &'a KeyRef, value: BareItemFromInput<'a>) -> Result<(), Refused> {
        self.set(key, value);
        if self.0.len() > MAX_ENTRIES { Err(Refused::TooMany) } else { Ok(()) }
    }

    fn finish(self) -> Result<(), Refused> {
        Ok(())
    }
}
