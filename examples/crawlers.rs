//! A site that tells a crawler from its impostor, refuses those that train models, and holds the rest
//! to its robots.txt.

use std::net::SocketAddr;

use agentsig::crawlers::{Entry, Robots};
use agentsig::policy::Policy;
use agentsig::{BoxError, Crawler, Crawlers, Mode, Purpose, Resolver, Verifier, VerifyLayer};
use axum::Router;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // The catalogue's crawlers have their lists fetched. This one's addresses are given, so nothing is.
    let example = Entry::new("examplebot", "example", Purpose::Search)
        .user_agents(["ExampleBot"])
        .addresses(["192.0.2.0/24"]);
    let robots = Robots::text("User-agent: *\nDisallow: /drafts").enforce();
    let crawlers = Crawlers::new(Resolver::new()?).custom(example).robots(robots);

    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let origin = format!("http://{}", listener.local_addr()?);
    let verifier = Verifier::builder(&origin).crawlers(crawlers).build()?;
    let policy = Policy::builder(&verifier).deny(["purpose:training"]).build()?;
    // The client below plays a proxy, so that it can come from any address.
    let layer = VerifyLayer::new(verifier)
        .mode(Mode::Optional)
        .policy(policy)
        .trusted_proxies(["127.0.0.1"])?;
    let app = Router::new().fallback(hello).layer(layer);
    tokio::spawn(
        axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
            .into_future(),
    );

    let client = reqwest::Client::builder().no_proxy().build()?;
    let calls = [
        ("Mozilla/5.0", "203.0.113.9", "/drafts", 200),
        ("ExampleBot/1.0", "192.0.2.1", "/", 200),
        ("ExampleBot/1.0", "192.0.2.1", "/drafts", 403),
        ("ExampleBot/1.0", "203.0.113.9", "/", 403),
        ("Bytespider", "203.0.113.9", "/", 403),
    ];
    for (name, address, path, expected) in calls {
        let request = client.get(format!("{origin}{path}")).header("user-agent", name);
        let response = request.header("x-forwarded-for", address).send().await?;
        assert_eq!(response.status(), expected);
        println!("{name:<15} {address:<12} {path:<8} {expected} {}", response.text().await?);
    }
    Ok(())
}

async fn hello(crawler: Option<Crawler>) -> String {
    format!("hello, {}", crawler.as_ref().map_or("reader", Crawler::name))
}

#[test]
fn each_call_gets_its_status() {
    main().unwrap();
}
