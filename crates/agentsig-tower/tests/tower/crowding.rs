//! No caller holds up another.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::time::Duration;

use agentsig_core::keys::{KeySet, Secret};
use agentsig_core::resolve::{KeyResolver, ResolveError, Source, Standing};
use agentsig_core::{Limits, Mode, Reason, Verifier};
use agentsig_schemes::aip::{Aip, AipSigner};
use agentsig_schemes::httpsig::{HttpSig, HttpSigSigner, Party};
use agentsig_schemes::web_bot_auth::{AgentPolicy, WebBotAuth, WebBotAuthSigner};
use agentsig_tower::VerifyLayer;
use axum::Router;
use bytes::Bytes;
use futures_util::FutureExt;
use http::{Response, Version};
use http_body_util::Full;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::time::{Instant, sleep, timeout};
use tower::{ServiceBuilder, ServiceExt};

use crate::support::*;

/// Only a test that has failed waits this long.
const NEVER: Duration = Duration::from_secs(60);

/// Knows [`BOT`] and [`PARTNER`]. Other key hosts fail after five seconds, or `hang.example` never.
#[derive(Clone, Default)]
struct Slow(Counter);

impl KeyResolver for Slow {
    fn serves(&self, _: Source) -> bool {
        true
    }

    async fn directory(&self, url: &str, id: &str, at: Standing) -> Result<KeySet, ResolveError> {
        if url.contains("hang.") {
            self.0.add();
            return pending().await;
        } else if url.contains("slow") {
            sleep(Duration::from_secs(5)).await;
            return Err(ResolveError::new("timed out"));
        }
        Keys.directory(url, id, at).await
    }

    async fn secret(&self, id: &str, at: Standing) -> Result<Option<Secret>, ResolveError> {
        if id == "partner" { Keys.secret(id, at).await } else { Ok(None) }
    }
}

fn slow_layer(keys: Slow, change: impl FnOnce(&mut Limits)) -> VerifyLayer {
    let mut limits = Limits::default();
    change(&mut limits);
    let verifier =
        Verifier::builder(SHOP).scheme(WebBotAuth::new(keys.clone())).scheme(Aip::new(keys));
    VerifyLayer::new(verifier.name_agents([BOT]).limits(limits).build().unwrap())
}

fn agent(url: &str) -> WebBotAuthSigner {
    WebBotAuthSigner::new(key(), url).unwrap()
}

fn keyless(id: &str) -> AipSigner {
    AipSigner::new(Secret::generate(), id).unwrap()
}

#[tokio::test(start_paused = true)]
async fn the_lookups_of_one_request_wait_together() {
    let mut request = get("/");
    for n in 0..4 {
        sign_by_hand(
            &mut request,
            &format!("s{n}"),
            &format!("https://slow{n}.example"),
            &key(),
            &[],
            0,
        );
    }
    let started = Instant::now();
    let response = echo(&slow_layer(Slow::default(), |_| {}), request).await;
    assert_eq!(outcome(&response), (503, Some(Reason::KeyUnavailable)));
    assert_eq!(started.elapsed(), Duration::from_secs(5));
}

#[tokio::test]
async fn an_upload_that_waits_for_a_key_holds_up_no_other_stream_of_its_connection() {
    // The larger one is over what may be read ahead, so its lookup is given up.
    for (mebibytes, is_given_up) in [(1, false), (8, true)] {
        let keys = Slow::default();
        let app = Router::new().fallback(whoami).layer(slow_layer(keys.clone(), |_| {}));
        let io = TokioIo::new(tokio::net::TcpStream::connect(serve(|_| app).await).await.unwrap());
        let handshake = hyper::client::conn::http2::handshake(TokioExecutor::new(), io);
        let (mut sender, connection) = handshake.await.unwrap();
        tokio::spawn(connection);

        let upload = post(Full::<Bytes>::from(vec![0; mebibytes << 20]));
        let stuck = tokio::spawn(
            sender.send_request(sign(agent("https://hang.example"), upload, None).await),
        );
        while keys.0.get() == 0 {
            sleep(Duration::from_millis(5)).await;
        }
        // Time for the upload to use up the connection's window, if it is going to.
        sleep(Duration::from_millis(300)).await;
        let honest = sign(bot(), post("hi".into()), Some(b"hi")).await;
        let response = timeout(NEVER / 6, sender.send_request(honest)).await.unwrap().unwrap();
        assert_eq!((response.version(), text(response).await.as_str()), (Version::HTTP_2, BOT));
        if is_given_up {
            assert_eq!(timeout(NEVER, stuck).await.unwrap().unwrap().unwrap().status(), 503);
        } else {
            assert!(!stuck.is_finished());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn requests_whose_bodies_never_come_take_none_of_the_inner_services_capacity() {
    let service = ServiceBuilder::new()
        .layer(layer(Mode::Require))
        .concurrency_limit(4)
        .service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new()))));
    let send = async |signer, wait| {
        let request = sign(signer, post(script([Step::Wait(wait), data("a")])), Some(b"a")).await;
        service.clone().oneshot(request).await.unwrap().status()
    };
    let mut stalled: Vec<_> = (0..4).map(|_| Box::pin(send(keyless("partner"), NEVER))).collect();
    assert!(stalled.iter_mut().all(|request| request.now_or_never().is_none()));
    assert_eq!(
        timeout(Duration::from_secs(1), send(partner(), Duration::ZERO)).await.unwrap(),
        200
    );
}

