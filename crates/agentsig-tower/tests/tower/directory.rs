use std::time::Duration;

use agentsig_core::keys::{KeySet, PublishedKey, Secret, SigningKey};
use agentsig_core::test_util::ManualClock;
use agentsig_core::{Clock, Failure, RequestView, SystemClock, UnixTime};
use agentsig_rfc9421::directory::{self, MEDIA_TYPE};
use agentsig_tower::{DirectoryService, WELL_KNOWN_PATH};
use axum::Router;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Request, Response};
use tower::ServiceExt;

use crate::support::*;

const HOUR: Duration = Duration::from_hours(1);

fn service() -> DirectoryService {
    DirectoryService::new(BOT, [SigningKey::generate()]).unwrap()
}

async fn fetch(service: &DirectoryService) -> Response<String> {
    service.clone().oneshot(get(WELL_KNOWN_PATH)).await.unwrap()
}

fn listed(response: &Response<String>) -> KeySet {
    KeySet::from_directory(response.body().as_bytes(), 9).unwrap()
}

/// How many keys have signed `response` for `origin`.
fn signers(response: &Response<String>, origin: &str, now: UnixTime) -> Result<usize, Failure> {
    let (origin, head) = (origin.parse().unwrap(), get("/").into_parts().0);
    let (request, body) = (RequestView::new(&origin, &head), response.body().as_bytes());
    Ok(directory::verify(request, response.headers(), body, &listed(response), now)?.keys().len())
}

/// A directory whose key takes a second to sign, and fails after `works` calls.
fn remote(works: usize) -> (DirectoryService, ManualClock, Counter) {
    let (key, calls) = (SigningKey::generate(), Counter::default());
    let counter = calls.clone();
    let key = SigningKey::remote(key.verifying_key().clone(), move |message| {
        let signature = (counter.add() < works).then(|| key.sign_local(&message).unwrap());
        async {
            tokio::time::sleep(Duration::from_secs(1)).await;
            Ok(signature.ok_or("the key service is down")?)
        }
    });
    let clock = ManualClock::new(SystemClock.now());
    (DirectoryService::new(BOT, [key]).unwrap().clock(clock.clone()), clock, calls)
}

#[tokio::test]
async fn every_key_signs_for_the_configured_origin_and_not_for_host() {
    let keys = [SigningKey::generate(), SigningKey::generate()];
    let service = DirectoryService::new(BOT, keys.clone()).unwrap().max_age(HOUR * 2);
    let address = serve(|_| Router::new().route_service(WELL_KNOWN_PATH, service)).await;
    for version in VERSIONS {
        let (head, body) = send(address, version, get(WELL_KNOWN_PATH)).await.into_parts();
        let response = Response::from_parts(head, text(Response::new(body)).await);
        assert_eq!(response.headers()["content-type"], MEDIA_TYPE);
        assert_eq!(response.headers()["cache-control"], "public, max-age=7200, no-transform");
        assert_eq!(listed(&response).keys()[1].kid(), keys[1].verifying_key().thumbprint());
        assert_eq!(signers(&response, BOT, SystemClock.now()), Ok(2));
        assert!(signers(&response, SHOP, SystemClock.now()).is_err());
    }
}

#[tokio::test]
async fn head_conditional_and_other_requests() {
    let service = service();
    let full = fetch(&service).await;
    let etag = full.headers()["etag"].to_str().unwrap();
    let call = async |method, tags: &str| {
        let request = Request::builder().method(method).header("if-none-match", tags);
        service.clone().oneshot(request.body(()).unwrap()).await.unwrap()
    };
    let head = call("HEAD", "\"other\"").await;
    assert_eq!((head.headers(), head.body().as_str()), (full.headers(), ""));
    for tags in [etag, &format!("\"other\", W/{etag}"), "*"] {
        let unchanged = call("GET", tags).await;
        assert_eq!((unchanged.status().as_u16(), unchanged.body().as_str()), (304, ""));
        assert_eq!(unchanged.headers()["signature"], full.headers()["signature"]);
    }
    let post = call("POST", etag).await;
    assert_eq!(post.status(), 405);
    assert_eq!(post.headers()["allow"], "GET, HEAD");
}

