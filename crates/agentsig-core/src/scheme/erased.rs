//! [`Scheme`] behind a vtable, so that one verifier can hold several.

use std::any::Any;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Response};

use super::{Claim, Context, Credential, Refusal, Scheme};
use crate::replay::AgentWindow;
use crate::{BoxFuture, ConfigError, Failure, Limits, Reason, RequestView};

pub(crate) type Lookup = Box<dyn Any + Send>;
/// The claim is boxed because it is large, and passes through every step.
pub(crate) type Parsed = Result<(Box<Claim>, Lookup), Failure>;

pub(crate) trait AnyScheme: Any + Send + Sync {
    fn name(&self) -> &'static str;
    fn headers(&self) -> Vec<HeaderName>;
    fn detect(&self, headers: &HeaderMap) -> bool;
    /// Hands at most `most` signatures to `found`.
    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
        most: usize,
        found: &mut dyn FnMut(Parsed),
    );
    fn resolve<'a>(
        &'a self,
        claim: &'a Claim,
        lookup: Lookup,
        context: Context,
    ) -> BoxFuture<'a, Result<Credential, Failure>>;
    fn refetch<'a>(
        &'a self,
        claim: &'a Claim,
        failed: &'a Credential,
        context: Context,
    ) -> BoxFuture<'a, Option<Credential>>;
    fn confirm(&self, claim: &Claim, credential: &Credential, context: Context);
    fn window_settings(&self) -> Option<String>;
    fn windows(&self) -> Option<Vec<AgentWindow>>;
    fn take_over_from(&self, replaced: &dyn Any);
    fn names_agent(&self, id: &str) -> bool;
    fn invite(&self, headers: &mut HeaderMap);
    fn code(&self, reason: Reason) -> Option<&'static str>;
    fn is_addressed(&self, headers: &HeaderMap) -> bool;
    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes>;
    fn challenge(&self, refusal: &Refusal<'_>, headers: &mut HeaderMap);
    fn demands_signature<'a>(&'a self, request: &'a Parts) -> Option<BoxFuture<'a, bool>>;
    fn canonical_id(&self, id: &str) -> Option<String>;
    fn validate(&self) -> Result<(), ConfigError>;
}

impl<S: Scheme> AnyScheme for S {
    fn name(&self) -> &'static str {
        Scheme::name(self)
    }

    fn headers(&self) -> Vec<HeaderName> {
        Scheme::headers(self)
    }

    fn detect(&self, headers: &HeaderMap) -> bool {
        Scheme::detect(self, headers)
    }

    fn parse(
        &self,
        request: RequestView<'_>,
        limits: &Limits,
        most: usize,
        found: &mut dyn FnMut(Parsed),
    ) {
        for parsed in Scheme::parse(self, request, limits).into_iter().take(most) {
            found(parsed.map(|(claim, lookup)| (Box::new(claim), Box::new(lookup) as Lookup)));
        }
    }

    fn resolve<'a>(
        &'a self,
        claim: &'a Claim,
        lookup: Lookup,
        context: Context,
    ) -> BoxFuture<'a, Result<Credential, Failure>> {
        let lookup = lookup.downcast().expect("a lookup returns to the scheme that made it");
        Box::pin(Scheme::resolve(self, claim, *lookup, context))
    }

    fn refetch<'a>(
        &'a self,
        claim: &'a Claim,
        failed: &'a Credential,
        context: Context,
    ) -> BoxFuture<'a, Option<Credential>> {
        Box::pin(Scheme::refetch(self, claim, failed, context))
    }

    fn confirm(&self, claim: &Claim, credential: &Credential, context: Context) {
        Scheme::confirm(self, claim, credential, context);
    }

    fn window_settings(&self) -> Option<String> {
        Scheme::window_settings(self)
    }

    fn windows(&self) -> Option<Vec<AgentWindow>> {
        Scheme::windows(self)
    }

    fn take_over_from(&self, replaced: &dyn Any) {
        Scheme::take_over_from(self, replaced);
    }

    fn names_agent(&self, id: &str) -> bool {
        Scheme::names_agent(self, id)
    }

    fn invite(&self, headers: &mut HeaderMap) {
        Scheme::invite(self, headers);
    }

    fn code(&self, reason: Reason) -> Option<&'static str> {
        Scheme::code(self, reason)
    }

    fn is_addressed(&self, headers: &HeaderMap) -> bool {
        Scheme::is_addressed(self, headers)
    }

    fn refuse(&self, refusal: &Refusal<'_>) -> Response<Bytes> {
        Scheme::refuse(self, refusal)
    }

    fn challenge(&self, refusal: &Refusal<'_>, headers: &mut HeaderMap) {
        Scheme::challenge(self, refusal, headers);
    }

    fn demands_signature<'a>(&'a self, request: &'a Parts) -> Option<BoxFuture<'a, bool>> {
        Some(Box::pin(Scheme::demands_signature(self, request)?))
    }

    fn canonical_id(&self, id: &str) -> Option<String> {
        Scheme::canonical_id(self, id)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        Scheme::validate(self)
    }
}