/// Starts 20 uploads that stall after 100 bytes, where there is room for 8 such bodies.
async fn crowded<S: agentsig_core::sign::Signer>(signer: impl Fn() -> S) -> VerifyLayer {
    let layer =
        slow_layer(Slow::default(), |it| (it.max_body_bytes, it.max_buffered_bytes) = (100, 800));
    for _ in 0..20 {
        let body = script([Step::Data(vec![0; 100].into()), Step::Wait(NEVER)]);
        let (request, layer) = (sign(signer(), post(body), Some(b"")).await, layer.clone());
        tokio::spawn(async move { echo(&layer, request).await.status() });
        sleep(Duration::from_millis(200)).await;
    }
    layer
}

async fn upload(layer: &VerifyLayer, signer: impl agentsig_core::sign::Signer) -> u16 {
    let request = sign(signer, post(Full::<Bytes>::from(vec![0; 100])), Some(&[0; 100])).await;
    echo(layer, request).await.status().as_u16()
}

#[tokio::test(start_paused = true)]
async fn strangers_bodies_leave_a_reserve_for_named_agents() {
    for layer in
        [crowded(|| agent("https://other.example")).await, crowded(|| keyless("nobody")).await]
    {
        let started = Instant::now();
        assert_eq!(upload(&layer, agent("https://another.example")).await, 503);
        assert_eq!([upload(&layer, bot()).await, upload(&layer, partner()).await], [200; 2]);
        assert_eq!(started.elapsed(), Duration::ZERO);
    }
}

#[tokio::test(start_paused = true)]
async fn those_who_only_claim_a_name_give_way_to_the_named_agent() {
    let layer = crowded(|| keyless("partner")).await;
    assert_eq!(upload(&layer, partner()).await, 200);
    let layer = crowded(|| keyless("partner")).await;
    assert_eq!(upload(&layer, bot()).await, 200);
}

#[tokio::test(start_paused = true)]
async fn so_do_stalled_copies_of_a_named_agents_signature() {
    assert_eq!(upload(&crowded(bot).await, bot()).await, 200);
    assert_eq!(upload(&crowded(bot).await, partner()).await, 200);
}

/// Has every key, after three seconds.
#[derive(Clone)]
struct Late;

impl KeyResolver for Late {
    fn serves(&self, _: Source) -> bool {
        true
    }

    async fn directory(&self, url: &str, id: &str, at: Standing) -> Result<KeySet, ResolveError> {
        sleep(Duration::from_secs(3)).await;
        Keys.directory(url, id, at).await
    }
}

#[tokio::test(start_paused = true)]
async fn the_lookup_of_an_agent_that_a_scheme_names_is_not_given_up() {
    let mut limits = Limits::default();
    limits.max_body_bytes = 8;
    let verifier = Verifier::builder(SHOP)
        .limits(limits)
        .scheme(WebBotAuth::new(Late).agent(BOT, AgentPolicy::new()))
        .scheme(HttpSig::new(Late).party(Party::fetched("acme", "https://acme.example/keys")));
    let layer = VerifyLayer::new(verifier.build().unwrap());
    let upload = || {
        let mut request = post(Full::new(Bytes::from("more than is read ahead")));
        *request.version_mut() = Version::HTTP_2;
        request
    };
    let party = HttpSigSigner::new(key(), key().verifying_key().thumbprint().unwrap()).unwrap();
    let cases = [
        (sign(bot(), upload(), None).await, None),
        (sign(party, upload(), Some(b"more")).await, Some(Reason::BodyTooLarge)),
        (sign(agent("https://other.example"), upload(), None).await, Some(Reason::KeyUnavailable)),
    ];
    for (request, reason) in cases {
        assert_eq!(outcome(&echo(&layer, request).await).1, reason);
    }
}
