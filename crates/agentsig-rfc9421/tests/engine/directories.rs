use std::time::Duration;

use agentsig_core::keys::{KeySet, SigningKey};
use agentsig_core::{Reason, UnixTime};
use agentsig_rfc9421::directory;

use crate::Request;

#[tokio::test]
async fn a_directory_proves_only_the_keys_that_signed_it_for_that_host_body_and_time() {
    let [signing, silent] = [(); 2].map(|()| SigningKey::generate());
    let keys = KeySet::new([&silent, &signing].map(|key| key.verifying_key().clone()));
    let (body, now, hour) =
        (keys.to_directory(), UnixTime::from_secs(1_800_000_000), Duration::from_secs(3600));
    let [ours, other] =
        ["https://bot.example/", "https://copy.example/"].map(|uri| Request::new("GET", uri, &[]));
    let headers =
        directory::sign(ours.view(), body.as_bytes(), std::slice::from_ref(&signing), now, hour)
            .await
            .unwrap();
    let verify = |request: &Request, headers, body: &str, now| {
        directory::verify(request.view(), headers, body.as_bytes(), &keys, now)
            .map_err(|failure| failure.reason())
    };

    assert_eq!(
        verify(&ours, &headers, &body, now),
        Ok(KeySet::new([signing.verifying_key().clone()]))
    );
    assert_eq!(verify(&other, &headers, &body, now), Err(Reason::BadSignature));
    assert_eq!(verify(&ours, &headers, "{}", now), Err(Reason::DigestMismatch));
    assert_eq!(verify(&ours, &headers, &body, now + 2 * hour), Err(Reason::Expired));
    let unsigned = http::HeaderMap::new();
    assert_eq!(verify(&ours, &unsigned, &body, now), Err(Reason::InsufficientCoverage));
}
