//! What is timed. Each method makes a batch of new requests and gives the microseconds for one.

use std::hint::black_box;
use std::iter::repeat_with;

use agentsig::keys::VerifyingKey;
use agentsig::sign::OutgoingRequest;
use agentsig::{Aip, Signer, SigningKey, Verifier, WebBotAuthSigner};
use anyhow::Result;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use http_body_util::Full;
use sha2::{Digest, Sha256};
use web_bot_auth::message_signatures::GenerateSignature;

use crate::agents::{Agent, body, request};
use crate::httpsig::Parties;
use crate::layer::{Expected, Server, expect, introduce, make_room};
use crate::peers::{BareEd25519, ExpandedKey, HttpsigPeer, Signed};
use crate::peers::{WebBotAuthPeer, WebBotAuthSigning, in_httpsig_order};
use crate::site::{self, Site};
use crate::timing::{micros_each, rate, time_each};

const BATCH: usize = 128;
const LARGE_BATCH: usize = 4;
const THREAD_BATCH: usize = 384;

/// One hot agent for each scheme, behind a layer that knows all four.
pub(crate) struct Cases {
    pub(crate) web_bot_auth: Agent,
    pub(crate) apertoid: Agent,
    pub(crate) sigilum: Agent,
    aip: Agent,
    pub(crate) verifier: Verifier,
    pub(crate) server: Server,
    /// The same, but AIP's responses go out unsigned.
    pub(crate) unsigning_server: Server,
    pub(crate) parties: Parties,
    url: String,
    key: SigningKey,
    peer: WebBotAuthPeer,
    httpsig: HttpsigPeer,
    bare: BareEd25519,
}

impl Cases {
    pub(crate) fn new(site: &Site) -> Result<Self> {
        let (resolver, runtime) = (site.resolver()?.build()?, site.runtime.handle());
        let verifier = site::verifier(&resolver).build()?;
        let unsigning = Aip::new(resolver.clone()).unsigned_responses();
        let (url, key) = site.directory_of(0);
        Ok(Self {
            web_bot_auth: site.web_bot_auth(0),
            apertoid: site.apertoid(0)?,
            sigilum: site.sigilum(0)?,
            aip: site.aip(0)?,
            server: Server::new(verifier.clone(), runtime),
            unsigning_server: Server::new(
                site::verifier_with(&resolver, unsigning).build()?,
                runtime,
            ),
            verifier,
            parties: Parties::new(site)?,
            peer: WebBotAuthPeer::new([key.verifying_key()])?,
            httpsig: HttpsigPeer::new(key.verifying_key())?,
            bare: BareEd25519::new(key.verifying_key())?,
            url,
            key,
        })
    }

    pub(crate) fn hot(&self, agent: &Agent) -> f64 {
        self.server.time(gets(agent, BATCH))
    }

    /// Like [`hot`](Self::hot), with all six schemes on.
    pub(crate) fn hot_among_six(&self, agent: &Agent) -> f64 {
        self.parties.server.time(gets(agent, BATCH))
    }

    /// Ours, `web-bot-auth`, `httpsig-hyper` and ed25519-dalek, on the same requests.
    pub(crate) fn hot_against_peers(&self) -> Result<[f64; 4]> {
        let agent = &self.web_bot_auth;
        let get = || Ok(expect(agent, in_httpsig_order(agent.get(), &self.key)?));
        let batch = repeat_with(get).take(BATCH).collect::<Result<Vec<_>>>()?;
        let signed = signed_parts(&batch)?;
        let peer = time_each(&batch, |(request, _)| self.peer.verify(request));
        let httpsig = time_each(&batch, |(request, _)| self.httpsig.verify(request));
        let bare = time_each(&signed, |signed| self.bare.verify(signed));
        Ok([self.server.time(batch), peer, httpsig, bare])
    }

    pub(crate) fn aip(&self, server: &Server) -> f64 {
        let post = || expect(&self.aip, self.aip.sign(request(body(1 << 10))));
        let batch: Vec<_> = repeat_with(post).take(BATCH).collect();
        server.time(batch)
    }

    /// What the layer adds. Only here is the application's own time large enough to matter.
    pub(crate) fn unsigned(&self) -> f64 {
        let batch = || repeat_with(unsigned).take(BATCH).collect();
        self.server.time(batch()) - self.server.time_application(batch())
    }

