//! Targets that go through a scheme.

use std::sync::{LazyLock, Mutex};

use agentsig_core::keys::KeySet;
use agentsig_core::resolve::{KeyResolver, ResolveError, Standing, TxtRecords};
use agentsig_core::scheme::Claim;
use agentsig_core::{Mode, Reason, Verdict, Verifier, text};
use agentsig_schemes::aip::Aip;
use agentsig_schemes::apertoid::ApertoId;
use agentsig_schemes::httpsig::{HttpSig, Party};
use agentsig_schemes::sigilum::{Identity, Sigilum};
use agentsig_schemes::ucp::Ucp;
use agentsig_schemes::web_bot_auth::{Form, WebBotAuth, WebBotAuthSigner};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use bytes::Bytes;
use futures_util::FutureExt;
use http::Request;
use sha2::{Digest, Sha256, Sha512};

use crate::profiles;
use crate::world::{self, ALICE, Generous, NOW, Nonces};

static NONCES: LazyLock<Nonces> = LazyLock::new(Nonces::default);
pub(crate) static VERIFIER: LazyLock<Verifier> = LazyLock::new(|| verifier(NONCES.clone()));
static STRICT: LazyLock<Verifier> = LazyLock::new(|| {
    let verifier = Verifier::builder("https://api.example.com").nonce_store(NONCES.clone());
    verifier.scheme(WebBotAuth::new(Generous).strict()).clock(NOW).build().unwrap()
});

