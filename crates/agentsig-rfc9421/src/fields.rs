//! The values of covered fields (RFC 9421, 2.1).

use agentsig_core::Failure;
use http::header::GetAll;
use http::{HeaderMap, HeaderValue};
use sfv::{Dictionary, FieldType as _, ListSerializer, Parser};

use crate::component::is_field_name;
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
