use std::fmt;
use std::sync::Arc;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::TxtRecords;
use agentsig_core::{Clock, ConfigError};

#[cfg(feature = "dns")]
use crate::cache::Cached;
use crate::cache::Context;
#[cfg(feature = "dns")]
use crate::dns;
use crate::pins::Pins;
use crate::sources::Sources;
use crate::{Approvals, Resolver, ResolverLimits, Secrets};
#[cfg(feature = "https")]
use crate::{https, key_sets};

/// Sets up a [`Resolver`]. [`build`](Self::build) reports any setting that cannot work.
#[derive(Default)]
#[must_use]
pub struct ResolverBuilder {
    limits: ResolverLimits,
    clock: Option<Arc<dyn Clock>>,
    directories: Vec<(String, KeySet)>,
    txt: Vec<(String, TxtRecords)>,
    secrets: Vec<Secrets>,
    approvals: Vec<Approvals>,
    earlier: Option<Resolver>,
    #[cfg(feature = "dns")]
    dns: dns::DnsOptions,
    #[cfg(feature = "https")]
    https: https::HttpsOptions,
    #[cfg(feature = "https")]
    signed_directories: bool,
}

impl Resolver {
    /// A resolver with the system's name servers and root certificates, and the default limits.
    /// It sends nothing until it is asked for a key.
    pub fn new() -> Result<Self, ConfigError> {
        Self::builder().build()
    }

    /// Starts a resolver with other settings.
    pub fn builder() -> ResolverBuilder {
        ResolverBuilder::default()
    }
}

impl ResolverBuilder {
    /// Answers for the directory at `url` with these keys, and never fetches it. A bare origin
    /// means its well-known directory. A query is ignored, as it is in an agent's id. The pin also
    /// answers for a key set or a profile at that URL.
    pub fn pin_directory(mut self, url: impl Into<String>, keys: KeySet) -> Self {
        self.directories.push((url.into(), keys));
        self
    }

    /// Answers for the DNS name with these TXT records, and never queries it.
    pub fn pin_txt(
        mut self,
        name: impl Into<String>,
        records: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.txt.push((name.into(), TxtRecords::new(records)));
        self
    }

    /// Sets the one source of shared secrets.
    pub fn secrets(mut self, secrets: Secrets) -> Self {
        self.secrets.push(secrets);
        self
    }

    /// Adds a source of approvals. One that approves is enough. Lists are asked first, then feeds,
    /// then DID documents.
    pub fn approvals(mut self, approvals: Approvals) -> Self {
        self.approvals.push(approvals);
        self
    }

    /// Replaces the default limits.
    pub fn limits(mut self, limits: ResolverLimits) -> Self {
        self.limits = limits;
        self
    }

    /// Ages the cache by this clock instead of the system's. A step back ages it too, so that no
    /// entry outlives its time. Timeouts, certificates and DNSSEC keep to real time.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }

    /// Starts with the keys that `running` has cached, for when the new resolver replaces it.
    /// They keep their ages, and `running` goes on working.
    ///
    /// Whatever the new settings might have refused is left behind and looked up again:
    ///
    /// | Left behind | When |
    /// |---|---|
    /// | Everything fetched | a CA or an allowed network is gone, the proxy differs, or a limit on size is lower |
    /// | Directories | `require_signed_directories` differs |
    /// | TXT records, reverse DNS | the name servers or the DNSSEC settings differ |
    /// | Approvals | their API or service differs |
    /// | Secrets, failures and empty answers | always |
    pub fn keep_cache_of(mut self, running: &Resolver) -> Self {
        self.earlier = Some(running.clone());
        self
    }

