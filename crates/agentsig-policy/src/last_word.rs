//! A function of the user's own, which has the last word on a request.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;

use agentsig_core::internal::VerdictExt;
use agentsig_core::internal::{describe, no_answer, within};
use agentsig_core::{BoxError, Failure, Reason, Verdict};
use http::request::Parts;

use crate::rate::Rate;

/// The answer of a [`last_word`](crate::PolicyBuilder::last_word).
#[derive(Clone, Debug)]
#[must_use]
pub struct Ruling(pub(crate) Kind);

#[derive(Clone, Debug)]
pub(crate) enum Kind {
    Pass,
    Refuse(String),
    Count(String, Box<Rate>),
}

impl Ruling {
    /// The request passes.
    pub fn pass() -> Self {
        Self(Kind::Pass)
    }

    /// It is refused as `not_allowed`, in its rule's words. The sentence `why` goes only to the log.
    pub fn refuse(why: impl Into<String>) -> Self {
        Self(Kind::Refuse(why.into()))
    }

    /// It passes if the allowance called `key` has a request left, and is `rate_limited` otherwise.
    /// Only the numbers of `rate` count here. Give two rates of one customer two keys.
    pub fn count(key: impl Into<String>, rate: Rate) -> Self {
        Self(Kind::Count(key.into(), Box::new(rate)))
    }
}

type Answer = Pin<Box<dyn Future<Output = Result<Ruling, BoxError>> + Send>>;

#[derive(Clone)]
pub(crate) struct LastWord(Arc<dyn Fn(Parts, Verdict) -> Answer + Send + Sync>);

impl LastWord {
    pub(crate) fn new<F>(ask: impl Fn(Parts, Verdict) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Ruling, BoxError>> + Send + 'static,
    {
        Self(Arc::new(move |request, verdict| Box::pin(ask(request, verdict))))
    }

    /// The function reads the headers as the application would.
    pub(crate) async fn ask(&self, request: &Parts, verdict: &Verdict) -> Result<Kind, Failure> {
        let mut request = request.clone();
        verdict.align_headers(&mut request.headers);
        let timeout = verdict.verifier().limits().extension_timeout;
        let cause = match within(timeout, self.0(request, verdict.clone())).await {
            Some(Ok(Ruling(kind))) => return Ok(kind),
            Some(Err(error)) => format!("the last word failed: {}", describe(&*error)),
            None => no_answer("the last word", timeout),
        };
        Err(Failure::new(Reason::DecisionUnavailable, cause))
    }
}

impl fmt::Debug for LastWord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LastWord").finish_non_exhaustive()
    }
}