#[tokio::test]
async fn a_rotation_lists_old_and_new_keys_with_their_times() {
    let (new, old, now) = (SigningKey::generate(), SigningKey::generate(), SystemClock.now());
    let public = |key: &SigningKey| PublishedKey::from(key.verifying_key().clone());
    let service = DirectoryService::new(BOT, [new.clone()]).unwrap();
    let before = fetch(&service).await;
    let service = service.publish(public(&old).with_expires(now + HOUR)).unwrap();
    let after = fetch(&service.publish(public(&new).with_not_before(now)).unwrap()).await;
    let times: Vec<_> =
        listed(&after).keys().iter().map(|key| (key.not_before(), key.expires())).collect();
    assert_eq!(times, [(Some(now), None), (None, Some(now + HOUR))]);
    assert_eq!(signers(&after, BOT, now), Ok(1));
    assert_ne!(after.headers()["etag"], before.headers()["etag"]);
}

#[test]
fn secrets_unsafe_origins_and_no_keys_are_refused() {
    let secret = SigningKey::from(Secret::generate());
    assert!(service().publish(secret.verifying_key().clone()).is_err());
    assert!(DirectoryService::new(BOT, [secret]).is_err());
    assert!(DirectoryService::new(BOT, []).is_err());
    for origin in ["http://bot.example", "https://*.example", "https://bot.example/keys"] {
        assert!(DirectoryService::new(origin, [SigningKey::generate()]).is_err(), "{origin}");
    }
}

#[tokio::test(start_paused = true)]
async fn keys_sign_once_an_hour_however_many_ask_or_hang_up() {
    let (service, clock, calls) = remote(usize::MAX);
    for _ in 0..9 {
        assert!(fetch(&service).now_or_never().is_none());
    }
    let responses = join_all((0..99).map(|_| fetch(&service))).await;
    assert!(responses.iter().all(|response| response.status() == 200));
    clock.advance(HOUR - Duration::from_secs(1));
    let oldest = fetch(&service).await;
    assert_eq!(calls.get(), 1);
    assert_eq!(signers(&oldest, BOT, clock.now() + HOUR * 48), Ok(1));

    clock.advance(Duration::from_secs(1));
    assert_ne!(fetch(&service).await.headers()["signature"], oldest.headers()["signature"]);
    assert_eq!(calls.get(), 2);
}

#[tokio::test(start_paused = true)]
async fn while_a_key_fails_old_signatures_serve_for_as_long_as_they_outlast_caches() {
    let (service, clock, calls) = remote(1);
    fetch(&service).await;
    clock.advance(HOUR * 47);
    for _ in 0..9 {
        assert_eq!(signers(&fetch(&service).await, BOT, clock.now() + HOUR), Ok(1));
    }
    assert_eq!(calls.get(), 2);
    clock.advance(HOUR);
    assert_eq!(fetch(&service).await.status(), 503);
}

#[tokio::test]
async fn replacing_reaches_a_running_server_and_outdates_cached_copies() {
    let (service, new) = (service(), SigningKey::generate());
    let address = serve(|_| Router::new().route_service(WELL_KNOWN_PATH, service.clone())).await;
    let before = fetch(&service).await;
    service.replace(DirectoryService::new(BOT, [new.clone()]).unwrap().max_age(HOUR * 2));

    let mut revalidation = get(WELL_KNOWN_PATH);
    revalidation.headers_mut().insert("if-none-match", before.headers()["etag"].clone());
    let (head, body) = send(address, VERSIONS[0], revalidation).await.into_parts();
    let after = Response::from_parts(head, text(Response::new(body)).await);
    assert_eq!(after.status(), 200);
    assert_eq!(after.headers()["cache-control"], "public, max-age=7200, no-transform");
    assert_eq!(
        Vec::from_iter(listed(&after).keys().iter().map(|it| it.key())),
        [new.verifying_key()]
    );
    assert_eq!(signers(&after, BOT, SystemClock.now()), Ok(1));
}

#[tokio::test(start_paused = true)]
async fn a_response_under_way_keeps_the_keys_that_signed_it() {
    let (slow, ..) = remote(1);
    let mut under_way = Box::pin(fetch(&slow));
    assert!((&mut under_way).now_or_never().is_none());
    slow.replace(service());
    let (old, new) = (under_way.await, fetch(&slow).await);
    assert_ne!(old.body(), new.body());
    for response in [old, new] {
        assert_eq!(signers(&response, BOT, SystemClock.now()), Ok(1));
    }
}
