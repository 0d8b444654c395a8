//! Finds the line for an error that came up after parsing, by the setting that the error carries.

use std::fmt::{self, Display};
use std::io::ErrorKind;

use agentsig_core::ConfigError;
use agentsig_core::internal::io_kind;
use agentsig_core::text::without_secrets;
use anyhow::{Error, Result, anyhow};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::document::At;
use crate::error::describe;
use crate::wording::place;

/// As an error's context: the keys and indices that lead to the setting at fault.
#[derive(Debug)]
struct Keys(Vec<String>);

impl Display for Keys {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ok(())
    }
}

/// Says which setting an error is about.
pub trait Locate<T> {
    /// Puts a key, or an index into a list, before those that the error has. The path that a
    /// [`ConfigError`] has is whole, and comes first.
    fn at(self, key: impl Display) -> Result<T>;
}

impl<T, E: Into<Error>> Locate<T> for Result<T, E> {
    fn at(self, key: impl Display) -> Result<T> {
        self.map_err(|error| {
            let mut error = error.into();
            let Some(Keys(keys)) = error.downcast_mut() else {
                return error.context(Keys(vec![key.to_string()]));
            };
            keys.insert(0, key.to_string());
            error
        })
    }
}

/// An error about `key`.
pub fn mistake<T>(key: &str, message: impl Display) -> Result<T> {
    Err(anyhow!("{message}")).at(key)
}

/// Reads each entry of a list. An error has the index of its entry.
pub fn each<'l, T, U>(list: &'l [T], mut read: impl FnMut(&'l T) -> Result<U>) -> Result<Vec<U>> {
    list.iter().enumerate().map(|(index, entry)| read(entry).at(index)).collect()
}

/// The error on one line, after its place in `text` if it has one.
pub(crate) fn explain(error: &Error, text: &str) -> String {
    let setting = error.chain().find_map(|it| it.downcast_ref::<ConfigError>()?.setting());
    let place = if let Some((path, member)) = setting {
        find(text, path.split('.').collect(), member, None)
    } else if let Some(At { path, from }) = error.downcast_ref() {
        find(text, path.clone(), None, Some(*from))
    } else if let Some(Keys(keys)) = error.downcast_ref() {
        find(text, keys.iter().map(String::as_str).collect(), None, None)
    } else {
        None
    };
    let advice = match error.chain().find_map(io_kind) {
        Some(ErrorKind::NotFound) => "; a relative path starts from the configuration's folder",
        Some(ErrorKind::PermissionDenied) => "; run as a user who may do that",
        Some(ErrorKind::AddrInUse) => "; stop what listens there, or choose another port",
        _ if setting == Some(("schemes", None)) => "; add a table such as [web_bot_auth]",
        _ => "",
    };
    format!("{}{}{advice}", place.map_or_else(String::new, |it| it + ": "), describe(error))
}

/// The place to which `path` leads, as far as the file has it. In a list it goes by an index in the
/// path, by `member`, or by the `offset` at which an entry starts.
fn find(
    text: &str,
    path: Vec<&str>,
    mut member: Option<&str>,
    offset: Option<usize>,
) -> Option<String> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let (mut value, mut path) = (&root, path.into_iter().peekable());
    let (mut keys, mut start) = (Vec::new(), None);
    loop {
        let next = if let Some(list) = value.as_array() {
            let (index, member) =
                (path.next_if_map(|it| it.parse::<usize>().or(Err(it))), member.take());
            let is_it = |it: &&Spanned<DeValue<'_>>| {
                Some(it.span().start) == offset || member.is_some() && name(it.get_ref()) == member
            };
            let entry = index.map_or_else(|| list.iter().find(is_it), |index| list.get(index));
            entry.map(|entry| (entry.span(), entry))
        } else {
            let wanted = path.next().or_else(|| member.take());
            let mut entries = value.as_table().into_iter().flatten();
            let entry = entries.find(|(key, _)| Some(&**key.get_ref()) == wanted);
            // A key may be a URL with a password.
            keys.extend(entry.and(wanted).map(without_secrets));
            entry.map(|(key, value)| (key.span(), value))
        };
        let Some((span, next)) = next else {
            return Some(place(text, start?, Some(&keys.join("."))));
        };
        (start, value) = (Some(span.start), next.get_ref());
    }
}

/// What an entry of a list is known by: itself, or as a table its `name` or its `url`.
fn name<'v>(entry: &'v DeValue<'_>) -> Option<&'v str> {
    entry.as_str().or_else(|| entry.get("name").or(entry.get("url"))?.get_ref().as_str())
}
