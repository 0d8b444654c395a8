//! A server without tower: actix-web, with one call to the engine in a middleware.
//!
//! Run it with `cargo run --manifest-path examples/actix/Cargo.toml`.

use actix_web::body::BoxBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::error::{ErrorBadRequest, ErrorInternalServerError};
use actix_web::middleware::{Next, from_fn};
use actix_web::web::{self, Bytes, Data, ReqData};
use actix_web::{App, Error, HttpMessage, HttpResponse, HttpServer};
use agentsig::{BoxError, Decision, Engine, Resolver, Verdict, Verifier, WebBotAuth, http};

#[actix_web::main]
async fn main() -> Result<(), BoxError> {
    let verifier =
        Verifier::builder("http://127.0.0.1:3000").scheme(WebBotAuth::new(Resolver::new()?));
    let engine = Data::new(Engine::new(verifier.build()?));
    let app = move || {
        App::new().app_data(engine.clone()).wrap(from_fn(guard)).default_service(web::to(hello))
    };
    println!("listening on http://127.0.0.1:3000");
    Ok(HttpServer::new(app).bind("127.0.0.1:3000")?.run().await?)
}

async fn hello(verdict: ReqData<Verdict>) -> String {
    format!("hello, {}", verdict.agent().map_or("stranger", |agent| agent.id()))
}

/// actix-web has an older version of the `http` types, so most of this copies between the two.
async fn guard(
    engine: Data<Engine>,
    body: Bytes,
    mut request: ServiceRequest,
    next: Next<BoxBody>,
) -> Result<ServiceResponse, Error> {
    let mut copy =
        http::Request::builder().method(request.method().as_str()).uri(request.uri().to_string());
    if request.version() == actix_web::http::Version::HTTP_2 {
        copy = copy.version(http::Version::HTTP_2);
    }
    for (name, value) in request.headers() {
        copy = copy.header(name.as_str(), value.as_bytes());
    }
    if let Some(peer) = request.peer_addr() {
        copy = copy.extension(peer);
    }
    let (mut head, ()) = copy.body(()).map_err(ErrorBadRequest)?.into_parts();

    match engine.decide(&mut head, &body).await {
        Decision::Pass(verdict) => {
            // The engine has repaired the headers, and the application must get those.
            request.headers_mut().clear();
            for (name, value) in &head.headers {
                let value = value.as_bytes().try_into().map_err(ErrorBadRequest)?;
                request
                    .headers_mut()
                    .append(name.as_str().parse().map_err(ErrorBadRequest)?, value);
            }
            request.extensions_mut().insert(verdict);
            request.set_payload(body.into());
            next.call(request).await
        }
        Decision::Refuse(refusal) => {
            let status = refusal.status().as_u16().try_into().map_err(ErrorInternalServerError)?;
            let mut response = HttpResponse::build(status);
            for (name, value) in refusal.headers() {
                response.append_header((name.as_str(), value.as_bytes()));
            }
            Ok(request.into_response(response.body(refusal.into_body())))
        }
    }
}

#[cfg(test)]
mod tests {
    use actix_web::{HttpRequest, test};
    use agentsig::keys::KeySet;
    use agentsig::sign::OutgoingRequest;
    use agentsig::{Signer, SigningKey, WebBotAuthSigner};

    use super::*;

    const BOT: &str = "https://bot.example";

    #[actix_web::test]
    async fn only_what_was_signed_reaches_the_handler() -> Result<(), BoxError> {
        let key = SigningKey::generate();
        let keys = KeySet::new([key.verifying_key().clone()]);
        let scheme = WebBotAuth::new(Resolver::builder().pin_directory(BOT, keys).build()?);
        let engine = Engine::new(Verifier::builder("https://shop.example").scheme(scheme).build()?);
        let show = async |request: HttpRequest, verdict, body: String| {
            format!("{} {body} {:?}", hello(verdict).await, request.headers().get("x_tenant"))
        };
        let app = App::new().app_data(Data::new(engine)).wrap(from_fn(guard));
        let app = test::init_service(app.default_service(web::to(show))).await;

        let request = http::Request::post("https://shop.example/").header("x-tenant", "a");
        let (mut head, ()) = request.body(())?.into_parts();
        let signer = WebBotAuthSigner::new(key, BOT)?.cover(["x-tenant"])?;
        signer.sign(&mut OutgoingRequest::new(&mut head, Some(b"order"))?).await?;
        let send = async |body: &'static str| {
            let mut request = test::TestRequest::post().uri("https://shop.example/");
            for (name, value) in &head.headers {
                request = request.append_header((name.as_str(), value.as_bytes()));
            }
            let request = request.append_header(("x_tenant", "b")).set_payload(body).to_request();
            let response = test::call_service(&app, request).await;
            let status = response.status().as_u16();
            format!("{status} {}", String::from_utf8_lossy(&test::read_body(response).await))
        };
        assert!(send("other").await.contains("digest_mismatch"));
        assert_eq!(send("order").await, "200 hello, https://bot.example order None");
        assert!(send("order").await.starts_with("429"));
        Ok(())
    }
}
