//! Keeps fetches, whose URLs strangers choose, away from this host and its networks.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use agentsig_core::ConfigError;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

/// IANA's special-purpose ranges, with multicast and the reserved block.
const SPECIAL_V4: [Ipv4Net; 19] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    // Public on paper, but the host agent of every Azure machine.
    v4([168, 63, 129, 16], 32),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 31, 196, 0], 24),
    v4([192, 52, 193, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([192, 175, 48, 0], 24),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 4),
    v4([240, 0, 0, 0], 4),
];

/// Everything outside this is local, multicast, IPv4-compatible or unassigned.
const GLOBAL_V6: Ipv6Net = v6([0x2000, 0, 0], 3);
/// The special-purpose ranges within it. Teredo is in the first, and 6to4 is the third.
const SPECIAL_V6: [Ipv6Net; 5] = [
    v6([0x2001, 0, 0], 23),
    v6([0x2001, 0xdb8, 0], 32),
    v6([0x2002, 0, 0], 16),
    v6([0x2620, 0x4f, 0x8000], 48),
    v6([0x3fff, 0, 0], 20),
];
/// How a host with only IPv6 reaches IPv4, so it is judged by the address inside.
const NAT64: Ipv6Net = v6([0x64, 0xff9b, 0], 96);

pub(super) struct Guard {
    allowed: Vec<IpNet>,
}

/// An address that passed the guard. Nothing else can be connected to.
pub(super) struct Permitted(IpAddr);

impl Guard {
    pub(super) fn new(allowed: &[String]) -> Result<Self, ConfigError> {
        let parse = |text: &String| {
            text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(|_| {
                ConfigError::new(format!("{text:?} is not a network such as \"127.0.0.0/8\""))
                    .at_member("discovery.dangerous_allow_networks", text)
            })
        };
        Ok(Self { allowed: allowed.iter().map(parse).collect::<Result<_, _>>()? })
    }

    /// Whether it permits all that `other` does.
    pub(super) fn includes(&self, other: &Self) -> bool {
        other.allowed.iter().all(|theirs| self.allowed.iter().any(|ours| ours.contains(theirs)))
    }

    pub(super) fn permit(&self, address: IpAddr) -> Option<Permitted> {
        let address = address.to_canonical();
        let allowed = self.allowed.iter().any(|network| network.contains(&address));
        (allowed || is_public(address)).then_some(Permitted(address))
    }
}

impl Permitted {
    pub(super) fn address(&self) -> IpAddr {
        self.0
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => !SPECIAL_V4.iter().any(|range| range.contains(&address)),
        IpAddr::V6(address) if NAT64.contains(&address) => {
            is_public(Ipv4Addr::from_bits(address.to_bits() as u32).into())
        }
        IpAddr::V6(address) => {
            GLOBAL_V6.contains(&address) && !SPECIAL_V6.iter().any(|it| it.contains(&address))
        }
    }
}

const fn v4([a, b, c, d]: [u8; 4], prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), prefix)
}

const fn v6([a, b, c]: [u16; 3], prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, 0, 0, 0, 0, 0), prefix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_verdict(allowed: &[&str], addresses: &str, permitted: bool) {
        let allowed: Vec<_> = allowed.iter().map(|it| it.to_string()).collect();
        let guard = Guard::new(&allowed).unwrap();
        for address in addresses.split_whitespace() {
            assert_eq!(guard.permit(address.parse().unwrap()).is_some(), permitted, "{address}");
        }
    }

    #[test]
    fn special_ranges_are_refused_to_their_ends() {
        let v4 =
            "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255 127.0.0.1
            127.255.255.255 168.63.129.16 169.254.0.0 169.254.255.255 172.16.0.0 172.31.255.255
            192.0.0.255 192.0.2.255 192.31.196.1 192.52.193.1 192.88.99.1 192.168.0.0
            192.168.255.255 192.175.48.1 198.18.0.0 198.19.255.255 198.51.100.1 203.0.113.1
            224.0.0.0 239.255.255.255 240.0.0.0 255.255.255.255";
        let v6 = ":: ::1 100::1 1fff:ffff::1 2001:1ff::1 2001:db8::1 2620:4f:8000::1 3fff:fff::1
            4000::1 5f00::1 fc00::1 fdff::1 fe80::1 fec0::1 ff02::1";
        assert_verdict(&[], v4, false);
        assert_verdict(&[], v6, false);
    }

    #[test]
    fn their_public_neighbours_pass() {
        let public = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255
            128.0.0.0 169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0 192.0.1.0 192.169.0.0
            198.17.255.255 198.20.0.0 223.255.255.255 2001:200::1 2001:db9::1 2003::1 2606:4700::1";
        assert_verdict(&[], public, true);
    }

    #[test]
    fn ipv4_cannot_hide_inside_ipv6() {
        let hidden =
            "::ffff:127.0.0.1 ::ffff:10.0.0.1 ::10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1
            64:ff9b:1::10.0.0.1 2002:a00:1::1 2001:0:101:101::f5ff:fffe";
        assert_verdict(&[], hidden, false);
        assert_verdict(&[], "::ffff:11.0.0.1 64:ff9b::11.0.0.1", true);
    }

    #[test]
    fn an_allowed_network_opens_only_itself() {
        let allowed = ["127.0.0.0/24", "::1"];
        assert_verdict(&allowed, "127.0.0.255 ::ffff:127.0.0.1 ::1", true);
        assert_verdict(&allowed, "127.0.1.0 10.0.0.1 64:ff9b::127.0.0.1 ::2", false);
    }
}
