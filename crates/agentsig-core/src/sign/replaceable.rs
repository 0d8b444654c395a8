use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};

use super::error::SignError;
use super::outgoing::OutgoingRequest;
use super::signer::{Scope, Signer};
use crate::{ConfigError, RequestView};

/// A signer that can be replaced while clients use it, as when a key is rotated. Its clones share
/// one signer: give one to the client, and keep another to call [`replace`](Self::replace).
///
/// A request that has been signed already keeps its signer, which also verifies the response.
pub struct Replaceable<S>(Arc<RwLock<Arc<S>>>);

/// In a request's extensions: the signer that `by` held when the request was signed.
struct SignedWith<S> {
    by: Replaceable<S>,
    signer: Arc<S>,
}

impl<S: Signer> Replaceable<S> {
    /// Starts with `signer`.
    pub fn new(signer: S) -> Self {
        Self(Arc::new(RwLock::new(Arc::new(signer))))
    }

    /// Signs with `signer` from now on, in every clone.
    ///
    /// It is an error, and changes nothing, if `signer` differs from the present one in its
    /// [`scope`](Signer::scope) or in [whether it verifies responses](Signer::verifies_responses),
    /// since clients have acted on both. A signer with another key differs in neither.
    pub fn replace(&self, signer: S) -> Result<(), ConfigError> {
        if (signer.scope(), signer.verifies_responses())
            != (self.scope(), self.verifies_responses())
        {
            return Err(ConfigError::new(
                "the new signer treats redirects or responses differently; build a new client for it",
            ));
        }
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(signer);
        Ok(())
    }

    fn current(&self) -> Arc<S> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn signer_of(&self, sent: RequestView<'_>) -> Arc<S> {
        match sent.extensions().get::<Arc<SignedWith<S>>>() {
            Some(signed) if Arc::ptr_eq(&signed.by.0, &self.0) => signed.signer.clone(),
            _ => self.current(),
        }
    }
}

impl<S: Signer> Signer for Replaceable<S> {
    async fn sign(&self, request: &mut OutgoingRequest<'_>) -> Result<(), SignError> {
        let signer = self.current();
        signer.sign(request).await?;
        request.extensions_mut().insert(Arc::new(SignedWith { by: self.clone(), signer }));
        Ok(())
    }

    fn needs_body(&self) -> bool {
        self.current().needs_body()
    }

    fn scope(&self) -> Scope {
        self.current().scope()
    }

    fn answers(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.current().answers(status, headers)
    }

    // The present signer decides, since it would sign the answer.
    fn answers_refusal(
        &self,
        sent: RequestView<'_>,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> bool {
        self.current().answers_refusal(sent, status, headers)
    }

    fn observe_response(&self, sent: RequestView<'_>, status: StatusCode, headers: &HeaderMap) {
        self.current().observe_response(sent, status, headers);
    }

    fn verifies_responses(&self) -> bool {
        self.current().verifies_responses()
    }

    fn must_verify(&self, status: StatusCode, headers: &HeaderMap) -> Result<bool, SignError> {
        self.current().must_verify(status, headers)
    }

    async fn verify_response(
        &self,
        request: RequestView<'_>,
        response: &Response<Bytes>,
    ) -> Result<(), SignError> {
        self.signer_of(request).verify_response(request, response).await
    }
}

impl<S> Clone for Replaceable<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S> fmt::Debug for Replaceable<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replaceable").finish_non_exhaustive()
    }
}
