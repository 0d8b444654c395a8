//! Forward auth: a gateway asks about each request with a *check*, and forwards or refuses it itself.
//!
//! The original request is rebuilt from the check and goes through the same layer as the proxy's.

mod answer;
mod check;
mod convention;
mod guard;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::{Mutex, Once};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use agentsig::tower::Verify;
use agentsig::{Reason, Verdict, VerifyLayer};
use agentsig_config::internal::{
    ForwardAuthSettings, Gateway, Networks, Peer, Settings, UnseenBody, VerdictExt, VerifierExt,
};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use http_body::Body as HttpBody;
use http_body_util::BodyExt;
use tower::{Layer, Service, ServiceExt};

use self::check::{Shown, Unclear};
use crate::access_log::{AccessLog, Detail, Entry};
use crate::identity;
use crate::listener::RequestBody;
use crate::proxy::headers::unforwardable;
use crate::reply::{Body, failure};

/// A wrong configuration fails every check, and one warning for each would drown the rest.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Answers a gateway's checks.
pub struct ForwardAuth {
    service: Verify<Admit>,
    gateway: Gateway,
    trusted_proxies: Networks,
    log: AccessLog,
    last_warning: Mutex<Option<Instant>>,
    unsigned_responses: Once,
}

impl ForwardAuth {
    /// One for these settings, made anew on each reload.
    pub fn new(settings: &ForwardAuthSettings, layer: &VerifyLayer, log: AccessLog) -> Self {
        Self {
            service: layer.layer(Admit),
            gateway: settings.gateway,
            trusted_proxies: settings.trusted_proxies.clone(),
            log,
            last_warning: Mutex::new(None),
            unsigned_responses: Once::new(),
        }
    }

    /// What the settings ask for, and this gateway cannot do.
    pub(crate) fn warnings(&self, settings: &Settings) -> Vec<String> {
        let (name, mut warnings) = (convention::names(self.gateway).0, Vec::new());
        if settings.asks_for_signatures() && self.gateway == Gateway::Traefik {
            warnings.push(format!(
                "ask_for_signatures has no effect behind {name}, which cannot add a check's \
                 headers to the response; use [proxy]"
            ));
        }
        // With a proxy beside it, the gateway presumably sends such routes there.
        let hides_bodies = matches!(self.gateway, Gateway::Nginx | Gateway::Caddy);
        if hides_bodies && settings.servers.proxy.is_none() {
            warnings.extend(settings.requiring_bodies().iter().map(|setting| {
                format!(
                    "{name} never shows a body to forward auth, so every request that has one is \
                     refused ({setting}); have {name} send those routes to [proxy]"
                )
            }));
        }
        for (refusal, place) in settings.policy.refusals() {
            let body = refusal.body(&settings.folder).ok().flatten().unwrap_or_default();
            let lost = answer::unrelayed(self.gateway, refusal, &body);
            if !lost.is_empty() {
                let warning = anyhow::anyhow!("{name} cannot relay {}", lost.join(", nor "));
                warnings.push(settings.locate(warning.context(place)).to_string());
            }
        }
        warnings
    }

    /// Answers one check. The log gets the original request, and the status that its caller will see.
    pub async fn answer(&self, check: Request<RequestBody>, peer: SocketAddr) -> Response<Body> {
        let (mut head, body) = check.into_parts();
        let understood = self.understand(&mut head, !body.is_end_stream(), peer);
        let mut entry = Entry::new(&head, peer, &self.trusted_proxies);
        entry.examined = understood.is_ok();
        let decision = match understood {
            Ok(()) => self.decide(Request::from_parts(head, body)).await,
            Err(refusal) => Err(refusal),
        };
        match decision {
            Ok(pass) => {
                self.log.record(entry, &pass);
                pass
            }
            Err(refusal) => {
                self.log.record(entry, &refusal);
                answer::refuse(self.gateway, *refusal).await
            }
        }
    }

    fn understand(&self, head: &mut Parts, has_body: bool, peer: SocketAddr) -> Decision<()> {
        if !self.trusted_proxies.contains(peer.ip()) {
            let cause = format!("{} is not among [forward_auth] trusted_proxies", peer.ip());
            self.warn(&cause);
            return Err(failure(StatusCode::FORBIDDEN, cause).into());
        }
        let shown = check::rebuild(self.gateway, head, has_body).map_err(|it| self.unclear(it))?;
        let trusted = self.trusted_proxies.clone();
        head.extensions.insert(Peer { address: peer.ip(), trusted, is_asking: true });
        if shown != Shown::Whole {
            head.extensions.insert(UnseenBody);
        }
        unforwardable(head).map_or(Ok(()), |(status, cause)| Err(failure(status, cause).into()))
    }

