//! The client's address, from the connection's and from what trusted proxies report.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use agentsig_core::text::printable;
use http::{HeaderMap, HeaderName};
use ipnet::IpNet;

const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

/// Networks and single addresses. Cheap to clone.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Networks(Arc<[IpNet]>);

impl Networks {
    /// Reads a list. The error says which member is no network.
    pub fn parse(list: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, String> {
        let network = |text: &str| {
            let address = |_| text.parse().map(|address: IpAddr| address.to_canonical().into());
            text.parse().or_else(address).map_err(|_| {
                let text = printable(text);
                format!(r#"{text:?} is not an IP address or a network, as in "10.0.0.0/8""#)
            })
        };
        let all: Result<Vec<IpNet>, _> = list.into_iter().map(|it| network(it.as_ref())).collect();
        Ok(Self(IpNet::aggregate(&all?).into()))
    }

    /// These and `others`.
    #[must_use]
    pub fn and(&self, others: &Self) -> Self {
        Self(IpNet::aggregate(&[&*self.0, &*others.0].concat()).into())
    }

    /// An IPv4 address counts as one even where a dual-stack socket shows it as IPv6.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.includes(address.to_canonical().into())
    }

    pub(crate) fn includes(&self, network: IpNet) -> bool {
        // Aggregated networks are in order, and none overlaps another.
        let after = self.0.partition_point(|it| it.network() <= network.network());
        self.0[..after].last().is_some_and(|it| it.contains(&network))
    }

    pub(crate) fn all(&self) -> &[IpNet] {
        &self.0
    }
}

/// The other end of a request's connection. A server whose listeners trust different proxies puts
/// one in the request's extensions.
#[derive(Clone, Debug)]
pub struct Peer {
    /// Its address.
    pub address: IpAddr,
    /// The proxies whose word is taken for where a request came from.
    pub trusted: Networks,
    /// Whether it is a gateway that asks about the request, and so has added no `Via` of its own.
    pub is_asking: bool,
}

impl Peer {
    /// The client's address.
    pub fn client(&self, headers: &HeaderMap) -> IpAddr {
        self.follow(headers).0
    }

    /// The client's address, and the header that shows a proxy which is not trusted, if one does.
    pub fn client_and_doubt<'h>(&self, headers: &'h HeaderMap) -> (IpAddr, Option<&'h str>) {
        let (client, hops) = self.follow(headers);
        let is_another = |text: &[u8], may_be_hop: bool| {
            let is_known = |it| it == client || (may_be_hop && self.trusted.contains(it));
            !readings(text).any(is_known)
        };
        let outnumbers_hops = |entries| entries > hops.saturating_sub(self.is_asking.into());
        let shows_proxy = |name: &&HeaderName| {
            let members = || members(headers, name);
            match name.as_str() {
                "x-forwarded-for" => members().rev().skip(hops).any(|it| is_another(it, false)),
                "forwarded" => {
                    let pairs = members().flat_map(|member| member.split(|&byte| byte == b';'));
                    let pairs = pairs.filter_map(|pair| pair.trim_ascii().split_at_checked(4));
                    let mut clients = pairs.filter(|(key, _)| key.eq_ignore_ascii_case(b"for="));
                    clients.any(|(_, client)| is_another(client, hops > 0))
                }
                "via" => {
                    // Caddy alone signs its check.
                    let last = members().next_back().filter(|_| self.is_asking);
                    let own = last.is_some_and(|it| it.ends_with(b" Caddy"));
                    outnumbers_hops(members().count() - usize::from(own))
                }
                "cdn-loop" => outnumbers_hops(members().count()),
                name => reports_client(name) && members().any(|it| is_another(it, hops > 0)),
            }
        };
        (client, headers.keys().find(shows_proxy).map(HeaderName::as_str))
    }

    /// Each proxy appends its own peer to `X-Forwarded-For`, so the list is believed from its end,
    /// up to the first stranger. That gives the client, and how many proxies have vouched for it.
    fn follow(&self, headers: &HeaderMap) -> (IpAddr, usize) {
        let (mut client, mut hops) = (self.address.to_canonical(), 0);
        if self.trusted.contains(client) {
            for reported in
                members(headers, &X_FORWARDED_FOR).rev().map_while(|it| readings(it).next())
            {
                (client, hops) = (reported, hops + 1);
                if !self.trusted.contains(client) {
                    break;
                }
            }
        }
        (client, hops)
    }
}

/// Whether some CDN or load balancer gives the client's address in this header.
fn reports_client(name: &str) -> bool {
    matches!(
        name,
        "cf-connecting-ip"
            | "cf-connecting-ipv6"
            | "client-ip"
            | "cloudfront-viewer-address"
            | "do-connecting-ip"
            | "fastly-client-ip"
            | "fly-client-ip"
            | "forwarded-for"
            | "incap-client-ip"
            | "proxy-client-ip"
            | "true-client-ip"
            | "wl-proxy-client-ip"
            | "x-appengine-user-ip"
            | "x-azure-clientip"
            | "x-azure-socketip"
            | "x-client-ip"
            | "x-cluster-client-ip"
            | "x-envoy-external-address"
            | "x-nf-client-connection-ip"
            | "x-original-forwarded-for"
            | "x-originating-ip"
            | "x-proxyuser-ip"
            | "x-real-ip"
            | "x-remote-addr"
            | "x-remote-ip"
            | "x-sucuri-clientip"
            | "x-true-ip"
            | "x-vercel-forwarded-for"
    )
}

