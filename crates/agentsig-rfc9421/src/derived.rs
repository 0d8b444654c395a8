//! The values of derived components (RFC 9421, 2.2).

use agentsig_core::{Failure, RequestView};
use http::Method;

use crate::component::known_derived;
use crate::query::QueryParams;
use crate::{Component, Message, malformed};

pub(crate) fn write(
    component: &Component<'_>,
    message: &Message<'_>,
    query: &mut QueryParams<'_>,
    out: &mut String,
) -> Result<(), Failure> {
    let name = known_derived(component.name())?;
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
    if !has_path && !matches!(*request.method(), Method::OPTIONS | Method::CONNECT) {
        return Err(malformed("the request's path does not start with a slash"));
    }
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
        _ => query.write(component, request, out)?,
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
