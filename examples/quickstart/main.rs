//! One agent signs in all four schemes, and one server recognises it. Everything runs on loopback.

mod publish;

use agentsig::apertoid::Zone;
use agentsig::keys::Secret;
use agentsig::resolve::{Approvals, Secrets};
use agentsig::sigilum::Identity;
use agentsig::sign::{AnySigner, OutgoingRequest};
use agentsig::{
    Aip, AipSigner, ApertoId, ApertoIdSigner, BoxError, Clock, Resolver, Sigilum, SigilumSigner,
    SignMiddleware, Signer, SigningKey, SystemClock, VerifiedAgent, Verifier, VerifyLayer,
    WebBotAuth, WebBotAuthSigner,
};
use axum::Router;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The agent makes its keys, and publishes two: in a directory over TLS, and in DNS.
    let (web_key, dns_key) = (SigningKey::generate(), SigningKey::generate());
    let (identity, secret) = (Identity::generate("alice")?, Secret::generate());
    let directory = publish::directory(&web_key).await?;
    let tomorrow = SystemClock.now() + std::time::Duration::from_hours(24);
    let zone = Zone::new("bot@example.com", &directory.origin, dns_key.verifying_key(), tomorrow)?;
    let nameserver = publish::dns(zone).await?;

    // The server. On the internet, the resolver needs none of its first three settings.
    let keys = Resolver::builder()
        .nameservers([nameserver])
        .extra_ca(&directory.certificate)
        .dangerous_allow_networks(["127.0.0.1/32"])
        .approvals(Approvals::list([("alice", identity.verifying_key().clone())]))
        .secrets(Secrets::from_pairs([("partner-1", secret.clone())])?)
        .build()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin)
        .scheme(WebBotAuth::new(keys.clone()))
        .scheme(ApertoId::new(keys.clone()))
        .scheme(Sigilum::new(keys.clone()))
        .scheme(Aip::new(keys))
        .build()?;
    let app = Router::new().fallback(hello).layer(VerifyLayer::new(verifier));
    tokio::spawn(axum::serve(listener, app).into_future());

    // The agent calls it in each scheme.
    let web_signer = WebBotAuthSigner::new(web_key, &directory.origin)?;
    let signers = [
        AnySigner::new(web_signer.clone()),
        AnySigner::new(ApertoIdSigner::new(dns_key, "bot@example.com")?),
        AnySigner::new(SigilumSigner::new(identity)),
        AnySigner::new(AipSigner::new(secret, "partner-1")?.require_signed_responses()),
    ];
    for signer in signers {
        let client = SignMiddleware::new(signer).client(reqwest::Client::builder().no_proxy())?;
        show("signed", client.get(&origin).send().await?.error_for_status()?).await?;
    }

    // Someone copies a signature, and tries it on another path, and then twice on the right one.
    let (mut head, ()) = http::Request::get(format!("{origin}/")).body(())?.into_parts();
    web_signer.sign(&mut OutgoingRequest::new(&mut head, Some(b""))?).await?;
    let client = reqwest::Client::builder().no_proxy().default_headers(head.headers).build()?;
    show("tampered", client.get(format!("{origin}/admin")).send().await?).await?;
    client.get(&origin).send().await?.error_for_status()?;
    show("replayed", client.get(&origin).send().await?).await
}

async fn hello(agent: VerifiedAgent) -> String {
    format!("{:<13} {}", agent.scheme(), agent.id())
}

async fn show(what: &str, response: reqwest::Response) -> Result<(), BoxError> {
    println!("{what:<9} {}  {}", response.status().as_u16(), response.text().await?);
    Ok(())
}
