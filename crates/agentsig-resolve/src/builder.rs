use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::TxtRecords;
use agentsig_core::{Clock, ConfigError, Origin, text};
use agentsig_rfc9421::directory::WELL_KNOWN_PATH;
use http::Uri;

#[cfg(feature = "dns")]
use crate::cache::Cached;
use crate::cache::Context;
#[cfg(feature = "dns")]
use crate::dns;
use crate::resolver::Sources;
use crate::{Approvals, Resolver, ResolverLimits, Secrets};
#[cfg(feature = "https")]
use crate::{directory::Directories, https};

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
    #[cfg(feature = "dns")]
    dns: dns::Settings,
    #[cfg(feature = "https")]
    https: https::Settings,
    #[cfg(feature = "https")]
    signed_directories: bool,
}

impl ResolverBuilder {
    /// Answers for the directory at `url` with these keys, and never fetches it. A bare origin
    /// means its well-known directory. A query is ignored, as it is in an agent's id.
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

    /// Checks the settings, and reads the system's DNS configuration and root certificates if the
    /// enabled features need them. It sends nothing and needs no runtime.
    pub fn build(mut self) -> Result<Resolver, ConfigError> {
        self.limits.check()?;
        if self.secrets.len() > 1 {
            return Err(ConfigError::new("a resolver takes one source of secrets"));
        }
        let context = Context::new(self.limits, self.clock);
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
        Ok(Resolver(Arc::new(Sources {
            pinned_directories: pins(self.directories, directory_url)?,
            pinned_txt: pins(self.txt, dns_name)?,
            secrets: self.secrets.pop().map(|secrets| secrets.attach(&context)),
            approvers: approvers.collect(),
            #[cfg(feature = "https")]
            directories: Cached::new(Directories::new(https, self.signed_directories), &context),
            #[cfg(feature = "dns")]
            txt: Cached::new(dns::Txt(dns), &context),
            context,
        })))
    }
}

#[cfg(feature = "dns")]
impl ResolverBuilder {
    /// Sends every DNS query to these recursive servers instead of the system's.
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

/// Files each pin under the spelling by which schemes ask for it.
fn pins<V>(
    given: Vec<(String, V)>,
    canonical: fn(&str) -> Option<String>,
) -> Result<HashMap<String, V>, ConfigError> {
    let mut pins = HashMap::new();
    for (name, value) in given {
        let shown = text::without_secrets(&name);
        let refuse = |why| ConfigError::new(format!("cannot pin {shown:?}: {why}"));
        let name = canonical(&name)
            .ok_or_else(|| refuse("a directory needs an https URL, and TXT records a DNS name"))?;
        if pins.insert(name, value).is_some() {
            return Err(refuse("it is pinned already"));
        }
    }
    Ok(pins)
}

fn directory_url(url: &str) -> Option<String> {
    let uri: Uri = url.parse().ok()?;
    let origin = Origin::of(&uri).ok().filter(|origin| origin.scheme() == "https")?;
    let path = if uri.path() == "/" { WELL_KNOWN_PATH } else { uri.path() };
    Some(format!("{origin}{path}"))
}

fn dns_name(name: &str) -> Option<String> {
    let name = name.strip_suffix('.').unwrap_or(name);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let valid = name.split('.').all(|label| !label.is_empty() && label.bytes().all(allowed));
    valid.then(|| name.to_ascii_lowercase())
}
