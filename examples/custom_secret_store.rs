//! AIP secrets from your own async store, behind the resolver's cache, on both sides.

use agentsig::keys::Secret;
use agentsig::resolve::Secrets;
use agentsig::sign::VerifiedResponse;
use agentsig::{
    Aip, AipSigner, BoxError, Resolver, SignMiddleware, VerifiedAgent, Verifier, VerifyLayer,
};
use axum::Router;

/// Stands in for a vault or a database. Strangers choose `key_id`, so bind it as a parameter, and
/// match it exactly. "There is none" is `None`; "I cannot tell" is an error.
async fn find_secret(key_id: String) -> Result<Option<Secret>, BoxError> {
    println!("asking the store for {key_id:?}");
    Ok((key_id == "partner-1").then(|| Secret::new("for this example only")).transpose()?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let keys = Resolver::builder().secrets(Secrets::from_fn(find_secret)).build()?;

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin)
        .scheme(Aip::new(keys.clone()))
        .name_agents(["aip:partner-1"])
        .build()?;
    let hello = async |agent: VerifiedAgent| format!("hello, {}", agent.id());
    let app = Router::new().fallback(hello).layer(VerifyLayer::new(verifier));
    tokio::spawn(axum::serve(listener, app).into_future());

    let signer = AipSigner::from_resolver(keys, "partner-1")?.require_signed_responses();
    let client = SignMiddleware::new(signer).client(reqwest::Client::builder().no_proxy())?;
    for _ in 0..2 {
        let response = client.get(&origin).send().await?.error_for_status()?;
        let signed = response.extensions().get::<VerifiedResponse>().is_some();
        println!("{} (signed response: {signed})", response.text().await?);
    }
    Ok(())
}

#[test]
fn both_sides_use_the_store() {
    main().unwrap();
}
