//! The layer's settings.

use std::net::IpAddr;
use std::sync::Arc;

use agentsig_core::{ConfigError, Mode, Verifier};
use agentsig_policy::internal::EngineExt;
use agentsig_policy::{Engine, Policy};
use arc_swap::ArcSwap;
use http::request::Parts;

use super::incoming;
use crate::body::Budget;

/// Verifies each request, and refuses those that its [`Mode`] does not let through.
///
/// A request that passes has a [`Verdict`] in its extensions, and a [`VerifiedAgent`] if it is
/// verified. The response has the `Verdict` too, unless the request passed unsigned and no rule or
/// rate had anything to say. Each header that the signature covers arrives as the one line that was verified, and
/// without look-alikes such as `x_tenant` for `x-tenant`.
///
/// For routes with different needs, use one such layer with a [`policy`](Self::policy), or with a
/// [`RequireAgentLayer`](crate::RequireAgentLayer) on each route. A second `VerifyLayer` inside the
/// first takes over its verdict if both have one verifier. With another verifier it checks the
/// signature again by its own settings, and does not take the request for a replay.
///
/// A request holds none of the inner service's capacity until it has been verified.
///
/// # Bodies
///
/// A request body is buffered if a signature covers it, within the verifier's [`Limits`]:
///
/// | The body | Reason | Status |
/// |---|---|---|
/// | is over `max_body_bytes` | `body_too_large` | 413 |
/// | takes longer than `body_timeout` | `body_unreadable` | 408 |
/// | breaks off | `body_unreadable` | 400 |
/// | finds `max_buffered_bytes` taken, across this layer and its clones | `body_unreadable` | 503 |
///
/// A request that passes all the same still has its whole body. Timeouts need a Tokio runtime.
///
/// Over HTTP/2 any body is read ahead, within those limits, while a key is looked up, so that it does
/// not hold up the other streams. A body that is dropped unread, as after a refusal, is drained in the
/// background up to `max_drain_bytes` and `drain_timeout`, so that the caller can read the response.
///
/// Where a scheme signs responses, the response is buffered too. An event stream, or a response
/// beyond `max_body_bytes`, `response_timeout` or `max_buffered_bytes`, goes out whole and
/// unsigned, with a warning in the log.
///
/// [`Limits`]: agentsig_core::Limits
/// [`Verdict`]: agentsig_core::Verdict
/// [`VerifiedAgent`]: agentsig_core::VerifiedAgent
#[derive(Clone, Debug)]
pub struct VerifyLayer(pub(super) Arc<ArcSwap<InForce>>);

/// One request sees one of these from start to end.
#[derive(Debug)]
pub(super) struct InForce {
    pub(super) engine: Engine,
    pub(super) budget: Budget,
}

impl VerifyLayer {
    /// A layer that lets only verified requests through.
    pub fn new(verifier: Verifier) -> Self {
        Engine::new(verifier).into()
    }

    /// Sets which other requests go through, where no rule says otherwise.
    #[must_use]
    pub fn mode(self, mode: Mode) -> Self {
        self.with(self.engine().mode(mode))
    }

    /// Sets the rules and rates that each verdict is judged by. Handlers, logs and metrics see the
    /// verdict after them. The agents that they allow or list by their exact id become
    /// [named](agentsig_core::VerifierBuilder::name_agents).
    #[must_use]
    pub fn policy(self, policy: Policy) -> Self {
        self.with(self.engine().policy(policy))
    }

    /// Adds `Accept-Signature` to successful responses to unsigned requests, for agents that sign
    /// only for sites that ask.
    #[must_use]
    pub fn ask_for_signatures(self) -> Self {
        self.with(self.engine().ask_for_signatures())
    }

    /// Takes the word of the proxies in these networks, such as `10.0.0.0/8`, for the client's
    /// address. Each must append its own peer to `X-Forwarded-For`.
    pub fn trusted_proxies(
        self,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, ConfigError> {
        Ok(self.with(self.engine().trusted_proxies(networks)?))
    }

    /// Says how to find the address at the other end of a request's connection. By default it is axum's
    /// `ConnectInfo<SocketAddr>`, or else a [`SocketAddr`](std::net::SocketAddr) in the extensions.
    #[must_use]
    pub fn peer(self, of: impl Fn(&Parts) -> Option<IpAddr> + Send + Sync + 'static) -> Self {
        self.with(self.engine().peer(of))
    }

    /// Puts the settings of `new` in force, in this layer, its clones and the
    /// services that they have made. Call it on a clone of the finished layer: each of the methods
    /// above makes a separate one.
    ///
    /// Requests under way finish under the old settings. The nonce store stays, in place of the new
    /// verifier's, and so does what agents have spent of their rates. A wider time window applies
    /// only to signatures made from now on, since older nonces were not recorded for as long. To keep
    /// cached keys too, build the new verifier on the same resolver. A scheme of your own should
    /// implement [`Scheme::window_settings`](agentsig_core::scheme::Scheme::window_settings).
    pub fn replace(&self, new: Self) {
        self.0.rcu(|old| InForce {
            engine: new.engine().succeeding(&old.engine),
            budget: old.budget.clone(),
        });
    }

    fn engine(&self) -> Engine {
        self.0.load().engine.clone()
    }

    fn with(&self, engine: Engine) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(InForce {
            engine,
            budget: self.0.load().budget.clone(),
        })))
    }
}

impl From<Engine> for VerifyLayer {
    fn from(engine: Engine) -> Self {
        let (engine, budget) = (engine.usual_peer(incoming::peer), Budget::default());
        Self(Arc::new(ArcSwap::from_pointee(InForce { engine, budget })))
    }
}
