use std::time::Duration;

use agentsig::keys::Secret;
use agentsig::resolve::Secrets;
use agentsig::tower::{GrpcChannel, Sign};
use agentsig::{Aip, AipSigner, Signer};
use futures_util::Stream;
use tokio::sync::mpsc;
use tonic::Code;
use tonic::body::Body;

use super::*;

type Client = GreeterClient<Sign<GrpcChannel<Channel, Body>>>;

fn key() -> SigningKey {
    SigningKey::from_ed25519_seed(&[7; 32])
}

fn bot() -> WebBotAuthSigner {
    WebBotAuthSigner::without_url(key()).unwrap()
}

fn scheme() -> WebBotAuth<Resolver> {
    WebBotAuth::new(Resolver::new().unwrap())
        .pinned_keys(KeySet::new([key().verifying_key().clone()]))
}

async fn channel(url: &str) -> Channel {
    Channel::from_shared(url.to_owned()).unwrap().connect().await.unwrap()
}

async fn client(scheme: impl agentsig::Scheme, signer: impl Signer) -> Client {
    let url = serve(scheme).await.unwrap();
    GreeterClient::new(SignLayer::new(signer).grpc(&url, channel(&url).await, Body::new).unwrap())
}

/// A stream that stays open for as long as its sender lives.
fn open_stream() -> (mpsc::UnboundedSender<String>, impl Stream<Item = String>) {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    (sender, stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}

async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("the call hangs")
}

#[test]
fn the_example_runs() {
    main().unwrap();
}

#[tokio::test]
async fn each_message_of_an_open_stream_is_answered_and_none_is_covered() {
    let (mut client, (sender, texts)) = (client(scheme(), bot()).await, open_stream());
    sender.send("one".into()).unwrap();
    let mut replies = in_time(client.chat(texts)).await.unwrap();
    for (answered, next) in [("one", "two"), ("two", "three"), ("three", "four")] {
        let reply = in_time(replies.message()).await.unwrap().unwrap();
        assert!(reply.starts_with(answered) && reply.ends_with("covered: false)"), "{reply}");
        sender.send(next.into()).unwrap();
    }
}

#[tokio::test]
async fn a_stream_that_ends_at_once_is_not_covered_either() {
    let mut client = client(scheme(), bot()).await;
    let mut replies = client.chat(stream::iter(["one".to_owned()])).await.unwrap();
    assert!(replies.message().await.unwrap().unwrap().ends_with("covered: false)"));
}

#[tokio::test]
async fn a_stream_past_the_buffers_limit_arrives_whole_and_in_order() {
    let mut client = client(scheme(), bot()).await;
    let texts = stream::iter((0..48).map(|n| format!("{n} {}", "x".repeat(64 << 10))));
    let replies = in_time(client.chat(texts)).await.unwrap();
    let numbers =
        replies.map(|reply| reply.unwrap().split(' ').next().unwrap().parse::<u8>().unwrap());
    assert_eq!(in_time(numbers.collect::<Vec<u8>>()).await, Vec::from_iter(0..48));
}

#[tokio::test]
async fn a_unary_call_answers_a_challenge_and_is_covered_only_if_that_asks_for_it() {
    let mut for_nonce = client(scheme().issue_nonces(Secret::generate()), bot()).await;
    assert!(for_nonce.greet("hi".into()).await.unwrap().ends_with("covered: false)"));
    let mut for_body = client(scheme().require_components(["content-digest"]), bot()).await;
    assert!(for_body.greet("hi".into()).await.unwrap().ends_with("covered: true)"));
}

#[tokio::test]
async fn a_scheme_that_covers_every_body_signs_a_unary_call_and_fails_an_open_stream() {
    let secret = Secret::generate();
    let signer = AipSigner::new(secret.clone(), "partner").unwrap();
    let secrets = Secrets::from_fn(move |_| std::future::ready(Ok(Some(secret.clone()))));
    let scheme = Aip::new(Resolver::builder().secrets(secrets).build().unwrap());
    let mut client = client(scheme, signer).await;
    assert_eq!(client.greet("hi".into()).await.unwrap(), "hi, aip:partner (body covered: true)");

    let (_sender, texts) = open_stream();
    let status = in_time(client.chat(texts)).await.unwrap_err();
    assert!(status.message().contains("stream was still open"), "{status}");
}

#[tokio::test]
async fn a_refused_call_gets_a_status_with_the_reason() {
    let url = serve(scheme()).await.unwrap();
    let unsigned = GreeterClient::new(channel(&url).await).greet("hi".into()).await.unwrap_err();
    assert!(unsigned.message().contains("unsigned"), "{unsigned}");

    let stranger = WebBotAuthSigner::without_url(SigningKey::generate()).unwrap();
    let (mut client, (_sender, texts)) = (client(scheme(), stranger).await, open_stream());
    let unary = client.greet("hi".into()).await.unwrap_err();
    for status in [unary, in_time(client.chat(texts)).await.unwrap_err()] {
        assert!(
            matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied),
            "{status}"
        );
        assert!(status.message().contains("unknown_key"), "{status}");
    }
}
