//! The file as TOML. Its top-level keys are shared out among several structs, each of which
//! takes those that it has fields for. (With serde's `flatten`, errors would lose their lines.)

use serde::de::{self, DeserializeOwned, Visitor};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// As an error's context: the setting at fault.
#[derive(Debug)]
pub struct At {
    /// The keys that lead to it.
    pub(crate) path: Vec<&'static str>,
    /// The offset in the file of its table, where a list has several.
    pub(crate) from: usize,
}

impl std::fmt::Display for At {
    fn fmt(&self, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Ok(())
    }
}

/// What is wrong, in toml's or serde's words, and where.
pub(crate) struct Mistake {
    pub(crate) offset: usize,
    /// The dotted path of the table or key, if the text is TOML at all.
    pub(crate) key: Option<String>,
    pub(crate) message: String,
}

impl From<toml::de::Error> for Mistake {
    fn from(mut error: toml::de::Error) -> Self {
        // Without the input, the error's last line gives the path to the key.
        error.set_input(None);
        let shown = error.to_string();
        let key = shown.lines().skip(1).last().and_then(|it| it.strip_prefix("in `"));
        Self {
            offset: error.span().map_or(0, |span| span.start),
            key: key.and_then(|key| key.strip_suffix('`')).map(str::to_owned),
            message: error.message().to_owned(),
        }
    }
}

pub(crate) struct Document<'t> {
    root: Spanned<DeTable<'t>>,
    known: Vec<&'static str>,
}

impl<'t> Document<'t> {
    pub(crate) fn parse(text: &'t str) -> Result<Self, Mistake> {
        Ok(Self { root: DeTable::parse(text)?, known: Vec::new() })
    }

    /// Reads the keys that `T` has fields for.
    pub(crate) fn take<T: DeserializeOwned>(&mut self) -> Result<T, Mistake> {
        let keys = keys_of::<T>();
        self.known.extend(keys);
        let part = keys.iter().filter_map(|&key| self.root.get_mut().remove_entry(key)).collect();
        Ok(T::deserialize(toml::Deserializer::from(Spanned::new(self.root.span(), part)))?)
    }

    /// Refuses a key that no struct took, as serde would.
    pub(crate) fn finish(self) -> Result<(), Mistake> {
        let Some(key) = self.root.get_ref().keys().next() else { return Ok(()) };
        let known = self.known.join("`, `");
        let message = format!("unknown field `{}`, expected one of `{known}`", key.get_ref());
        Err(Mistake { offset: key.span().start, key: None, message })
    }
}

/// A key that the file sets, or a member of a list.
pub(crate) struct Item {
    /// The keys that lead to it. The members of a list have the list's.
    pub(crate) path: Vec<String>,
    pub(crate) offset: usize,
    /// The value as text, unless it is a table or a list.
    pub(crate) value: Option<String>,
}

/// Every item of a file that is known to parse, each before those inside it.
pub(crate) fn items(text: &str) -> Vec<Item> {
    fn add(all: &mut Vec<Item>, path: &[String], offset: usize, value: &DeValue<'_>) {
        let text = match value {
            DeValue::String(text) => Some(text.to_string()),
            DeValue::Integer(number) => Some(number.to_string()),
            DeValue::Float(number) => Some(number.to_string()),
            DeValue::Boolean(flag) => Some(flag.to_string()),
            _ => None,
        };
        all.extend((!path.is_empty()).then(|| Item { path: path.into(), offset, value: text }));
        for (key, value) in value.as_table().into_iter().flatten() {
            let path = [path, &[key.get_ref().to_string()]].concat();
            add(all, &path, key.span().start, value.get_ref());
        }
        for member in value.as_array().into_iter().flatten() {
            add(all, path, member.span().start, member.get_ref());
        }
    }

    let mut all = Vec::new();
    if let Ok(root) = DeTable::parse(text) {
        add(&mut all, &[], 0, &DeValue::Table(root.into_inner()));
    }
    all
}

/// The keys that a struct has fields for.
pub(crate) fn keys_of<T: DeserializeOwned>() -> &'static [&'static str] {
    let mut keys = Keys(&[]);
    let _ = T::deserialize(&mut keys);
    keys.0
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
