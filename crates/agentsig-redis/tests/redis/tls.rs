//! Certificates, the client's and the server's.

use agentsig_core::nonce::Freshness::New;
use agentsig_redis::{RedisNonceStore, RedisNonceStoreBuilder};

use crate::server::{Cluster, Redis, Tls};
use crate::{PATIENCE, describe, patient, record_fresh};

async fn refusal(builder: RedisNonceStoreBuilder) -> String {
    describe(&builder.timeout(PATIENCE).connect().await.unwrap_err())
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_server_that_demands_a_client_certificate_takes_only_its_own_cas() {
    let tls = Tls::new();
    let redis = Redis::start(&(tls.config() + "\ntls-auth-clients yes")).await;
    let builder = || RedisNonceStore::builder(Tls::url(&redis)).extra_ca(tls.ca.pem());
    let ((chain, key), (other_chain, other_key)) = (tls.client(), Tls::new().client());

    let as_windows_saves = |pem: &str| {
        let text = format!("\u{feff}{}", pem.replace("\r\n", "\n").replace('\n', "\r\n"));
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()
    };
    let store = patient(builder().client_cert(as_windows_saves(&chain), as_windows_saves(&key)));
    assert_eq!(record_fresh(&store.await).await, Ok(New));

    for (builder, cause) in [
        (builder(), "client_cert"),
        (builder().client_cert(&other_chain, &other_key), "client_cert"),
        (builder().client_cert(&chain, &other_key), "not the key of client_cert"),
        (builder().client_cert("nonsense", &key), "client_cert must be"),
    ] {
        let error = refusal(builder).await;
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn the_client_certificate_goes_to_discovered_nodes_and_to_sentinels() {
    let tls = Tls::new();
    let (config, (chain, key)) = (tls.config() + "\ntls-auth-clients yes", tls.client());
    let (cluster, primary) = (Cluster::start(&config).await, Redis::start(&config).await);
    let monitor =
        format!("tls-replication yes\nsentinel monitor shop 127.0.0.1 {} 1", primary.port);
    let sentinel = Redis::start(&format!("{config}\n{monitor}")).await;
    for builder in [
        RedisNonceStore::cluster([Tls::url(&cluster.nodes[0])]),
        RedisNonceStore::builder("rediss://shop").sentinels([Tls::url(&sentinel)]),
    ] {
        let store = patient(builder.extra_ca(tls.ca.pem()).client_cert(&chain, &key)).await;
        for _ in 0..30 {
            assert_eq!(record_fresh(&store).await, Ok(New));
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server and openssl"]
async fn a_self_signed_certificate_gets_a_sentence_whose_fix_works() {
    const NAME: &str = "-addext subjectAltName=IP:127.0.0.1";
    const FIX: &str = "-addext basicConstraints=critical,CA:FALSE";
    let tls = Tls::new();
    let serve = async |options: &str| {
        let certificate = tls.self_sign(options);
        let redis = Redis::start(&tls.config()).await;
        (RedisNonceStore::builder(Tls::url(&redis)).extra_ca(certificate), redis)
    };
    let (builder, _redis) = serve(NAME).await;
    let error = refusal(builder).await;
    assert!(error.contains(FIX), "{error}");
    let (builder, _redis) = serve(&format!("{NAME} {FIX}")).await;
    assert_eq!(record_fresh(&patient(builder).await).await, Ok(New));
}
