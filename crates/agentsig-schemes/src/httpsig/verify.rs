use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::internal::{AgentWindow, ClaimExt, CredentialExt};
use agentsig_core::keys::{KeySet, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme, Validity};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};
use agentsig_rfc9421::{SIGNATURE_INPUT, Signature};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::NAME;
use super::attribute::attribute;
use super::index::Index;
use super::party::{Party, PartyExt, PartyTerms};
use super::response::ReceivedRequest;
use super::wire::{self, ID_PREFIX};
use crate::profile::Mistake;
use crate::profile::coverage::{self, TARGET};
use crate::profile::keys;
use crate::profile::ownership::{self, Profile};
use crate::profile::reading::{self, Reading};
use crate::profile::terms::required_time;

/// Verifies plain RFC 9421 signatures by the parties that it is given.
///
/// A signature is looked at only if a party takes its tag and no other scheme owns it, enabled or
/// not. Where several parties could have made it, it is that party's whose key verifies it.
#[must_use]
pub struct HttpSig<R> {
    resolver: R,
    parties: Vec<Party>,
    index: Index,
}

/// The resolver of [`HttpSig::pinned_only`], which finds nothing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct NoResolver;

impl KeyResolver for NoResolver {
    fn serves(&self, _: Source) -> bool {
        false
    }
}

impl HttpSig<NoResolver> {
    /// For parties whose keys are all [pinned](Party::pinned).
    pub fn pinned_only() -> Self {
        Self::new(NoResolver)
    }
}

impl<R> HttpSig<R> {
    /// Asks `resolver` for the keys of [fetched](Party::fetched) parties.
    pub fn new(resolver: R) -> Self {
        Self { resolver, parties: Vec::new(), index: Index::default() }
    }

    /// Accepts this party's signatures.
    pub fn party(mut self, party: Party) -> Self {
        self.index.add(self.parties.len(), &party);
        self.parties.push(party);
        self
    }

    fn claim(
        &self,
        signature: &Signature<'_>,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> Result<(Claim, PartyQuery), Failure> {
        let (params, message) = (signature.params(), reading::message(request, limits));
        let (created, tag) = (required_time(params, "created")?, params.string("tag")?);
        let reading =
            Reading::new(signature, &message, params.base(&message)?, wire::algorithm(params)?)?;

        let key_id = params.string("keyid")?.unwrap_or_default();
        let places = self.index.takers(tag).map(|it| it.candidates(key_id)).unwrap_or_default();
        let candidates = places.iter().map(|&index| (index, &self.parties[index]));
        let responds = candidates.clone().any(|(_, party)| party.responder.is_some());
        let answered =
            responds.then(|| ReceivedRequest::new(request, signature.label()).map(Arc::new));
        let sent = Sent { tag: tag.map(str::to_owned), answered: answered.transpose()? };

        if let [index] = *places {
            let party = &self.parties[index];
            let claim = party.claim(reading, party.terms(params, request)?);
            return Ok((claim, PartyQuery { sent, owner: Owner::Known(index) }));
        }
        let terms: Vec<_> =
            candidates.map(|(index, it)| (index, it.terms(params, request))).collect();
        let validity = self.narrowest(created, params.time("expires")?, &terms);
        let claim = Claim::new(UNSETTLED, key_id, validity, reading.bytes.clone())
            .with_nonce(params.string("nonce")?.map(str::to_owned))
            .provisional();
        Ok((claim, PartyQuery { sent, owner: Owner::OneOf(Box::new(reading), terms) }))
    }

    /// Where a user's scheme wraps this one, a change of settings holds a signature to the window that
    /// the older ones gave its claim. Without knowing whose it is, only the earliest end is safe.
    fn narrowest(
        &self,
        created: UnixTime,
        expires: Option<UnixTime>,
        candidates: &[Candidate],
    ) -> Validity {
        let windows = candidates.iter().map(|(index, _)| self.parties[*index].window);
        let skew = windows.clone().map(|window| window.skew).max().unwrap_or_default();
        let end = windows.map(|window| window.validity(Some(created), expires).end()).min();
        let last = end.unwrap_or(created) - Duration::from_secs(1);
        Validity::around(created, skew, last.since(created)).until(last)
    }

    fn pick(
        &self,
        (index, keys): (usize, &KeySet),
        key_id: &str,
        sent: &Sent,
        now: UnixTime,
    ) -> Result<Credential, Failure> {
        let party = &self.parties[index];
        let found = keys::credential(keys::named(keys, key_id), |entry| {
            let key = entry.in_force(now, party.window.skew)?;
            party.trusts(key)?;
            let details = Details { sent: sent.clone(), party: index, key: key.clone() };
            let credential = Credential::new(key.clone()).with_details(details);
            let Some((responder, answered)) = party.responder.clone().zip(sent.answered.clone())
            else {
                return Ok(credential);
            };
            Ok(credential.with_async_response_signer(move |response| {
                let (responder, answered) = (responder.clone(), answered.clone());
                Box::pin(async move { answered.sign(&responder, response).await })
            }))
        });
        found.unwrap_or_else(|| Err(keys::unknown(format!("{} has no key {key_id:?}", party.id))))
    }
}

/// The id in a claim whose party is not yet known. No party can have this name.
const UNSETTLED: &str = "httpsig:?";

#[derive(Clone)]
struct Sent {
    tag: Option<String>,
    answered: Option<Arc<ReceivedRequest>>,
}

