//! The values of covered fields (RFC 9421, 2.1).

use agentsig_core::Failure;
use http::header::GetAll;
use http::{HeaderMap, HeaderValue};
use sfv::{Dictionary, FieldType as _, KeyRef, ListSerializer, Parser};

use crate::component::is_field_name;
use crate::parse::is_plain;
use crate::{Component, FieldType, Message, malformed, unsupported};

/// Structured fields in IANA's registry, and `Signature-Agent`.
const DICTIONARIES: [&str; 11] = [
    "accept-signature",
    "cdn-cache-control",
    "content-digest",
    "priority",
    "repr-digest",
    "signature",
    "signature-agent",
    "signature-input",
    "use-as-dictionary",
    "want-content-digest",
    "want-repr-digest",
];
const LISTS: [&str; 4] = ["accept-ch", "cache-status", "client-cert-chain", "proxy-status"];
const ITEMS: [&str; 3] = ["capsule-protocol", "client-cert", "deprecation"];

/// Reads fields for one base. A dictionary is parsed once, however many of its members are covered.
#[derive(Default)]
pub(crate) struct Fields<'a> {
    parsed: Vec<(&'a HeaderValue, Dictionary)>,
}

impl<'a> Fields<'a> {
    pub(crate) fn write(
        &mut self,
        component: &Component<'_>,
        message: &Message<'a>,
        out: &mut String,
    ) -> Result<(), Failure> {
        let name = component.name();
        if !is_field_name(name) {
            return Err(malformed(format!(
                "the covered name {name:?} is not a field name in lower case"
            )));
        }
        let lines = section(component, message)?.get_all(name);
        let Some(first) = lines.iter().next() else {
            return Err(malformed(format!("the covered field {name} is absent")));
        };
        if component.flag("bs") {
            let mut list = ListSerializer::new();
            for line in lines {
                let _ = list.bare_item(line.as_bytes().trim_ascii());
            }
            out.extend(list.finish());
        } else if let Some(member) = component.string("key").and_then(|key| sole(key, &lines)) {
            out.push_str(member);
        } else if let Some(key) = component.string("key") {
            let member = self.dictionary(name, first, &lines)?.get(key);
            let member =
                member.ok_or_else(|| malformed(format!("{name} has no member {key:?}")))?;
            let mut list = ListSerializer::new();
            list.members([member]);
            out.extend(list.finish());
        } else if component.flag("sf") {
            out.push_str(&strict(name, &lines, message)?);
        } else {
            join(name, &lines, out)?;
        }
        Ok(())
    }

    /// The address of a field's first line tells it from every other field of every section.
    fn dictionary(
        &mut self,
        name: &str,
        first: &'a HeaderValue,
        lines: &GetAll<'_, HeaderValue>,
    ) -> Result<&Dictionary, Failure> {
        match self.parsed.iter().position(|(line, _)| std::ptr::eq(*line, first)) {
            Some(index) => Ok(&self.parsed[index].1),
            None => Ok(&self.parsed.push_mut((first, parse(name, lines)?)).1),
        }
    }
}

/// The headers or trailers, of the message or of its request, that `component` is taken from.
pub(crate) fn section<'a>(
    component: &Component<'_>,
    message: &Message<'a>,
) -> Result<&'a HeaderMap, Failure> {
    let request = message.request.map(|request| request.headers());
    let section = match (component.flag("req"), component.flag("tr")) {
        (false, false) => message.response.map(|(_, headers)| headers).or(request),
        (true, false) => request,
        (false, true) => message.trailers,
        (true, true) => message.request_trailers,
    };
    section.ok_or_else(|| {
        unsupported(format!("{component} needs trailers or a request that are not at hand"))
    })
}

/// The member of a field that is just `key="text"`, as `Signature-Agent` nearly always is. Parsing
/// and serialising it would change nothing.
fn sole<'a>(key: &str, lines: &GetAll<'a, HeaderValue>) -> Option<&'a str> {
    let mut lines = lines.iter();
    let line = lines.next().filter(|_| lines.next().is_none())?;
    let member = str::from_utf8(line.as_bytes()).ok()?.strip_prefix(key)?.strip_prefix('=')?;
    let text = member.strip_prefix('"')?.strip_suffix('"')?;
    (is_plain(text) && KeyRef::from_str(key).is_ok()).then_some(member)
}

fn join(name: &str, lines: &GetAll<'_, HeaderValue>, out: &mut String) -> Result<(), Failure> {
    for (index, line) in lines.iter().enumerate() {
        let line = str::from_utf8(line.as_bytes().trim_ascii());
        let line = line.map_err(|_| malformed(format!("the covered field {name} is not ASCII")))?;
        out.extend([if index == 0 { "" } else { ", " }, line]);
    }
    Ok(())
}

pub(crate) fn parse<T: sfv::FieldType>(
    name: &str,
    lines: &GetAll<'_, HeaderValue>,
) -> Result<T, Failure> {
    let mut joined = String::new();
    join(name, lines, &mut joined)?;
    Parser::new(&joined)
        .parse()
        .map_err(|error| malformed(format!("{name} is not a valid structured field: {error}")))
}

fn strict(
    name: &str,
    lines: &GetAll<'_, HeaderValue>,
    message: &Message<'_>,
) -> Result<String, Failure> {
    let given = message.field_types.iter().find(|(field, _)| *field == name).map(|&(_, kind)| kind);
    let kind = given
        .or(DICTIONARIES.contains(&name).then_some(FieldType::Dictionary))
        .or(LISTS.contains(&name).then_some(FieldType::List))
        .or(ITEMS.contains(&name).then_some(FieldType::Item));
    Ok(match kind {
        Some(FieldType::Item) => parse::<sfv::Item>(name, lines)?.serialize(),
        Some(FieldType::List) => parse::<sfv::List>(name, lines)?.serialize().unwrap_or_default(),
        Some(FieldType::Dictionary) => {
            parse::<Dictionary>(name, lines)?.serialize().unwrap_or_default()
        }
        None => {
            return Err(unsupported(format!("{name} is covered with sf, but its type is unknown")));
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(lines: &[&str]) -> HeaderMap {
        lines.iter().map(|line| (http::header::ACCEPT, line.parse().unwrap())).collect()
    }

    #[test]
    fn only_a_lone_plain_string_is_taken_unparsed() {
        let sole = |key, lines| sole(key, &headers(lines).get_all("accept")).map(str::to_owned);
        assert_eq!(sole("a", &[r#"a="b c""#]).unwrap(), r#""b c""#);
        assert_eq!(sole("A", &[r#"A="b""#]), None);
        let others: [&[&str]; 7] = [
            &[r#"a="b""#, r#"a="c""#],
            &[r#"a="b", a="c""#],
            &[r#"a="b"; p="c""#],
            &[r#"a="b\""#],
            &["a=\"b\tc\""],
            &[r#"a=""#],
            &[r#"ab="c""#],
        ];
        for lines in others {
            assert_eq!(sole("a", lines), None, "{lines:?}");
        }
    }
}
