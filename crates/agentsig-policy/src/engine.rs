//! From a request to its decision: identify, judge, and then pass or refuse.

use std::borrow::Cow;
use std::fmt;
use std::future::pending;
use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use agentsig_core::internal::Sender;
use agentsig_core::internal::{
    Timer, VerdictExt, VerifierExt, answer_call, join_split_cookies, needs_call_id, report,
};
use agentsig_core::{ConfigError, Failure, Mode, Verdict, VerifiedAgent, Verifier};
use bytes::Bytes;
use http::Response;
use http::request::Parts;

use crate::address::{Networks, Peer};
use crate::builder::build_quietly;
use crate::policy::Policy;
use crate::rate::Ledgers;

/// Decides about requests: it verifies each one, applies the mode and the policy, and repairs the
/// headers. `VerifyLayer` is this behind tower; with any other framework, call [`decide`](Self::decide).
///
/// ```
/// # use agentsig_core::Verifier;
/// use agentsig_policy::{Decision, Engine};
/// use bytes::Bytes;
/// use http::{Request, Response};
///
/// async fn serve(engine: &Engine, request: Request<Bytes>) -> Response<Bytes> {
///     let (mut head, body) = request.into_parts();
///     match engine.decide(&mut head, &body).await {
///         Decision::Pass(verdict) => Response::new(format!("{:?}", verdict.agent()).into()),
///         Decision::Refuse(response) => response,
///     }
/// }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Engine {
    verifier: Verifier,
    mode: Mode,
    policy: Option<Policy>,
    asks: bool,
    trusted_proxies: Option<Networks>,
    peer: Option<PeerOf>,
    /// Where a framework keeps the peer.
    usual_peer: fn(&Parts) -> Option<IpAddr>,
    has_warned_of_doubt: Arc<AtomicBool>,
    /// What was spent under the last policy, which outlasts a time without one.
    spent: Option<Arc<Ledgers>>,
    is_successor: bool,
}

type PeerOf = Arc<dyn Fn(&Parts) -> Option<IpAddr> + Send + Sync>;

/// What to do with a request.
#[derive(Debug)]
#[must_use = "a request may go on only if this is `Pass`"]
pub enum Decision {
    /// Hand it to the application, with its head as it is now. Give the response to
    /// [`Verdict::ask_for_signature`] and [`Verdict::sign_response`] if you use those features.
    Pass(Verdict),
    /// Send this response. The verdict is in its extensions.
    Refuse(Response<Bytes>),
}

/// A request's body, which is read only if a signature covers it, or to refuse a call of UCP over
/// MCP. It may be read twice. `&Bytes` is one.
pub trait BodySource: Send {
    /// Whether the request is known to have no body.
    fn is_empty(&self) -> bool;

    /// Reads all of it, and keeps it for the application. Stop at the verifier's
    /// [`Limits`](agentsig_core::Limits), and keep room for a `sender` that is named.
    fn read(&mut self, sender: Sender) -> impl Future<Output = Result<&[Bytes], Failure>> + Send;

    /// Polled while keys are looked up, for a body that would hold up others if it lay unread. If it
    /// ends, the lookups for strangers are given up.
    fn read_ahead(&mut self) -> impl Future<Output = ()> + Send {
        pending()
    }
}

impl BodySource for &Bytes {
    fn is_empty(&self) -> bool {
        Bytes::is_empty(self)
    }

    async fn read(&mut self, _: Sender) -> Result<&[Bytes], Failure> {
        Ok(std::slice::from_ref(self))
    }
}

impl Engine {
    /// An engine that lets only verified requests through.
    pub fn new(verifier: Verifier) -> Self {
        // Even with no rules, an impostor is refused.
        let policy = verifier.knows_crawlers().then(|| build_quietly(Policy::builder(&verifier)));
        Self {
            verifier,
            mode: Mode::default(),
            policy: policy.and_then(Result::ok),
            asks: false,
            trusted_proxies: None,
            peer: None,
            usual_peer: |_| None,
            has_warned_of_doubt: Arc::default(),
            spent: None,
            is_successor: false,
        }
    }

    /// Sets which other requests go through, where no rule says otherwise.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Sets the rules and rates. The agents that they allow or list by their exact id become
    /// [named](agentsig_core::VerifierBuilder::name_agents).
    pub fn policy(self, mut policy: Policy) -> Self {
        if let Some(spent) = self.spent.as_ref().filter(|_| self.is_successor) {
            policy.ledgers = spent.clone();
        }
        let verifier = self.verifier.naming(policy.named_agents());
        Self { verifier, spent: Some(policy.ledgers.clone()), policy: Some(policy), ..self }
    }

