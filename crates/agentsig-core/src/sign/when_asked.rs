use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::{fmt, mem};

use http::{HeaderMap, StatusCode};

use super::error::SignError;
use super::outgoing::OutgoingRequest;
use super::signer::Signer;
use crate::{Origin, RequestView};

const ORIGINS_PER_GENERATION: usize = 10_000;

/// Signs only for origins that have asked, so that other sites do not learn who the agent is. Its
/// clones share what they have learnt.
///
/// An origin asks with a challenge, which is answered at once, or with an `Accept-Signature` that
/// the signer can meet on any other response. Its requests are signed from then on. A signer that
/// [answers](Signer::answers) no challenges is never asked.
///
/// The 10,000 origins that were used last are remembered, and never more than 20,000. One that has
/// been forgotten has to ask again.
#[derive(Clone)]
pub struct WhenAsked<S> {
    signer: S,
    asked: Arc<Mutex<Recent>>,
}

impl<S: Signer> WhenAsked<S> {
    /// Wraps `signer`. No origin has asked yet.
    pub fn new(signer: S) -> Self {
        Self { signer, asked: Arc::default() }
    }

    fn asked(&self) -> MutexGuard<'_, Recent> {
        self.asked.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<S: Signer> Signer for WhenAsked<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        if request.challenge().is_some() || self.asked().recall(request.view().origin()) {
            self.signer.sign(request).await?;
        }
        Ok(())
    }

    fn wrapped(&self) -> Option<&impl Signer> {
        Some(&self.signer)
    }

    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap) {
        self.signer.observe_response(sent, status, headers);
        // A signer judges only refusals, so it is asked what it would say if this were one.
        let would_answer = |status| self.signer.answers(status, headers);
        if would_answer(status)
            || headers.contains_key("accept-signature")
                && [StatusCode::FORBIDDEN, StatusCode::UNAUTHORIZED].into_iter().any(would_answer)
        {
            self.asked().insert(sent.origin().clone());
        }
    }
}

impl<S: fmt::Debug> fmt::Debug for WhenAsked<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WhenAsked").field(&self.signer).finish()
    }
}

/// A set that forgets what has gone unused for a whole generation.
#[derive(Default)]
struct Recent {
    young: HashSet<Origin>,
    old: HashSet<Origin>,
}

impl Recent {
    fn insert(&mut self, origin: Origin) {
        self.young.insert(origin);
        if self.young.len() == ORIGINS_PER_GENERATION {
            self.old = mem::take(&mut self.young);
        }
    }

    /// Whether `origin` is in the set. Asking counts as a use.
    fn recall(&mut self, origin: &Origin) -> bool {
        self.young.contains(origin) || self.old.take(origin).map(|it| self.insert(it)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_origins_is_bounded_and_spares_one_in_use() {
        let origin = |n: usize| Origin::new(true, &format!("{n}.example"), None);
        let mut recent = Recent::default();
        for n in 0..5 * ORIGINS_PER_GENERATION {
            recent.insert(origin(n));
            assert!(recent.young.len() + recent.old.len() <= 2 * ORIGINS_PER_GENERATION);
            assert!(n % 5000 != 0 || recent.recall(&origin(0)));
        }
        assert!(!recent.recall(&origin(1)));
    }
}
