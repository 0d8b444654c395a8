//! The resolver, against servers on loopback.

mod approvals;
mod cache;
mod config;
mod deadline;
mod directories;
mod dns;
mod egress;
mod errors;
mod fetches;
mod formats;
mod hosts;
mod name_servers;
mod refetches;
mod reloads;
mod runtimes;
mod secrets;
mod telemetry;

use std::fmt::Debug;
use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Failure, UnixTime};
use agentsig_resolve::{Resolver, ResolverBuilder, ResolverLimits};
use agentsig_tests::{DnsServer, TestCa, TlsServer, loopback_resolver};

/// A DNS server, an HTTPS server, and a clock for the resolvers that use them.
struct World {
    ca: TestCa,
    dns: DnsServer,
    web: TlsServer,
    clock: ManualClock,
}

impl World {
    async fn new() -> Self {
        let ca = TestCa::new();
        let (dns, web) = (DnsServer::start().await, TlsServer::start(&ca).await);
        Self { ca, dns, web, clock: ManualClock::new(UnixTime::from_secs(1_800_000_000)) }
    }

    fn builder(&self) -> ResolverBuilder {
        loopback_resolver(&self.dns, &self.ca).clock(self.clock.clone()).limits(limits(|_| {}))
    }

    fn resolver(&self) -> Resolver {
        self.builder().build().unwrap()
    }

    fn limited(&self, change: impl FnOnce(&mut ResolverLimits)) -> Resolver {
        self.builder().limits(limits(change)).build().unwrap()
    }

    fn advance(&self, secs: u64) {
        self.clock.advance(Duration::from_secs(secs));
    }

    fn url(&self, path: &str) -> String {
        format!("{}{path}", self.web.origin())
    }

    /// Whether the directory at `path` lists `key`.
    async fn lists(
        &self,
        resolver: &Resolver,
        path: &str,
        key: &VerifyingKey,
    ) -> Result<bool, ResolveError> {
        let key_id = key.thumbprint().unwrap();
        let keys = resolver.directory(&self.url(path), key_id, Standing::Stranger).await?;
        Ok(keys.find(key_id).is_some())
    }
}

/// The defaults, with timeouts that a busy machine does not reach.
fn limits(change: impl FnOnce(&mut ResolverLimits)) -> ResolverLimits {
    let mut limits = ResolverLimits::default();
    (limits.lookup_timeout, limits.feed_timeout) = (Duration::from_mins(1), Duration::from_mins(1));
    change(&mut limits);
    limits
}

fn new_key() -> VerifyingKey {
    SigningKey::generate().verifying_key().clone()
}

fn directory_of(key: &VerifyingKey) -> String {
    KeySet::new([key.clone()]).to_directory()
}

/// Asserts that the operator's sentence about the failure has `cause` in it, and gives it.
#[track_caller]
fn assert_fails<T: Debug>(result: Result<T, ResolveError>, cause: &str) -> String {
    let message = Failure::from(result.unwrap_err()).to_string();
    assert!(message.contains(cause), "{cause:?} is not in {message:?}");
    message
}