impl fmt::Debug for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sent").field("tag", &self.tag).finish_non_exhaustive()
    }
}

/// Opaque, so that it can change without a break.
pub struct PartyQuery {
    sent: Sent,
    owner: Owner,
}

enum Owner {
    Known(usize),
    OneOf(Box<Reading>, Vec<Candidate>),
}

type Candidate = (usize, Result<PartyTerms, Failure>);

impl fmt::Debug for PartyQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PartyQuery").finish_non_exhaustive()
    }
}

impl<R> fmt::Debug for HttpSig<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parties: Vec<_> = self.parties.iter().map(Party::name).collect();
        f.debug_struct("HttpSig").field("parties", &parties).finish_non_exhaustive()
    }
}

/// What [`VerifiedAgent::details`](agentsig_core::VerifiedAgent::details) gives for `httpsig`.
#[derive(Clone, Debug)]
pub struct Details {
    sent: Sent,
    party: usize,
    key: VerifyingKey,
}

impl Details {
    /// The signature's `tag`, as it was sent.
    pub fn tag(&self) -> Option<&str> {
        self.sent.tag.as_deref()
    }

    /// The key that signed.
    pub fn key(&self) -> &VerifyingKey {
        &self.key
    }
}

impl<R: KeyResolver> Scheme for HttpSig<R> {
    type Lookup = PartyQuery;

    fn name(&self) -> &'static str {
        NAME
    }

    fn headers(&self) -> Vec<HeaderName> {
        ownership::headers(&[])
    }

    /// Other protocols use the header too, and not all keep to its syntax. One that cannot be read is
    /// malformed only if it shows a sign of being for a party.
    fn detect(&self, headers: &HeaderMap) -> bool {
        headers.get_all(&SIGNATURE_INPUT).iter().any(|line| self.index.may_take(line.as_bytes()))
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
    ) -> impl IntoIterator<Item = Result<(Claim, PartyQuery), Failure>> {
        let found = Profile::HttpSig.signatures(request.headers()).map(|mut signatures| {
            signatures.retain(|signature| {
                signature.params().string("tag").is_ok_and(|tag| self.index.takers(tag).is_some())
            });
            signatures
        });
        ownership::read_each(found, move |signature| self.claim(signature, request, limits))
    }

    async fn resolve(
        &self,
        claim: &Claim,
        PartyQuery { sent, owner }: PartyQuery,
        context: Context,
    ) -> Result<Credential, Failure> {
        let (key_id, now) = (claim.key_id(), context.now());
        let (index, keys, settled) = match owner {
            Owner::Known(index) => {
                (index, self.parties[index].source(&self.resolver).keys(key_id).await?, None)
            }
            Owner::OneOf(reading, mut candidates) => {
                let parties: Vec<_> = candidates.iter().map(|it| &self.parties[it.0]).collect();
                let (at, keys) = attribute(&parties, &self.resolver, &reading, now).await?;
                let (index, terms) = candidates.swap_remove(at);
                (index, keys, Some(Box::new(parties[at].claim(*reading, terms?))))
            }
        };
        let pick = |keys: &KeySet| self.pick((index, keys), key_id, &sent, now);
        let found = self.parties[index].source(&self.resolver).pick(&keys, key_id, pick).await?;
        Ok(match settled {
            Some(claim) => found.for_claim(*claim),
            None => found,
        })
    }

    async fn refetch(
        &self,
        claim: &Claim,
        failed: &Credential,
        context: Context,
    ) -> Option<Credential> {
        let Details { sent, party, .. } = failed.details()?;
        let keys = self.parties[*party].source(&self.resolver).newer_keys(claim.key_id()).await?;
        self.pick((*party, &keys), claim.key_id(), sent, context.now()).ok()
    }

    fn window_settings(&self) -> Option<String> {
        let settings = self.parties.iter().map(Party::agent_window);
        Some(format!("{:?}", settings.collect::<Vec<_>>()))
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Some(self.parties.iter().map(Party::agent_window).collect())
    }

    fn names_agent(&self, id: &str) -> bool {
        id.strip_prefix(ID_PREFIX).is_some_and(|name| self.index.named(name).is_some())
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        let mut response = refusal.problem(match refusal.reason() {
            Some(Reason::Malformed) => StatusCode::BAD_REQUEST,
            _ => StatusCode::FORBIDDEN,
        });
        coverage::ask_for_missing(refusal, &TARGET, response.headers_mut());
        response
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        let name = id.strip_prefix(ID_PREFIX).filter(|name| wire::is_name(name))?;
        Some(self.index.named(name).map_or(id, |index| &self.parties[index].id).to_owned())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if self.parties.is_empty() {
            return Err(ConfigError::new(format!("{NAME}: there is no party")));
        }
        for (index, party) in self.parties.iter().enumerate() {
            let name = party.name();
            let mistake = match &party.mistake {
                Some(mistake) => mistake.clone(),
                None if self.index.named(name) != Some(index) => {
                    Mistake::new("httpsig.name", "it is given twice").of(name)
                }
                None if party.pinned_keys().is_none()
                    && !self.resolver.serves(Source::Directory) =>
                {
                    let mistake = "its keys are at a URL, and the resolver fetches none";
                    Mistake::new("httpsig.keys_url", mistake).of(name)
                }
                None => continue,
            };
            return Err(mistake.error(&format!("{NAME}: the party {name:?}")));
        }
        Ok(())
    }
}