fn members<'h>(
    headers: &'h HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'h [u8]> + use<'h> {
    let lines = headers.get_all(name).into_iter();
    let members = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    members.map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// The addresses that `text` could stand for. Some proxies add the port, and CloudFront does so
/// without brackets around an IPv6 address.
fn readings(text: &[u8]) -> impl Iterator<Item = IpAddr> {
    let text = str::from_utf8(text).unwrap_or_default().trim_matches('"');
    let with_port = |text: &str| text.parse().ok().map(|address: SocketAddr| address.ip());
    let whole = text.trim_matches(['[', ']']).parse().ok().or_else(|| with_port(text));
    let before_port = std::iter::once_with(move || text.rsplit_once(':')?.0.parse().ok());
    whole.into_iter().chain(before_port.flatten()).map(|address: IpAddr| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each line of `headers` is a name and a value. The proxies are in 10.0.0.0/8.
    fn seen(peer: &str, is_asking: bool, headers: &str) -> String {
        let trusted = Networks::parse(["10.0.0.0/8"]).unwrap();
        let peer = Peer { address: peer.parse().unwrap(), trusted, is_asking };
        let lines = headers.lines().map(|line| line.split_once(": ").unwrap());
        let headers =
            lines.map(|(name, it)| (name.parse().unwrap(), it.parse().unwrap())).collect();
        match peer.client_and_doubt(&headers) {
            (client, None) => client.to_string(),
            (client, Some(header)) => format!("{client}? {header}"),
        }
    }

    #[test]
    fn trusted_proxies_are_believed_and_raise_no_doubt() {
        let cases = [
            ("::ffff:192.0.2.1", ""),
            ("192.0.2.1", "x-real-ip: 192.0.2.1"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1:4711\nvia: 1.1 lb"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1\nx-forwarded-for: 10.0.0.2\nvia: a, b"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1, 10.0.0.2\nx-real-ip: 10.0.0.2"),
            ("10.0.0.1", "x-forwarded-for: 192.0.2.1\nforwarded: proto=https; For=\"192.0.2.1:1\""),
        ];
        for (peer, headers) in cases {
            assert_eq!(seen(peer, false, headers), "192.0.2.1", "{headers}");
        }
        let cloudfront = "x-forwarded-for: 2001:db8::1\ncloudfront-viewer-address: 2001:db8::1:443";
        assert_eq!(seen("10.0.0.1", false, cloudfront), "2001:db8::1");
    }

    #[test]
    fn any_sign_of_another_proxy_raises_doubt() {
        let signs = [
            "x-forwarded-for: 198.51.100.1",
            "x-forwarded-for: 10.0.0.9",
            "x-forwarded-for: unknown",
            "forwarded: for=198.51.100.1",
            "forwarded: for=_hidden",
            "x-real-ip: 198.51.100.1",
            "cf-connecting-ip: 198.51.100.1",
            "true-client-ip: 198.51.100.1",
            "via: 1.1 a, 1.1 b",
            "cdn-loop: a, b",
        ];
        for sign in signs {
            let expected = format!("192.0.2.1? {}", sign.split(':').next().unwrap());
            assert_eq!(seen("192.0.2.1", false, sign), expected);
            let behind_ours = format!("{sign}\nx-forwarded-for: 192.0.2.1");
            assert_eq!(seen("10.0.0.1", false, &behind_ours), expected);
        }
        assert_eq!(
            seen("10.0.0.1", false, "x-forwarded-for: unknown"),
            "10.0.0.1? x-forwarded-for"
        );
    }

    #[test]
    fn a_gateway_that_asks_accounts_for_no_via_but_its_own() {
        let seen = |more| seen("10.0.0.1", true, &format!("x-forwarded-for: 192.0.2.1\n{more}"));
        assert_eq!(seen("via: 1.1 Caddy"), "192.0.2.1");
        assert_eq!(seen("via: 1.1 varnish"), "192.0.2.1? via");
        assert_eq!(seen("cdn-loop: cdn"), "192.0.2.1? cdn-loop");
    }

    #[test]
    fn networks_of_both_families_are_found_in_any_order() {
        let list = ["2001:db8::/32", "192.0.2.9/24", "10.0.0.1", "::1", "192.0.2.0/25"];
        let networks = Networks::parse(list).unwrap();
        let contains = |address: &str| networks.contains(address.parse().unwrap());
        assert!(
            ["2001:db8::7", "192.0.2.0", "192.0.2.255", "::ffff:10.0.0.1"].map(contains)
                == [true; 4]
        );
        assert!(["10.0.0.2", "0.0.0.1", "192.0.3.0", "2001:db9::"].map(contains) == [false; 4]);
    }
}