    /// Has [`Verdict::ask_for_signature`] add `Accept-Signature` to responses to unsigned requests.
    pub fn ask_for_signatures(self) -> Self {
        Self { asks: true, ..self }
    }

    /// Takes the word of the proxies in these networks, such as `10.0.0.0/8`, for the client's
    /// address. Each must append its own peer to `X-Forwarded-For`.
    pub fn trusted_proxies(
        self,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        let networks =
            Networks::parse(networks).map_err(|why| ConfigError::new(why).at("trusted_proxies"))?;
        Ok(self.trusting(networks))
    }

    /// Says how to find the address at the other end of a request's connection. By default it is the
    /// [`SocketAddr`] in the request's extensions.
    pub fn peer(self, of: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static) -> Self {
        Self { peer: Some(Arc::new(of)), ..self }
    }

    /// This engine in the place of `previous`, for a change of settings. It takes over the nonce store
    /// and what has been spent of rates. A wider time window applies only to signatures made from now
    /// on, since older nonces were not recorded for as long.
    pub fn succeeding(mut self, previous: &Self) -> Self {
        self.verifier = self.verifier.succeeding(&previous.verifier);
        if let Some(spent) = &previous.spent {
            self.policy.iter_mut().for_each(|policy| policy.ledgers = spent.clone());
            (self.spent, self.is_successor) = (Some(spent.clone()), true);
        }
        self
    }

    /// Decides about a request, and logs and counts the result. It needs no runtime of its own.
    ///
    /// If the request passes, `head` has been made to read as it was signed: each covered header is one
    /// line, without look-alikes. Its extensions then hold the [`Verdict`], and the [`VerifiedAgent`]
    /// if there is one.
    pub async fn decide(&self, head: &mut Parts, mut body: impl BodySource) -> Decision {
        let timer = Timer::start();
        head.extensions.remove::<VerifiedAgent>();
        let outer = self.verdict_of_outer(head).cloned();
        let is_reported = outer.is_some();
        let token = self.verifier.crawler_token(&head.headers);
        // Such requests have had no use of `decide_at_once`, and most are still unsigned.
        let may_wait =
            token.is_some() || self.policy.as_ref().is_some_and(Policy::may_wait_for_unsigned);
        let mut verdict =
            match outer.or_else(|| may_wait.then(|| self.verifier.if_unsigned(head))?) {
                Some(verdict) => verdict,
                None => {
                    join_split_cookies(head);
                    let is_empty = body.is_empty();
                    // Both futures are pinned here, or each callee would hold copies of its own.
                    let examination = {
                        let read_ahead = pin!(body.read_ahead());
                        self.verifier.examine(head, read_ahead).await
                    };
                    let read = pin!(body.read(examination.sender()));
                    examination.conclude(is_empty, read).await
                }
            };
        self.find_address(head, &mut verdict, token.is_some());
        let crawlers = match self.verifier.identify_crawlers(head, &verdict, token) {
            Some(identifying) => Some(identifying.await),
            None => None,
        };
        crawlers.into_iter().for_each(|crawlers| verdict.set_crawlers(crawlers));
        let mode = match &self.policy {
            Some(policy) => policy.apply(head, &mut verdict, self.mode).await,
            None => self.mode,
        };
        verdict.set_mode(mode, self.asks);
        if !is_reported {
            report(&verdict, Some(timer));
        }
        if !verdict.passes(mode) {
            let mut refusal = verdict.refusal();
            if needs_call_id(head, &refusal)
                && let Ok(call) = Box::pin(body.read(Sender::Stranger)).await
            {
                answer_call(call, &mut refusal);
            }
            return Decision::Refuse(refusal);
        }
        if let Some(agent) = verdict.agent() {
            head.extensions.insert(agent.clone());
            verdict.align_headers(&mut head.headers);
        }
        head.extensions.insert(verdict.clone());
        Decision::Pass(verdict)
    }

