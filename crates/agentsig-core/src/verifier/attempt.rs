//! One signature on its way through the pipeline.

use std::sync::Arc;

use crate::check::Checks;
use crate::scheme::{Claim, Credential};
use crate::verdict::Rejected;
use crate::{Check, Failure};

/// `Ok` for as long as every check has passed.
pub(super) struct Attempt<T> {
    pub(super) scheme: usize,
    pub(super) passed: Checks,
    pub(super) state: Result<(Box<Claim>, T), Box<Rejected>>,
}

/// A request's signatures. Nearly always there is one, which then takes no allocation.
pub(super) type Each<T> = smallvec::SmallVec<[T; 1]>;

pub(super) type Failed = (Check, Failure);

impl<T> Attempt<T> {
    pub(super) fn claim(&self) -> Option<&Claim> {
        self.state.as_ref().ok().map(|(claim, _)| &**claim)
    }
}

impl Attempt<Credential> {
    pub(super) fn fail(self, failed: Failed) -> Self {
        let state = self.state.and_then(|(claim, key)| Err(reject(failed, Some(claim), Some(key))));
        Self { state, ..self }
    }
}

pub(super) fn reject(
    (check, mut failure): Failed,
    claim: Option<Box<Claim>>,
    credential: Option<Credential>,
) -> Box<Rejected> {
    failure.enforcement = failure.enforcement.or(credential.as_ref().and_then(|it| it.enforcement));
    Box::new(Rejected {
        failure,
        check,
        claim: claim.map(Arc::from),
        key: credential.map(|it| it.key),
    })
}

impl Checks {
    pub(super) fn step<T>(
        &mut self,
        check: Check,
        result: Result<T, Failure>,
    ) -> Result<T, Failed> {
        result.inspect(|_| self.insert(check)).map_err(|failure| (check, failure))
    }
}
