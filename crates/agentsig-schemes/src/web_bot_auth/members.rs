//! The members of `Signature-Agent`, read through sfv's visitors so that their text is borrowed.

use std::convert::Infallible;

use sfv::visitor::{
    DictionaryVisitor, EntryVisitor, Ignored, InnerListVisitor, ItemVisitor, ParameterVisitor,
};
use sfv::{BareItemFromInput, KeyRef, Parser};

/// A dictionary. Where a key is repeated, its last member counts.
pub(super) struct Members<'a>(Vec<(&'a str, Member<'a>)>);

#[derive(Default)]
pub(super) struct Member<'a> {
    /// `None` for an inner list.
    pub(super) value: Option<BareItemFromInput<'a>>,
    /// The parameter `type`.
    pub(super) kind: Option<BareItemFromInput<'a>>,
    pub(super) has_other_parameters: bool,
}

impl<'a> Members<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, sfv::Error> {
        Parser::new(text).parse_dictionary_with_visitor(Self(Vec::new()))
    }

    /// A key is never given twice in a row, so a sole key comes once.
    pub(super) fn keys(&self) -> impl Iterator<Item = &'a str> + Clone {
        self.0.iter().map(|&(key, _)| key)
    }

    pub(super) fn get(&self, key: &str) -> Option<&Member<'a>> {
        self.0.iter().rfind(|(name, _)| *name == key).map(|(_, member)| member)
    }
}

impl<'a> Member<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, sfv::Error> {
        let mut member = Self::default();
        Parser::new(text).parse_item_with_visitor(&mut member)?;
        Ok(member)
    }
}

impl<'a> DictionaryVisitor<'a> for Members<'a> {
    type Out = Self;
    type Error = Infallible;

    fn entry(&mut self, key: &'a KeyRef) -> Result<impl EntryVisitor<'a>, Infallible> {
        self.0.pop_if(|(last, _)| *last == key.as_str());
        Ok(&mut self.0.push_mut((key.as_str(), Member::default())).1)
    }

    fn finish(self) -> Result<Self, Infallible> {
        Ok(self)
    }
}

impl<'a> EntryVisitor<'a> for &mut Member<'a> {
    type Error = Infallible;

    fn item(self) -> Result<impl ItemVisitor<'a>, Infallible> {
        Ok(self)
    }

    fn inner_list(self) -> Result<impl InnerListVisitor<'a>, Infallible> {
        Ok(Ignored)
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
        Ok(self)
    }
}

impl<'a> ParameterVisitor<'a> for &mut Member<'a> {
    type Out = ();
    type Error = Infallible;

    fn parameter(
        &mut self,
        key: &'a KeyRef,
        value: BareItemFromInput<'a>,
    ) -> Result<(), Infallible> {
        if key.as_str() == "type" {
            self.kind = Some(value);
        } else {
            self.has_other_parameters = true;
        }
        Ok(())
    }

    fn finish(self) -> Result<(), Infallible> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_member_of_a_repeated_key_counts_as_it_does_in_the_base() {
        for text in ["a=1;type=x, a=2", "a=1;type=x, b=(3), a=2"] {
            let members = Members::parse(text).unwrap();
            let Member { value, kind, .. } = members.get("a").unwrap();
            assert_eq!((value, kind), (&Some(sfv::integer(2).into()), &None), "{text}");
        }
        assert_eq!(Members::parse("a=1, a=2").unwrap().keys().count(), 1);
    }
}