    /// What an engine around this one, with the same verifier, made of a signed request.
    fn verdict_of_outer<'h>(&self, head: &'h Parts) -> Option<&'h Verdict> {
        let outer = head.extensions.get::<Verdict>()?;
        (outer.verifier().is(&self.verifier) && !outer.signatures().is_empty()).then_some(outer)
    }

    fn find_address(&self, head: &Parts, verdict: &mut Verdict, names_crawler: bool) {
        let goes_by_it = self.policy.as_ref().is_some_and(Policy::goes_by_address);
        let is_wanted = goes_by_it
            || names_crawler
            || self.trusted_proxies.is_some()
            || self.peer.is_some()
            || self.policy.as_ref().is_some_and(Policy::may_wait_for_unsigned);
        if !is_wanted {
            return;
        }
        let is_told = self.trusted_proxies.is_some() || self.peer.is_some();
        let outer = head.extensions.get::<Verdict>().filter(|it| it.facts().address().is_some());
        if let Some(outer) = outer.filter(|_| !is_told) {
            return verdict.take_address(outer);
        }
        let peer = head.extensions.get::<Peer>().map(Cow::Borrowed).or_else(|| {
            let (address, trusted) = (self.peer_of(head)?, self.trusted_proxies.clone());
            Some(Cow::Owned(Peer {
                address,
                trusted: trusted.unwrap_or_default(),
                is_asking: false,
            }))
        });
        let found = peer.as_ref().map(|peer| peer.client_and_doubt(&head.headers));
        let (address, is_sure) =
            (found.map(|(address, _)| address), matches!(found, Some((_, None))));
        let is_proxys = peer.is_some_and(|it| {
            address == Some(it.address.to_canonical()) && it.trusted.contains(it.address)
        });
        verdict.set_address(address, is_sure, is_proxys);
        if goes_by_it && !is_sure && !self.has_warned_of_doubt.swap(true, Relaxed) {
            match found {
                Some((address, Some(header))) => tracing::warn!(
                    "the header {header} shows a proxy at {address} that is not in trusted_proxies; if it \
                     is yours, add it there, or rules with addresses will not match and its clients \
                     will share one rate"
                ),
                _ => tracing::warn!(
                    "the client's address is unknown, so rules with addresses will not match and rates \
                     by address count nothing; serve axum with into_make_service_with_connect_info, \
                     or set peer"
                ),
            }
        }
    }

    fn peer_of(&self, head: &Parts) -> Option<IpAddr> {
        match &self.peer {
            Some(of) => of(head),
            None => (self.usual_peer)(head).or_else(|| head.extensions.get().map(SocketAddr::ip)),
        }
    }
}

/// What the layer needs of an [`Engine`].
pub trait EngineExt {
    /// The verifier.
    fn verifier(&self) -> &Verifier;

    /// [`Engine::trusted_proxies`], for networks that have been read.
    #[must_use]
    fn trusting(self, proxies: Networks) -> Self;

    /// Says where the framework keeps the peer, for when the user has not.
    #[must_use]
    fn usual_peer(self, of: fn(&Parts) -> Option<IpAddr>) -> Self;

    /// Whether an engine around this one has verified the request, and so signs the response.
    fn is_nested(&self, head: &Parts) -> bool;

    /// [`Engine::decide`] for most traffic, which is unsigned and need not wait. It leaves the verdict
    /// of a request that passes in `head`, and gives a copy only if the response needs one.
    fn decide_at_once(&self, head: &mut Parts) -> Option<Result<Option<Verdict>, Response<Bytes>>>;
}

impl EngineExt for Engine {
    fn verifier(&self) -> &Verifier {
        &self.verifier
    }

    fn trusting(self, proxies: Networks) -> Self {
        Self { trusted_proxies: Some(proxies), ..self }
    }

    fn usual_peer(self, usual_peer: fn(&Parts) -> Option<IpAddr>) -> Self {
        Self { usual_peer, ..self }
    }

    fn is_nested(&self, head: &Parts) -> bool {
        self.verdict_of_outer(head).is_some()
    }

    #[inline]
    fn decide_at_once(&self, head: &mut Parts) -> Option<Result<Option<Verdict>, Response<Bytes>>> {
        if self.policy.as_ref().is_some_and(Policy::may_wait_for_unsigned)
            || self.verifier.crawler_token(&head.headers).is_some()
        {
            return None;
        }
        let mut verdict = self.verifier.if_unsigned(head)?;
        head.extensions.remove::<VerifiedAgent>();
        self.find_address(head, &mut verdict, false);
        let mode = match &self.policy {
            Some(policy) => policy.apply_at_once(head, &mut verdict, self.mode),
            None => self.mode,
        };
        verdict.set_mode(mode, self.asks);
        report(&verdict, None);
        if !verdict.passes(mode) {
            return Some(Err(verdict.refusal()));
        }
        let copy = (self.asks || verdict.is_notable()).then(|| verdict.clone());
        head.extensions.insert(verdict);
        Some(Ok(copy))
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine")
            .field("verifier", &self.verifier)
            .field("mode", &self.mode)
            .field("policy", &self.policy)
            .finish_non_exhaustive()
    }
}
