use std::any::Any;
use std::fmt;
use std::time::Duration;

use agentsig_core::internal::{AgentWindow, Window};
use agentsig_core::resolve::{KeyResolver, Source, Standing};
use agentsig_core::scheme::{Claim, Context, Credential, Scheme, Validity};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};
use http::request::Parts;
use http::{HeaderMap, HeaderName};

use super::details::Details;
use super::dns::Dns;
use super::name::{self, AgentName};
use super::wire::{APERTOID_SIGNATURE, Header};
use super::{NAME, Policy};
use crate::common::{has_any, require_source, single};

/// Verifies ApertoID. Mistakes in these settings are reported when the verifier is built.
#[must_use]
pub struct ApertoId<R> {
    dns: Dns<R>,
    window: Duration,
    caller_url: Option<CallerUrl>,
    claimed_domain: Option<ClaimedDomain>,
}

type CallerUrl = Box<dyn Fn(&str, RequestView<'_>) -> Option<String> + Send + Sync>;
type ClaimedDomain = Box<dyn Fn(&Parts) -> Option<String> + Send + Sync>;

impl<R: KeyResolver> ApertoId<R> {
    /// Accepts any agent whose records `resolver` can find.
    pub fn new(resolver: R) -> Self {
        Self {
            dns: Dns::new(resolver),
            window: Duration::from_secs(300),
            caller_url: None,
            claimed_domain: None,
        }
    }

    /// Sets how far a signature's time may be from ours, either way: 60 to 600 s, by default 300.
    pub fn window(mut self, window: Duration) -> Self {
        self.window = window;
        self
    }

    /// Compares the record's `url` with the one that `url` gives for this claimed agent id and
    /// request. A server cannot see where a request came from, so without this nothing is compared.
    pub fn caller_url(
        mut self,
        url: impl Fn(&str, RequestView<'_>) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.caller_url = Some(Box::new(url));
        self
    }

    /// Says which domain a request claims to act for, by its `From` header for example. If it has
    /// no verified signature and that domain publishes `p=reject`, it is refused even in
    /// [`Mode::Optional`](agentsig_core::Mode::Optional). `domain` may be called twice per request.
    pub fn claimed_domain(
        mut self,
        domain: impl Fn(&Parts) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.claimed_domain = Some(Box::new(domain));
        self
    }

    /// Looks up `selector@domain` as for a request at `now`, to check what an agent has published.
    pub async fn lookup(&self, agent: &str, now: UnixTime) -> Result<Details, Failure> {
        let details = async {
            self.dns.lookup(&AgentName::parse(agent)?, None, now, Standing::Stranger).await
        };
        details.await.map_err(|failure| match failure.code().or(self.code(failure.reason())) {
            Some(code) => failure.with_code(code),
            None => failure,
        })
    }

    async fn credential(
        &self,
        agent: &AgentName,
        caller_url: Option<String>,
        context: Context,
    ) -> Result<Credential, Failure> {
        let details =
            self.dns.lookup(agent, caller_url.as_deref(), context.now(), context.standing());
        let details = details.await?;
        Ok(Credential::new(details.key().clone())
            .with_enforcement(details.policy().enforcement())
            .with_details(Details { caller_url, ..details }))
    }

    fn claim(&self, request: RequestView<'_>) -> Result<(Claim, AgentAndUrl), Failure> {
        let (header, signature) = Header::parse(single(request.headers(), &APERTOID_SIGNATURE)?)?;
        let base = header.base(request)?;
        let Header { agent, time, nonce } = header;
        let validity = Validity::around(time, self.window, self.window);
        let claim = Claim::new(agent.id(), agent.selector(), validity, signature)
            .with_base_from_body(base)
            .with_nonce(Some(nonce))
            .with_covered(["@method", "@path", "@query"]);
        let url = self.caller_url.as_ref().and_then(|url| url(claim.agent_id(), request));
        Ok((claim, AgentAndUrl { agent, url }))
    }
}

/// Opaque, so that it can change without a break.
#[derive(Debug)]
pub struct AgentAndUrl {
    agent: AgentName,
    url: Option<String>,
}

impl<R: KeyResolver> Scheme for ApertoId<R> {
    type Lookup = AgentAndUrl;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        vec![APERTOID_SIGNATURE.clone()]
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        has_any(headers, [&APERTOID_SIGNATURE])
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        _: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, AgentAndUrl), Failure>> {
        [self.claim(request)]
    }

    async fn resolve(
        &self,
        _: &Claim,
        lookup: AgentAndUrl,
        context: Context,
    ) -> Result<Credential, Failure> {
        self.credential(&lookup.agent, lookup.url, context).await
    }

    async fn refetch(
        &self,
        _: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        let Details { agent, trail, caller_url, key, .. } = failed.details()?;
        if !self.dns.refetch(agent, trail, context.standing()).await {
            return None;
        }
        let newer = self.credential(agent, caller_url.clone(), context).await;
        newer.ok().filter(|newer| newer.key() != key)
    }

    fn window_settings(&self) -> Option<String> {
        Some(format!("{:?}", self.window))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Some(vec![Window::around(self.window).into()])
    }

    fn take_over_from(&self, replaced: &dyn Any) {
        if let Some(replaced) = replaced.downcast_ref::<Self>() {
            self.dns.seen.take_over_from(&replaced.dns.seen);
        }
    }

    fn code(&self, reason: Reason) -> Option<&'static str> {
        Some(match reason {
            Reason::Malformed => "malformed",
            Reason::Expired | Reason::NotYetValid => "timestamp_invalid",
            Reason::Replayed => "nonce_reused",
            Reason::BadSignature => "sig_invalid",
            Reason::BodyTooLarge => "body_too_large",
            Reason::KeyRevoked => "revoked",
            Reason::KeyExpired => "expired",
            Reason::KeyUnavailable => "temperror",
            _ => return None,
        })
    }

    fn demands_signature(&self, request: &Parts) -> Option<impl Future<Output = bool> + Send> {
        let name = name::policy_record(&self.claimed_domain.as_ref()?(request)?)?;
        Some(async move {
            let records = self.dns.resolver.txt(&name, Standing::Stranger).await;
            records.is_ok_and(|records| Policy::read(&records) == Ok(Some(Policy::Reject)))
        })
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        AgentName::parse(id.strip_prefix(NAME)?.strip_prefix(':')?).ok().map(|agent| agent.id())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if !(60..=600).contains(&self.window.as_secs()) {
            let error = ConfigError::new("apertoid: the window must be from 60 to 600 s");
            return Err(error.at("apertoid.window_secs"));
        }
        require_source(
            &self.dns.resolver,
            Source::Txt,
            "apertoid needs a resolver that queries DNS",
        )
    }
}

impl<R> fmt::Debug for ApertoId<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ApertoId").field("window", &self.window).finish_non_exhaustive()
    }
}