    /// Checks the settings, and reads the system's DNS configuration and root certificates if the
    /// enabled features need them. It sends nothing and needs no runtime.
    pub fn build(mut self) -> Result<Resolver, ConfigError> {
        self.limits.check()?;
        if self.secrets.len() > 1 {
            return Err(ConfigError::new("a resolver takes one source of secrets"));
        }
        let earlier = self.earlier.as_ref().map(|resolver| &*resolver.0);
        let context = Context::new(self.limits, self.clock.clone(), earlier.map(|it| &*it.context));
        #[cfg(feature = "dns")]
        let dns = dns::Client::new(self.dns, context.limits.lookup_timeout)?;
        #[cfg(feature = "https")]
        let https = Arc::new(https::Client::new(self.https, dns.clone(), &context.limits)?);

        self.approvals.sort_by_key(Approvals::rank);
        let approvers = self.approvals.into_iter().map(|approvals| {
            approvals.attach(
                #[cfg(feature = "https")]
                (&context, &https),
            )
        });
        let sources = Sources {
            pins: Pins::new(self.directories, self.txt)?,
            secrets: self.secrets.pop().map(|secrets| secrets.attach(&context)),
            approvers: approvers.collect(),
            #[cfg(feature = "https")]
            key_sets: key_sets::FORMATS.map(|format| {
                let lookup = key_sets::KeySets::new(https.clone(), format, self.signed_directories);
                Cached::new(lookup, &context)
            }),
            #[cfg(feature = "crawlers")]
            crawlers: crate::crawlers::CrawlerSources::new(
                &context,
                (&https, &dns),
                self.clock,
                earlier.map(|it| &it.crawlers),
            ),
            #[cfg(feature = "dns")]
            txt: Cached::new(dns::Txt(dns), &context),
            context,
        };
        #[cfg(feature = "dns")]
        if let Some(earlier) = earlier {
            sources.take_over(earlier);
        }
        Ok(Resolver(Arc::new(sources)))
    }
}

#[cfg(feature = "dns")]
impl ResolverBuilder {
    /// Sends every DNS query to these recursive servers instead of the system's. They are asked
    /// in order: the next only when the one before fails, or is silent for a fifth of
    /// [`lookup_timeout`](ResolverLimits::lookup_timeout).
    pub fn nameservers(mut self, servers: impl IntoIterator<Item = std::net::SocketAddr>) -> Self {
        self.dns.nameservers.get_or_insert_default().extend(servers);
        self
    }

    /// Validates TXT records with DNSSEC, from the root's keys. An answer that fails is an error.
    /// One from an unsigned zone passes, with [`TxtRecords::dnssec`] false.
    #[cfg(feature = "dnssec")]
    pub fn dnssec(mut self) -> Self {
        self.dns.trust_anchors.get_or_insert_default();
        self
    }

    /// Like [`dnssec`](Self::dnssec), but trusts these `DNSKEY` records, written as in a zone file,
    /// in place of the root's keys. Names that no anchor covers then fail.
    #[cfg(feature = "dnssec")]
    pub fn dnssec_trust_anchor(mut self, dnskeys: impl Into<String>) -> Self {
        self.dns.trust_anchors.get_or_insert_default().push(dnskeys.into());
        self
    }
}

#[cfg(feature = "https")]
impl ResolverBuilder {
    /// Trusts these certificate authorities besides the system's: any number in PEM, or one in DER.
    pub fn extra_ca(mut self, certificates: impl AsRef<[u8]>) -> Self {
        self.https.extra_cas.push(certificates.as_ref().to_vec());
        self
    }

    /// Also fetches from these networks, such as `"127.0.0.0/8"`. Requests choose the URLs, so any
    /// stranger can then make this process connect there.
    pub fn dangerous_allow_networks(
        mut self,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        self.https.allowed_networks.extend(networks.into_iter().map(|it| it.as_ref().to_owned()));
        self
    }

    /// Fetches through the egress proxy at `http://[user:password@]host[:port]`, by `CONNECT`. The
    /// environment's proxy settings are never read.
    ///
    /// Names are still resolved and checked here, and the proxy is asked for the checked address.
    /// So it must allow `CONNECT` to IP addresses, and DNS must work from this host. The proxy's
    /// own address needs no entry in [`dangerous_allow_networks`](Self::dangerous_allow_networks).
    pub fn proxy(mut self, url: impl Into<String>) -> Self {
        self.https.proxy = Some(url.into().into());
        self
    }

    /// Hands host names to the [`proxy`](Self::proxy) unresolved, for networks where only it can
    /// resolve them. **The proxy must then refuse private addresses**, or any stranger can make it
    /// connect to one. IP addresses and `localhost` are still checked here.
    pub fn dangerous_proxy_resolves_names(mut self) -> Self {
        self.https.proxy_resolves_names = true;
        self
    }

    /// Sets the `User-Agent` of fetches. Default: `agentsig/` and the version.
    pub fn user_agent(mut self, user_agent: impl Into<String>) -> Self {
        self.https.user_agent = Some(user_agent.into());
        self
    }

    /// Takes from a fetched directory only the keys that signed its response. A response that none
    /// signed is a failed fetch, except that it can drop keys.
    pub fn require_signed_directories(mut self) -> Self {
        self.signed_directories = true;
        self
    }
}

impl fmt::Debug for ResolverBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ResolverBuilder").field("limits", &self.limits).finish_non_exhaustive()
    }
}
