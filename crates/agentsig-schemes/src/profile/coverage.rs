//! What a signature must cover.

use agentsig_core::scheme::{BodyDigest, Refusal};
use agentsig_core::{Failure, RequestView};
use agentsig_rfc9421::{Component, SignatureParams, SignatureRequest};
use http::HeaderMap;

use crate::common::{malformed, uncovered};

/// What says where a request goes and what it does there, if it has no query and no body.
pub(crate) const TARGET: [&str; 3] = ["@method", "@authority", "@path"];

const PARTS_OF_URI: [&str; 4] = ["@authority", "@scheme", "@path", "@query"];

/// [`TARGET`], and `@query` if there is one.
pub(crate) fn target(request: RequestView<'_>) -> impl Iterator<Item = &'static str> + use<> {
    TARGET.into_iter().chain(has_query(request).then_some("@query"))
}

pub(crate) fn has_query(request: RequestView<'_>) -> bool {
    request.query().is_some_and(|query| !query.is_empty())
}

/// Whether the whole of `name` is covered. `@target-uri` counts for each of its parts.
pub(crate) fn covers(params: &SignatureParams<'_>, name: &str) -> bool {
    params.covers(name) || (PARTS_OF_URI.contains(&name) && params.covers("@target-uri"))
}

/// Refuses a signature for the first of `names` that is not `covered`.
pub(crate) fn require<'a>(
    names: impl IntoIterator<Item = &'a str>,
    covered: impl Fn(&str) -> bool,
) -> Result<(), Failure> {
    names.into_iter().find(|name| !covered(name)).map_or(Ok(()), |name| Err(left_out(name)))
}

fn left_out(name: &str) -> Failure {
    uncovered(format!("the signature does not cover {name}"))
}

/// Whether these digests leave room for a body that is not empty.
pub(crate) fn admit_a_body(digests: &[BodyDigest]) -> bool {
    digests.first().is_some_and(|digest| !digest.matches(b""))
}

/// A component as an operator writes it: `@method`, `@path;req`, `@query-param;name="page"`.
#[derive(Clone, Debug)]
pub(crate) struct Wanted {
    text: String,
    pub(crate) component: Component<'static>,
}

impl Wanted {
    pub(crate) fn parse(text: &str) -> Result<Self, Failure> {
        let mut parts = text.split(';').map(str::trim);
        let name = parts.next().unwrap_or_default().trim_matches('"');
        let component = parts.try_fold(Component::new(name.to_owned())?, |component, part| {
            let known = |names: &[&'static str], given| {
                let known = names.iter().copied().find(|&name| name == given);
                known.ok_or_else(|| malformed(format!("{text:?} has an unknown parameter")))
            };
            match part.split_once('=') {
                None => component.with_flag(known(&["sf", "bs", "req"], part)?),
                Some((name, value)) => component.with_string(
                    known(&["key", "name"], name)?,
                    value.trim_matches('"').to_owned(),
                ),
            }
        })?;
        Ok(Self { text: text.to_owned(), component })
    }

    pub(crate) fn parse_all(
        texts: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<Self>, Failure> {
        texts.into_iter().map(|text| Self::parse(text.as_ref())).collect()
    }

    /// Like [`parse_all`](Self::parse_all), for the components of a request.
    pub(crate) fn of_request(
        texts: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Vec<Self>, Failure> {
        let all = Self::parse_all(texts)?;
        match all.iter().find(|it| it.component.name() == "@status" || it.component.flag("req")) {
            Some(it) => Err(malformed(format!("{:?} applies to responses only", it.text))),
            None => Ok(all),
        }
    }

    pub(crate) fn require(&self, params: &SignatureParams<'_>) -> Result<(), Failure> {
        let (name, given) = (self.component.name(), params.components());
        let is_in_uri = |it: &Component<'_>| match it.name() {
            "@target-uri" => PARTS_OF_URI.contains(&name) || name == "@query-param",
            "@query" => name == "@query-param",
            _ => false,
        };
        let of_request = self.component.flag("req");
        let is_covered = given.contains(&self.component)
            || (!of_request && params.covers(name))
            || given.iter().any(|it| it.flag("req") == of_request && is_in_uri(it));
        if is_covered { Ok(()) } else { Err(left_out(&self.text)) }
    }
}

/// The components and headers that a rule requires, if it found any missing.
pub(crate) fn missing<'r>(refusal: &'r Refusal<'_>) -> impl Iterator<Item = &'r str> {
    refusal.required_components().map(|name| -> &str { name }).chain(refusal.required_headers())
}

/// If a rule found components missing, asks for them beside the `usual` ones.
pub(crate) fn ask_for_missing(
    refusal: &Refusal<'_>,
    usual: &[&'static str],
    headers: &mut HeaderMap,
) {
    if missing(refusal).next().is_none() {
        return;
    }
    let mut components = Vec::new();
    let names = usual.iter().map(|name| -> &str { name }).chain(missing(refusal));
    super::sign::add(&mut components, names.filter_map(|name| Component::new(name).ok()));
    // Names that made components make a valid header.
    let _ = SignatureParams::new(components)
        .with_flag("created")
        .and_then(|params| SignatureRequest::new("sig1", params)?.append_to(headers));
}
