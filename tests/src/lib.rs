//! Loopback servers and other fixtures for the tests in `tests/`.
//!
//! Each server takes a free port, runs on the current tokio runtime and stops when dropped.

mod ca;
mod dns;
mod site;
mod tls;

use std::time::Duration;

use agentsig_resolve::{Resolver, ResolverBuilder};

pub use self::ca::{Certificate, TestCa};
pub use self::dns::{DnsFault, DnsQuery, DnsServer};
pub use self::site::{Site, Visit};
pub use self::tls::TlsServer;

/// A resolver that asks only `dns`, trusts `ca` and may connect to loopback.
pub fn loopback_resolver(dns: &DnsServer, ca: &TestCa) -> ResolverBuilder {
    Resolver::builder()
        .nameservers([dns.address()])
        .extra_ca(ca.pem())
        .dangerous_allow_networks(["127.0.0.0/8"])
}

/// Waits for something that happens in the background. Panics after about 20 s.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    for _ in 0..4000 {
        if holds().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    panic!("gave up waiting until {what}");
}
