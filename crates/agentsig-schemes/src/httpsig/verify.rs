use agentsig_core::internal::{AgentWindow, CredentialExt};
use agentsig_core::keys::{KeySet, VerifyingKey};
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::{Claim, Context, Credential, Refusal, Scheme};
use agentsig_core::{ConfigError, Failure, Limits, Reason, RequestView, UnixTime};
use agentsig_rfc9421::SIGNATURE_INPUT;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::NAME;
use super::attribute::attribute;
use super::claim::{HttpSig, Owner, PartyQuery, Sent};
use super::party::{Party, PartyExt};
use super::wire::{self, ID_PREFIX};
use crate::profile::Mistake;
use crate::profile::coverage::{self, TARGET};
use crate::profile::keys;
use crate::profile::ownership::{self, Profile};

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

impl<R> HttpSig<R> {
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
