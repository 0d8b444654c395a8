//! Plain RFC 9421, beside Web Bot Auth and `httpsig-hyper`.

use std::iter::repeat_with;

use agentsig::httpsig::Party;
use agentsig::keys::{Algorithm, KeySet};
use agentsig::{HttpSig, HttpSigSigner, SigningKey, Ucp};
use anyhow::Result;

use crate::agents::Agent;
use crate::layer::{Server, expect};
use crate::peers::{HttpsigPeer, in_httpsig_order};
use crate::site::{self, Site};
use crate::timing::time_each;

/// Fewer than elsewhere, since each takes several times as long.
const P256_BATCH: usize = 32;

/// Two parties behind a layer that knows all six schemes.
pub(crate) struct Parties {
    pub(crate) server: Server,
    pub(crate) ed25519: Agent,
    p256: Agent,
    p256_key: SigningKey,
    peer: HttpsigPeer,
}

impl Parties {
    pub(crate) fn new(site: &Site) -> Result<Self> {
        let p256_key = SigningKey::generate_for(Algorithm::EcdsaP256Sha256)?;
        let party = |name: &str, key: &SigningKey| {
            let signer =
                HttpSigSigner::new(key.clone(), key.verifying_key().thumbprint().unwrap_or(name))?;
            let party =
                Party::pinned(name, KeySet::new([key.verifying_key().clone()])).tags([name]);
            anyhow::Ok((party, Agent::new(format!("httpsig:{name}"), signer.tag(name)?)))
        };
        let (first, ed25519) = party("ed25519", &SigningKey::generate())?;
        let (second, p256) = party("p256", &p256_key)?;
        let resolver = site.resolver()?.build()?;
        let verifier = site::verifier(&resolver)
            .scheme(HttpSig::pinned_only().party(first).party(second))
            .scheme(Ucp::new(resolver.clone()));
        let server = Server::new(verifier.build()?, site.runtime.handle());
        let peer = HttpsigPeer::new(p256_key.verifying_key())?;
        Ok(Self { server, ed25519, p256, p256_key, peer })
    }

    /// Ours and `httpsig-hyper`, on the same requests.
    pub(crate) fn p256_against_peer(&self) -> Result<[f64; 2]> {
        let get = || Ok(expect(&self.p256, in_httpsig_order(self.p256.get(), &self.p256_key)?));
        let batch = repeat_with(get).take(P256_BATCH).collect::<Result<Vec<_>>>()?;
        let peer = time_each(&batch, |(request, _)| self.peer.verify(request));
        Ok([self.server.time(batch), peer])
    }
}
