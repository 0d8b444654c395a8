//! The headers by which a proxy speaks to the server behind it.

use agentsig_config::internal::fold;
use http::HeaderName;

pub(crate) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Each stands for itself, and for the names that go on from it after a hyphen.
const FAMILIES: &[&str] = &[
    // Where the request came from.
    "forwarded",
    "x-forwarded",
    "x-original",
    "x-real",
    "x-envoy",
    "cf-connecting-ip",
    "cf-connecting-ipv6",
    "cf-pseudo-ipv4",
    "client-ip",
    "cloudfront-viewer-address",
    "fastly-client-ip",
    "fly-client-ip",
    "proxy-client-ip",
    "remote-addr",
    "remote-host",
    "true-client-ip",
    "wl-proxy-client-ip",
    "x-appengine-user-ip",
    "x-azure-clientip",
    "x-azure-socketip",
    "x-client-ip",
    "x-cluster-client-ip",
    "x-originating-ip",
    "x-proxyuser-ip",
    "x-remote-addr",
    "x-remote-ip",
    "x-true-ip",
    // Which URL it was for.
    "cf-visitor",
    "cloudfront-forwarded-proto",
    "fastly-ssl",
    "front-end-https",
    "path-info",
    "script-name",
    "x-http-host-override",
    "x-replaced-path",
    "x-rewrite-url",
    "x-scheme",
    "x-script-name",
    "x-url-scheme",
    // Whom the proxy has authenticated.
    "client-cert",
    "remote-email",
    "remote-groups",
    "remote-name",
    "remote-user",
    "ssl-client",
    "x-amzn-mtls",
    "x-amzn-oidc",
    "x-arr",
    "x-auth-request",
    "x-client-cert",
    "x-remote-user",
    "x-ssl",
    // What the proxy can do for the server.
    "x-accel-mapping",
    "x-sendfile-type",
];
/// These stand for themselves alone. Under CGI, `Proxy` becomes the variable `HTTP_PROXY`.
const SINGLES: [&str; 2] = ["proxy", "x-host"];

/// Whether a server could take the header with this lower-case name for a proxy's word.
pub fn is_forwarding(name: &str) -> bool {
    is_forwarding_folded(&fold(name))
}

/// The same, for a name that has been through [`fold`].
pub(crate) fn is_forwarding_folded(name: &str) -> bool {
    let is_in = |family: &&str| {
        name.strip_prefix(family).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    };
    (could_be_in_a_family(name.as_bytes()) && FAMILIES.iter().any(is_in)) || SINGLES.contains(&name)
}

/// Rules out most names by their first two bytes, which saves comparing them with each family.
fn could_be_in_a_family(name: &[u8]) -> bool {
    static SECOND_BY_FIRST: [u32; 32] = {
        let (mut bits, mut index) = ([0; 32], 0);
        while index < FAMILIES.len() {
            let family = FAMILIES[index].as_bytes();
            bits[family[0] as usize % 32] |= 1 << (family[1] % 32);
            index += 1;
        }
        bits
    };
    let [first, second, ..] = *name else { return false };
    SECOND_BY_FIRST[usize::from(first % 32)] & (1 << (second % 32)) != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_family_is_known_in_each_spelling_and_a_longer_word_is_not() {
        for family in FAMILIES {
            let spellings = [format!("{family}-a"), format!("-{family}"), family.replace('-', "_")];
            assert!(
                is_forwarding(family) && spellings.iter().all(|it| is_forwarding(it)),
                "{family}"
            );
            assert!(!is_forwarding(&format!("{family}q")), "{family}");
        }
    }
}