    /// Ours, and SHA-256 alone.
    pub(crate) fn large_body(&self) -> [f64; 2] {
        let (agent, bodies) = (&self.web_bot_auth, [(); LARGE_BATCH].map(|()| body(1 << 20)));
        let post = |body: &Bytes| expect(agent, agent.sign(request(body.clone())));
        let batch = bodies.iter().map(post).collect();
        let hash = time_each(&bodies, |body| _ = black_box(Sha256::digest(body)));
        [self.server.time(batch), hash]
    }

    pub(crate) fn sign(&self) -> Result<f64> {
        let signer = WebBotAuthSigner::new(self.key.clone(), &self.url)?;
        Ok(self.time_signing(|request| {
            let (mut head, body) = std::mem::take(request).into_parts();
            let mut outgoing = OutgoingRequest::new(&mut head, Some(&body)).expect("it is https");
            signer.sign(&mut outgoing).now_or_never().expect("it does no I/O").expect("it signs");
            *request = Request::from_parts(head, body);
        }))
    }

    /// `web-bot-auth` with its own Ed25519 signer, and with one that we give it.
    pub(crate) fn peer_sign(&self) -> Result<[f64; 2]> {
        let seed = self.key.to_ed25519_seed()?;
        Ok([self.peer_sign_with(&seed)?, self.peer_sign_with(&ExpandedKey(seed.into()))?])
    }

    /// Our rates on one thread and on two, and then ed25519-dalek's.
    pub(crate) fn scaling(&self) -> Result<[[f64; 2]; 2]> {
        let batches = [(); 3].map(|()| gets(&self.web_bot_auth, THREAD_BATCH));
        let signed = batches.iter().map(|batch| signed_parts(batch)).collect::<Result<_>>()?;
        let ours = rates(batches.into(), |mut batch| {
            make_room(batch.len());
            self.server.serve(batch.drain(..));
            batch
        });
        let bare = rates(signed, |batch| {
            batch.iter().for_each(|signed| self.bare.verify(signed));
            batch
        });
        Ok([ours, bare])
    }

    fn peer_sign_with(&self, key: &impl GenerateSignature) -> Result<f64> {
        let signer = WebBotAuthSigning::new(&self.key, &self.url)?;
        Ok(self.time_signing(|request| signer.sign(request, key)))
    }

    /// Times `sign`, and then verifies what it signed.
    fn time_signing(&self, sign: impl Fn(&mut Request<Bytes>)) -> f64 {
        let mut batch: Vec<_> = repeat_with(|| request(Bytes::new())).take(BATCH).collect();
        let time = micros_each(BATCH, || batch.iter_mut().for_each(sign));
        self.server.serve(batch.into_iter().map(|request| expect(&self.web_bot_auth, request)));
        time
    }
}

/// Agents that take turns, each with its own directory and key, so that no key gets hot.
pub(crate) struct Rotation {
    agents: Vec<Agent>,
    next: usize,
    peer: WebBotAuthPeer,
}

impl Rotation {
    pub(crate) fn new(site: &Site, cases: &Cases, size: usize) -> Result<Self> {
        let agents: Vec<_> = (1..=size).map(|number| site.web_bot_auth(number)).collect();
        site.runtime.block_on(introduce(&cases.verifier, &agents));
        let key = |number| site.directory_of(number).1.verifying_key().clone();
        let keys: Vec<VerifyingKey> = (1..=size).map(key).collect();
        Ok(Self { agents, next: 0, peer: WebBotAuthPeer::new(&keys)? })
    }

    /// Ours and `web-bot-auth`, on the same requests.
    pub(crate) fn against_peer(&mut self, server: &Server) -> [f64; 2] {
        let agents = self.agents.iter().cycle().skip(self.next).take(BATCH);
        let batch: Vec<_> = agents.map(|agent| expect(agent, agent.get())).collect();
        self.next = (self.next + BATCH) % self.agents.len();
        let peer = time_each(&batch, |(request, _)| self.peer.verify(request));
        [server.time(batch), peer]
    }
}

pub(crate) fn unsigned() -> Expected<'static> {
    (request(Bytes::new()).map(Full::new), None)
}

fn gets(agent: &Agent, count: usize) -> Vec<Expected<'_>> {
    repeat_with(|| expect(agent, agent.get())).take(count).collect()
}

fn signed_parts(batch: &[Expected<'_>]) -> Result<Vec<Signed>> {
    batch.iter().map(|(request, _)| Signed::of(request)).collect()
}

/// Runs the first batch alone, and the others side by side.
fn rates<T: Send>(mut batches: Vec<Vec<T>>, work: impl Fn(Vec<T>) -> Vec<T> + Sync) -> [f64; 2] {
    let others = batches.split_off(1);
    [rate(batches, &work), rate(others, &work)]
}
