//! The values of `@query-param` (RFC 9421, 2.2.8).

use std::borrow::Cow;
use std::collections::BTreeMap;

use agentsig_core::{Failure, RequestView};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{Component, malformed};

/// The URL Standard's `application/x-www-form-urlencoded` set. A space becomes `%20`, not `+`.
const FORM: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*').remove(b'-').remove(b'.').remove(b'_');

/// Reads query parameters for one base. The query is parsed once, however many are covered.
pub(crate) struct QueryParams<'a> {
    components: &'a [Component<'a>],
    found: Option<BTreeMap<&'a str, Found>>,
}

enum Found {
    Never,
    Once(String),
    Twice,
}

impl<'a> QueryParams<'a> {
    pub(crate) fn new(components: &'a [Component<'a>]) -> Self {
        Self { components, found: None }
    }

    pub(crate) fn write(
        &mut self,
        component: &Component<'_>,
        request: RequestView<'_>,
        out: &mut String,
    ) -> Result<(), Failure> {
        let name =
            component.string("name").ok_or_else(|| malformed("@query-param needs a name"))?;
        let found = self.found.get_or_insert_with(|| search(self.components, request));
        let problem = match found.get(name) {
            Some(Found::Once(value)) => {
                out.extend(utf8_percent_encode(value, FORM));
                return Ok(());
            }
            Some(Found::Twice) => "occurs twice",
            Some(Found::Never) | None => "is absent",
        };
        Err(malformed(format!("the covered query parameter {name} {problem}")))
    }
}

fn search<'a>(
    components: &'a [Component<'_>],
    request: RequestView<'_>,
) -> BTreeMap<&'a str, Found> {
    let names = components.iter().filter_map(|component| component.string("name"));
    let mut found: BTreeMap<_, _> = names.map(|name| (name, Found::Never)).collect();
    for (name, value) in form_urlencoded::parse(request.query().unwrap_or_default().as_bytes()) {
        if let Some(slot) = found.get_mut(&*Cow::from(utf8_percent_encode(&name, FORM))) {
            *slot = match slot {
                Found::Never => Found::Once(value.into_owned()),
                _ => Found::Twice,
            };
        }
    }
    found
}
