//! The values of derived components (RFC 9421, 2.2).

use agentsig_core::{Failure, RequestView};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{Component, Message, malformed, unsupported};

const NAMES: [&str; 9] = [
    "@authority",
    "@method",
    "@path",
    "@target-uri",
    "@query",
    "@scheme",
    "@request-target",
    "@query-param",
    "@status",
];

/// The URL Standard's `application/x-www-form-urlencoded` set. A space becomes `%20`, not `+`.
const FORM: &AsciiSet = &NON_ALPHANUMERIC.remove(b'*').remove(b'-').remove(b'.').remove(b'_');

pub(crate) fn find(name: &str) -> Option<&'static str> {
    NAMES.into_iter().find(|&known| known == name)
}

pub(crate) fn known(name: &str) -> Result<&'static str, Failure> {
    match find(name) {
        Some(known) => Ok(known),
        None if name == "@signature-params" => {
            Err(malformed("@signature-params cannot be covered"))
        }
        None => Err(unsupported(format!("the component {name} is unknown"))),
    }
}

pub(crate) fn write(
    component: &Component<'_>,
    message: &Message<'_>,
    out: &mut String,
) -> Result<(), Failure> {
    let name = known(component.name())?;
    let of_request = message.response.is_none() || component.flag("req");
    let request = match (name, message.request.filter(|_| of_request), message.response) {
        ("@status", _, Some((status, _))) if !of_request => {
            out.push_str(status.as_str());
            return Ok(());
        }
        ("@status", ..) | (_, None, _) => {
            return Err(malformed(format!("{component} does not apply to this message")));
        }
        (_, Some(request), _) => request,
    };
    let origin = request.origin();
    // `OPTIONS *` and `CONNECT host:port` have a target URI with an empty path.
    let has_path = request.path().starts_with('/');
    match name {
        "@authority" => out.push_str(origin.authority()),
        "@method" => out.push_str(message.method.unwrap_or(request.method().as_str())),
        "@scheme" => out.push_str(origin.scheme()),
        "@path" => out.push_str(if has_path { request.path() } else { "/" }),
        "@query" => out.extend(["?", request.query().unwrap_or_default()]),
        "@target-uri" => {
            out.extend([origin.scheme(), "://", origin.authority()]);
            out.extend(has_path.then(|| request.target()));
        }
        "@request-target" => match message.request_target {
            Some(target) => out.push_str(target),
            None if request.path().is_empty() => write_host_and_port(request, out),
            None => out.push_str(&request.target()),
        },
        _ => write_query_param(component, request, out)?,
    }
    Ok(())
}

/// The authority form of `CONNECT`, which never leaves the port out.
fn write_host_and_port(request: RequestView<'_>, out: &mut String) {
    let (origin, authority) = (request.origin(), request.origin().authority());
    out.push_str(authority);
    if authority.ends_with(']') || !authority.contains(':') {
        out.push_str(if origin.scheme() == "https" { ":443" } else { ":80" });
    }
}

fn write_query_param(
    component: &Component<'_>,
    request: RequestView<'_>,
    out: &mut String,
) -> Result<(), Failure> {
    let wanted = component.string("name").ok_or_else(|| malformed("@query-param needs a name"))?;
    let pairs = form_urlencoded::parse(request.query().unwrap_or_default().as_bytes());
    let mut named = pairs.filter(|(name, _)| {
        utf8_percent_encode(name, FORM).flat_map(str::bytes).eq(wanted.bytes())
    });
    match (named.next(), named.next()) {
        (Some((_, value)), None) => {
            out.extend(utf8_percent_encode(&value, FORM));
            Ok(())
        }
        (Some(_), Some(_)) => {
            Err(malformed(format!("the covered query parameter {wanted} occurs twice")))
        }
        (None, _) => Err(malformed(format!("the covered query parameter {wanted} is absent"))),
    }
}
