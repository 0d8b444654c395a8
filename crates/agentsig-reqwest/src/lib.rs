//! Middleware that signs a reqwest client's requests as an agent. Applications depend on the
//! `agentsig` crate, which re-exports all of this.
//!
//! ```
//! use agentsig_core::keys::SigningKey;
//! use agentsig_reqwest::SignMiddleware;
//! use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
//!
//! let signer = WebBotAuthSigner::new(SigningKey::generate(), "https://bot.example")?;
//! let client = SignMiddleware::new(signer).client(reqwest::Client::builder())?;
//! let request = client.get("https://api.example.com/"); // signed by `.send().await`
//! # Ok::<(), agentsig_core::BoxError>(())
//! ```
//!
//! The `rustls` feature turns on reqwest's TLS and HTTP/2.
//!
//! # What the signer sees
//!
//! - The request's own headers. reqwest adds a client's default headers, `User-Agent` among them,
//!   below all middleware, so set a header on the request if the signature is to cover it.
//! - A body in memory, of any size. A streamed or multipart body is buffered, up to
//!   [a limit](SignMiddleware::max_body_bytes), only if the signer needs it.
//! - Whatever was given to `RequestBuilder::with_extension`, for per-request options.
//!
//! # Redirects
//!
//! reqwest follows redirects below its middleware, and would hand a signature to any host. So
//! [`SignMiddleware::client`] turns that off, and the middleware follows them by the same rules:
//!
//! - A hop is followed only if the builder's policy, [the limit](SignMiddleware::max_redirects) and
//!   [the filters](SignMiddleware::filter_redirects) all allow it. A custom policy allows none.
//! - 303 becomes a `GET`, as does a `POST` after 301 or 302. Any other request is sent again with
//!   its body; if that was a stream and is spent, the redirect is returned as the response.
//! - Each hop is signed anew if the signer's [`Scope`](agentsig_core::sign::Scope) allows, and is
//!   otherwise sent unsigned. A hop that would be signed over plain `http` is an error.
//! - A covered header or query parameter that a hop has left behind is not covered there.
//! - Once a hop leaves the first origin, the request's credentials, `Host` and RFC 9421 signatures
//!   are left behind for good. A credential among the client's default headers cannot be removed,
//!   and is sent with an empty value instead. A user name or password in `Location` is dropped.
//! - `RequestBuilder::timeout` spans all hops and their signing. `ClientBuilder::timeout` applies to
//!   each hop and to signing it, but not to the time spent buffering a request's body.
//!
//! # Challenges and signed responses
//!
//! One challenge is answered per request, and one more whenever a redirect changes the origin. None
//! is if the body is a spent stream. A 429 with `Retry-After` is no challenge: it is returned, for
//! the caller or its retry middleware to wait out.
//!
//! If the signer verifies responses, the client does not decompress them. A signed response is
//! buffered and verified, and gets [`VerifiedResponse`](agentsig_core::sign::VerifiedResponse) in
//! its extensions.
//!
//! # Two schemes on one request
//!
//! Add the second `SignMiddleware` in [`SignMiddleware::client_with`], after any retries. The outer
//! one follows redirects and resends after a challenge; each signs every attempt anew, within its
//! own scope. One that verifies responses but did not build the client asks for them uncompressed.

mod attempt;
mod body;
mod error;
mod middleware;
mod policy;
mod redirect;
mod retry;
mod settings;

pub use reqwest_middleware;

pub use self::error::sign_error;
pub use self::middleware::SignMiddleware;
pub use self::policy::Redirect;
