//! The parties that a verifier knows, and the claim that a signature makes about them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use agentsig_core::internal::ClaimExt;
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Validity};
use agentsig_core::{Failure, Limits, RequestView, UnixTime};
use agentsig_rfc9421::Signature;

use super::index::Index;
use super::party::{Party, PartyExt, PartyTerms};
use super::response::ReceivedRequest;
use super::wire;
use crate::profile::reading::{self, Reading};
use crate::profile::terms::required_time;

/// Verifies plain RFC 9421 signatures by the parties that it is given.
///
/// A signature is looked at only if a party takes its tag and no other scheme owns it, enabled or
/// not. Where several parties could have made it, it is that party's whose key verifies it.
#[must_use]
pub struct HttpSig<R> {
    pub(super) resolver: R,
    pub(super) parties: Vec<Party>,
    pub(super) index: Index,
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

    pub(super) fn claim(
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
}

/// The id in a claim whose party is not yet known. No party can have this name.
const UNSETTLED: &str = "httpsig:?";

#[derive(Clone)]
pub(super) struct Sent {
    pub(super) tag: Option<String>,
    pub(super) answered: Option<Arc<ReceivedRequest>>,
}

impl fmt::Debug for Sent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sent").field("tag", &self.tag).finish_non_exhaustive()
    }
}

/// Opaque, so that it can change without a break.
pub struct PartyQuery {
    pub(super) sent: Sent,
    pub(super) owner: Owner,
}

pub(super) enum Owner {
    Known(usize),
    OneOf(Box<Reading>, Vec<Candidate>),
}

pub(super) type Candidate = (usize, Result<PartyTerms, Failure>);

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
