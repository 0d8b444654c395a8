//! Where each gateway puts the facts of a request, and the line of its configuration that does so.

use agentsig_config::internal::Gateway;
use http::HeaderName;

/// A header that a gateway adds to its check.
pub(super) struct GatewayHeader {
    pub(super) name: HeaderName,
    /// As in the files of `examples/gateways`.
    pub(super) sent_by: &'static str,
}

pub(super) enum Convention {
    Url {
        method: GatewayHeader,
        url: GatewayHeader,
    },
    Forwarded {
        method: GatewayHeader,
        host: GatewayHeader,
        target: GatewayHeader,
    },
    /// The check has the request's own method, host and target.
    Mirror,
}

impl Convention {
    pub(super) fn of(gateway: Gateway) -> Self {
        let fact = |name, sent_by| GatewayHeader { name, sent_by };
        let forwarded = |[method, host, target]: [&'static str; 3]| Self::Forwarded {
            method: fact(HeaderName::from_static("x-forwarded-method"), method),
            host: fact(HeaderName::from_static("x-forwarded-host"), host),
            target: fact(HeaderName::from_static("x-forwarded-uri"), target),
        };
        match gateway {
            Gateway::Nginx => Self::Url {
                method: fact(
                    HeaderName::from_static("x-original-method"),
                    "proxy_set_header X-Original-Method $request_method;",
                ),
                url: fact(
                    HeaderName::from_static("x-original-url"),
                    "proxy_set_header X-Original-URL $scheme://$host$agentsig_port$request_uri;",
                ),
            },
            Gateway::Caddy => forwarded([
                "header_up X-Forwarded-Method {http.request.orig_method}",
                "forward_auth",
                "header_up X-Forwarded-Uri {http.request.orig_uri}",
            ]),
            Gateway::Traefik => forwarded(["forwardAuth:"; 3]),
            Gateway::Haproxy => forwarded(["http-request lua.agentsig"; 3]),
            Gateway::Envoy => Self::Mirror,
        }
    }
}

/// The name of the gateway, and of its file in `examples/gateways`.
pub(super) fn names(gateway: Gateway) -> (&'static str, &'static str) {
    match gateway {
        Gateway::Nginx => ("nginx", "nginx.conf"),
        Gateway::Caddy => ("caddy", "Caddyfile"),
        Gateway::Traefik => ("traefik", "traefik-routes.yml"),
        Gateway::Envoy => ("envoy", "envoy.yaml"),
        Gateway::Haproxy => ("haproxy", "haproxy.cfg"),
    }
}