    async fn decide(&self, request: Request<RequestBody>) -> Decision<Response<Body>> {
        let suspects = guard::suspects(request.headers());
        let is_unseen = request.extensions().get::<UnseenBody>().is_some();
        let Ok(mut response) = self.service.clone().oneshot(request).await;
        let Some(Admitted(verdict)) = response.extensions_mut().remove() else {
            if is_unseen && response.extensions().get().is_some_and(failed_for_its_body) {
                // No other signature would pass, so none is asked for.
                response.headers_mut().remove(answer::ACCEPT_SIGNATURE);
                response.extensions_mut().insert(self.unseen_body());
            }
            return Err(response.map(BodyExt::boxed_unsync).into());
        };
        if verdict.signs_response() {
            self.unsigned_responses.call_once(|| {
                tracing::warn!(
                    "forward auth never sees a response and cannot sign it; set unsigned_responses \
                     under [aip] and tell the agents, or use [proxy]"
                );
            });
        }
        // The layer's own response is not used: it may bear a signature over an empty body.
        let fields = identity::fields(&verdict);
        let overwritten = &fields[..identity::OF_SIGNATURES];
        // Caddy copies only the headers that it is told to, and puts a placeholder for an absent one.
        let sends_all = verdict.verifier().knows_crawlers() || self.gateway == Gateway::Caddy;
        let sent = if sends_all { &fields } else { overwritten };
        let inspect = |headers| guard::inspect(self.gateway, headers, &verdict, overwritten);
        let mut decision = match suspects.map_or(Ok(()), inspect) {
            Ok(()) => Ok(answer::pass(sent, response.headers())),
            Err(unclear) => Err(self.unclear(unclear)),
        };
        let extensions = match &mut decision {
            Ok(pass) => pass.extensions_mut(),
            Err(refusal) => refusal.extensions_mut(),
        };
        if is_unseen && failed_for_its_body(&verdict) {
            extensions.insert(self.unseen_body());
        }
        extensions.insert(verdict);
        decision
    }

    fn unseen_body(&self) -> Detail {
        let (name, _) = convention::names(self.gateway);
        Detail(format!(
            "{name} did not show the body, so no signature over it can be checked; have {name} \
             send this route to [proxy]"
        ))
    }

    fn unclear(&self, unclear: Unclear) -> Box<Response<Body>> {
        if let Unclear::Setup(cause) = &unclear {
            self.warn(cause);
        }
        let (Unclear::Setup(cause) | Unclear::Request(cause)) = unclear;
        failure(StatusCode::BAD_REQUEST, cause).into()
    }

    fn warn(&self, cause: &str) {
        if let Ok(mut last) = self.last_warning.try_lock()
            && last.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL)
        {
            *last = Some(Instant::now());
            tracing::warn!("a check was refused: {cause}");
        }
    }
}

/// Whether a signature that covers the body has failed only because that could not be checked.
fn failed_for_its_body(verdict: &Verdict) -> bool {
    let Some(failure) = verdict.failure() else { return false };
    let mut claims = verdict.signatures().iter().filter_map(|signature| signature.claim());
    match failure.reason() {
        Reason::BodyUnreadable => true,
        Reason::InsufficientCoverage => {
            failure.detail().contains("body")
                && claims.any(|claim| claim.covered().any(|it| it.starts_with("content-digest")))
        }
        _ => false,
    }
}

/// The error is the response that refuses.
type Decision<T> = Result<T, Box<Response<Body>>>;

/// Stands where the application would. Only a request that reaches it passes, whatever any status says.
#[derive(Clone)]
struct Admit;

/// In a response's extensions: the request reached [`Admit`] with this verdict.
#[derive(Clone)]
struct Admitted(Verdict);

impl<B: HttpBody + Send + 'static> Service<Request<B>> for Admit {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = Pin<Box<dyn Future<Output = Result<Response<Body>, Infallible>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut head, body) = request.into_parts();
        let mut response = Response::default();
        if let Some(verdict) = head.extensions.remove() {
            response.extensions_mut().insert(Admitted(verdict));
        }
        Box::pin(async move {
            // A gateway that is cut off while it sends the body takes that for our failure.
            let mut body = pin!(body);
            while body.frame().await.is_some_and(|frame| frame.is_ok()) {}
            Ok(response)
        })
    }
}
