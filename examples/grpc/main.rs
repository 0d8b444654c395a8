//! A tonic client that signs its calls, and a tonic server that admits only verified agents.

mod generated;
#[cfg(test)]
mod tests;

use agentsig::keys::KeySet;
use agentsig::tower::SignLayer;
use agentsig::{
    BoxError, Resolver, SigningKey, VerifiedAgent, Verifier, VerifyLayer, WebBotAuth,
    WebBotAuthSigner,
};
use futures_util::{StreamExt, stream};
use tokio::net::TcpListener;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Status};

use self::generated::{GreeterClient, GreeterServer};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let key = SigningKey::generate();
    // The server pins the key. Without that it would fetch it from the agent's directory.
    let keys = KeySet::new([key.verifying_key().clone()]);
    let url = serve(WebBotAuth::new(Resolver::new()?).pinned_keys(keys)).await?;

    let signer = WebBotAuthSigner::without_url(key)?;
    let channel = Channel::from_shared(url.clone())?.connect().await?;
    let signed = SignLayer::new(signer).grpc(&url, channel.clone(), tonic::body::Body::new)?;
    let mut client = GreeterClient::new(signed);

    println!("{}", client.greet("hello".into()).await?);
    let mut replies =
        client.chat(stream::iter(["good morning", "good night"].map(String::from))).await?;
    while let Some(reply) = replies.next().await {
        println!("{}", reply?);
    }
    if let Err(status) = GreeterClient::new(channel).greet("hello".into()).await {
        println!("without a signature: {:?}, {}", status.code(), status.message());
    }
    Ok(())
}

/// Starts the server, and gives its URL.
async fn serve(scheme: impl agentsig::Scheme) -> Result<String, BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&url).scheme(scheme).build()?;
    let server =
        Server::builder().layer(VerifyLayer::new(verifier)).add_service(GreeterServer(caller));
    tokio::spawn(server.serve_with_incoming(TcpIncoming::from(listener)));
    Ok(url)
}

/// What a handler knows about its caller.
fn caller(request: &Request<()>) -> Result<String, Status> {
    let agent = request.extensions().get::<VerifiedAgent>();
    let agent = agent.ok_or_else(|| Status::unauthenticated("no agent"))?;
    Ok(format!("{} (body covered: {})", agent.id(), agent.covers_body()))
}