/// It has a `kid`, since a lone key without one would answer for the network's signatures too.
fn secret() -> KeySet {
    let secret = URL_SAFE_NO_PAD.encode(world::SECRET);
    KeySet::from_bytes(format!(r#"{{"kty":"oct","kid":"hook","k":"{secret}"}}"#)).unwrap()
}

fn verifier(nonces: Nonces) -> Verifier {
    let alice = || KeySet::new([ALICE.verifying_key().clone()]);
    let httpsig = HttpSig::new(Generous)
        .party(Party::pinned("acme", alice()))
        .party(Party::fetched("network", "https://network.example/keys").tags(["payment"]))
        .party(Party::pinned("bank", secret()).tags(["webhook", "payment"]));
    Verifier::builder("https://api.example.com")
        .origin("https://*.example.com:8443")
        .host_alias("app:8080", "https://api.example.com")
        .scheme(WebBotAuth::new(Generous))
        .scheme(ApertoId::new(Generous))
        .scheme(Sigilum::new(Generous))
        .scheme(Aip::new(Generous))
        .scheme(Ucp::new(Generous))
        .scheme(httpsig)
        .nonce_store(nonces)
        .clock(NOW)
        .build()
        .unwrap()
}

/// Nothing is verified but what Alice signed, nothing is verified twice, and a failure's text is
/// safe to print.
pub(crate) fn pipeline(input: &[u8]) {
    let Some(request) = world::request(input) else { return };
    check(&VERIFIER, &request, input);
}

/// The same, and `strict` takes only the form of the current draft.
pub(crate) fn web_bot_auth(input: &[u8]) {
    let Some(request) = world::request(input) else { return };
    check(&VERIFIER, &request, input);
    for agent in check(&STRICT, &request, input).agents() {
        assert!(agent.covered().any(|it| it.starts_with("signature-agent;key=")), "{agent:?}");
    }
}

pub(crate) fn web_bot_auth_seeds() -> Vec<Vec<u8>> {
    let signer = WebBotAuthSigner::new(ALICE.clone(), "https://bot.example").unwrap();
    let mut seeds = world::requests(&["web-bot-auth"]);
    seeds.push(profiles::signed(&signer.form(Form::Url), profiles::POST));
    seeds
}

pub(crate) fn all_seeds() -> Vec<Vec<u8>> {
    [world::requests(&world::SCHEMES), profiles::httpsig_seeds(), profiles::ucp_seeds()].concat()
}

fn check(verifier: &Verifier, request: &Request<Bytes>, input: &[u8]) -> Verdict {
    NONCES.0.lock().unwrap().clear();
    let verdict = verifier.verify(request).now_or_never().unwrap();
    for signature in verdict.signatures() {
        match signature.failure() {
            Some(failure) => assert_eq!(text::printable(failure.detail()), failure.detail()),
            None => assert_signed(signature.claim().unwrap(), request.body(), input),
        }
        if let Some(agent) = signature.agent() {
            let base = signature.claim().unwrap().base().unwrap();
            profiles::assert_terms(agent, base, request.headers());
        }
    }
    assert_eq!(verdict.passes(Mode::Require), verdict.agent().is_some());
    assert!(verdict.refusal().status().as_u16() >= 400);
    if verdict.agent().is_some() {
        let again = verifier.verify(request).now_or_never().unwrap();
        assert!(
            again.signatures().iter().filter_map(|it| it.agent()).all(|it| !it.replay_ruled_out())
        );
    }
    verdict
}

/// Both algorithms are deterministic, so the input must hold the very signature that Alice makes
/// for this base. A covered body must have its hash in the base.
fn assert_signed(claim: &Claim, body: &[u8], input: &[u8]) {
    let holds = |text: &str, bytes: &[u8]| {
        // The last digit has spare bits, which sfv ignores.
        let digits = URL_SAFE_NO_PAD.encode(bytes);
        text.replace('+', "-").replace('/', "_").contains(&digits[..digits.len() - 1])
    };
    let (base, input) = (claim.base().unwrap(), String::from_utf8_lossy(input));
    let tag = world::secret().sign(base.as_bytes());
    assert!(
        holds(&input, &ALICE.sign_local(base.as_bytes()).unwrap()) || holds(&input, &tag),
        "{base}"
    );
    if claim.covers_body() && !body.is_empty() {
        let (short, long) = (Sha256::digest(body), Sha512::digest(body));
        assert!(
            base.contains(&hex::encode(short)) || holds(base, &short) || holds(base, &long),
            "{base}"
        );
    }
}

/// Lines of `name record`.
struct Records;
static RECORDS: Mutex<String> = Mutex::new(String::new());

impl KeyResolver for Records {
    fn serves(&self, _: agentsig_core::resolve::Source) -> bool {
        true
    }

    async fn txt(&self, name: &str, _: Standing) -> Result<TxtRecords, ResolveError> {
        let records = RECORDS.lock().unwrap();
        Ok(TxtRecords::new(
            records.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix(' ')),
        ))
    }
}

/// A revocation always wins, and an expired record never passes.
pub(crate) fn apertoid_records(input: &[u8]) {
    static SCHEME: LazyLock<ApertoId<Records>> = LazyLock::new(|| ApertoId::new(Records));
    let lookup = |records: String| {
        *RECORDS.lock().unwrap() = records;
        SCHEME.lookup("bot@example.com", NOW).now_or_never().unwrap()
    };
    let records = String::from_utf8_lossy(input);
    if let Ok(details) = lookup(records.to_string()) {
        assert!(
            details.url().is_ascii() && details.key_expires().is_none_or(|expires| expires >= NOW)
        );
        let revoked =
            lookup(format!("{records}\nbot._apertoid.example.com v=APERTOID1; status=revoked"));
        assert_eq!(revoked.unwrap_err().reason(), Reason::KeyRevoked);
    }
}

pub(crate) fn record_seeds() -> Vec<Vec<u8>> {
    let zone = world::zone().previous_key(&ALICE).now_or_never().unwrap().unwrap();
    let plain: String = zone.records().map(|(name, text)| format!("{name} {text}\n")).collect();
    let include = "bot._apertoid.example.com V=APERTOID1 ;include=a.b.;exp=1900000000\na.b ";
    crate::seeds(&[
        &plain,
        &plain.replace("bot._apertoid.example.com ", include),
        &plain.replace("type=ai", "status=x"),
    ])
}

/// The input as a certificate, which the header's base64 would hide from the fuzzer, and as an
/// identity file, which must be saved as it was loaded.
pub(crate) fn sigilum_certificate(input: &[u8]) {
    static SEED: LazyLock<String> =
        LazyLock::new(|| String::from_utf8(world::requests(&["sigilum"]).remove(0)).unwrap());
    let header = format!("sigilum-agent-cert: {}\r\nunused:", URL_SAFE_NO_PAD.encode(input));
    pipeline(SEED.replace("sigilum-agent-cert:", &header).as_bytes());
    if let Ok(identity) = Identity::from_json(&String::from_utf8_lossy(input)) {
        let again = Identity::from_json(&identity.to_json().unwrap()).unwrap();
        assert_eq!((again.id(), again.public_key()), (identity.id(), identity.public_key()));
    }
}

pub(crate) fn certificate_seeds() -> Vec<Vec<u8>> {
    let requests =
        world::requests(&["sigilum"]).into_iter().filter_map(|seed| world::request(&seed));
    let headers =
        requests.filter_map(|request| request.headers().get("sigilum-agent-cert").cloned());
    let certificates = headers.filter_map(|header| text::decode_base64(header.to_str().ok()?));
    let identity =
        Identity::certify("alice", ALICE.clone(), NOW, Some(NOW)).now_or_never().unwrap();
    certificates
        .filter(|json| !json.is_empty())
        .chain([identity.unwrap().to_json().unwrap().into()])
        .collect()
}

#[test]
fn seeds_of_every_scheme_verify_so_that_mutations_start_from_the_deepest_path() {
    let mut seeds = world::SCHEMES.map(|it| (it, world::requests(&[it]).remove(0))).to_vec();
    seeds.extend(profiles::httpsig_seeds().into_iter().map(|seed| ("httpsig", seed)));
    seeds.extend(profiles::ucp_seeds().into_iter().take(2).map(|seed| ("ucp", seed)));
    for (scheme, seed) in seeds {
        let request = world::request(&seed).unwrap();
        let verifier = verifier(Nonces::default());
        let verdict = verifier.verify(&request).now_or_never().unwrap();
        assert_eq!(verdict.agent().map(|it| it.scheme()), Some(scheme), "{verdict:?}");
    }
    let strict = Verifier::builder("https://api.example.com").clock(NOW);
    let strict = strict.scheme(WebBotAuth::new(Generous).strict()).build().unwrap();
    let request = world::request(&web_bot_auth_seeds().pop().unwrap()).unwrap();
    assert!(strict.verify(&request).now_or_never().unwrap().agent().is_some());
}
