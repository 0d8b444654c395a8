//! The file as TOML. Its top-level keys are shared out among several structs, each of which
//! takes those that it has fields for. (With serde's `flatten`, errors would lose their lines.)

use anyhow::{Result, anyhow, bail};
use serde::de::{self, DeserializeOwned, Visitor};
use toml::Spanned;
use toml::de::DeTable;

/// As an error's context: the offset in the file of the value at fault, from a [`Spanned`].
#[derive(Debug)]
pub struct At(pub usize);

impl std::fmt::Display for At {
    fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Ok(())
    }
}

pub(crate) struct Document<'t> {
    text: &'t str,
    root: Spanned<DeTable<'t>>,
    known: Vec<&'static str>,
}

impl<'t> Document<'t> {
    pub(crate) fn parse(text: &'t str) -> Result<Self> {
        let root = DeTable::parse(text).map_err(|error| anyhow!(describe(error, text)))?;
        Ok(Self { text, root, known: Vec::new() })
    }

    /// Reads the keys that `T` has fields for.
    pub(crate) fn take<T: DeserializeOwned>(&mut self) -> Result<T> {
        let mut keys = Keys(&[]);
        let _ = T::deserialize(&mut keys);
        self.known.extend(keys.0);
        let part = keys.0.iter().filter_map(|&key| self.root.get_mut().remove_entry(key)).collect();
        T::deserialize(toml::Deserializer::from(Spanned::new(self.root.span(), part)))
            .map_err(|error| anyhow!(describe(error, self.text)))
    }

    /// Refuses a key that no struct took.
    pub(crate) fn finish(self) -> Result<()> {
        let Some(key) = self.root.get_ref().keys().next() else { return Ok(()) };
        let (line, known) = (line_at(self.text, key.span().start), self.known.join("`, `"));
        bail!("line {line}: unknown key `{}`, expected one of `{known}`", key.get_ref())
    }
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The line, the key and the cause. toml would quote the line, and serde the value, and either may
/// be a secret.
fn describe(mut error: toml::de::Error, text: &str) -> String {
    let line = line_at(text, error.span().map_or(0, |span| span.start));
    let message = error.message();
    let quotes_value = ["invalid type", "invalid value", "unknown variant"]
        .iter()
        .any(|it| message.starts_with(it));
    let cause = match message.rsplit_once(", expected ") {
        Some((_, "usize" | "a nonzero u32")) => "expected a positive whole number".to_owned(),
        Some((_, "f64")) => "expected a number of seconds".to_owned(),
        Some((_, expected)) if quotes_value => format!("expected {expected}"),
        _ => message.replacen("unknown field", "unknown key", 1),
    };
    // Without the input, the error's last line gives the path to the key.
    error.set_input(None);
    match error.to_string().lines().skip(1).last().filter(|last| last.starts_with("in `")) {
        Some(place) => format!("line {line}, {place}: {cause}"),
        None => format!("line {line}: {cause}"),
    }
}

/// Learns the names of a struct's fields, by being asked for one.
struct Keys(&'static [&'static str]);

impl<'de> de::Deserializer<'de> for &mut Keys {
    type Error = de::value::Error;

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        self.0 = fields;
        self.deserialize_any(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is no value"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf option unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
