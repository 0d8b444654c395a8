//! Other people's implementations, in processes of their own. Run `tests/peers/install` first.

mod algorithms;
mod apertoid;
mod apertoid_oddities;
mod peer;
mod web_bot_auth;

use agentsig::{SignMiddleware, Signer};
use agentsig_tests::TestCa;
use http::{Extensions, Version};
use reqwest::{Certificate, ClientBuilder, Request, Response};
use reqwest_middleware::{Middleware, Next};

/// Each version of HTTP, with the name by which peers know it.
const VERSIONS: [(Version, &str); 2] = [(Version::HTTP_11, "1.1"), (Version::HTTP_2, "2")];
const TARGET: &str = "/a%20b/orders?q=caf%C3%A9&n=1";
const BODY: &str = r#"{"order":"café"}"#;

/// What happens to a request after it has been signed.
#[derive(Clone, Copy, Debug)]
enum Tamper {
    Nothing,
    Path,
    Query,
    Body,
}

/// Posts through our middleware to a peer's site, and gives the status and the text of its answer.
async fn post(
    origin: &str,
    ca: &TestCa,
    version: Version,
    signer: impl Signer,
    tamper: Tamper,
) -> (u16, String) {
    post_to(&format!("{origin}{TARGET}"), ca, version, signer, tamper).await
}

async fn post_to(
    url: &str,
    ca: &TestCa,
    version: Version,
    signer: impl Signer,
    tamper: Tamper,
) -> (u16, String) {
    let builder = if version == Version::HTTP_11 { client(ca).http1_only() } else { client(ca) };
    let client = builder.redirect(reqwest::redirect::Policy::none()).build().unwrap();
    let stack = reqwest_middleware::ClientBuilder::new(client).with(SignMiddleware::new(signer));
    let request = stack.with(tamper).build().post(url).body(BODY);
    let response = request.send().await.unwrap();
    assert_eq!(response.version(), version);
    (response.status().as_u16(), response.text().await.unwrap())
}

fn client(ca: &TestCa) -> ClientBuilder {
    reqwest::Client::builder().no_proxy().tls_certs_only([Certificate::from_der(ca.der()).unwrap()])
}

#[async_trait::async_trait]
impl Middleware for Tamper {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        match self {
            Self::Nothing => {}
            Self::Path => request.url_mut().set_path("/admin"),
            Self::Query => request.url_mut().set_query(Some("ship_to=elsewhere")),
            Self::Body => *request.body_mut() = Some("{}".into()),
        }
        next.run(request, extensions).await
    }
}
