use http::{Extensions, HeaderName};
use reqwest::{ClientBuilder, Request, Response};
use reqwest_middleware::{Middleware, Next, Result};

use crate::redirect::CREDENTIALS;

/// The client's settings that bear on signing. As the first middleware, it passes itself on to
/// every `SignMiddleware`.
#[derive(Clone, Debug)]
pub(crate) struct ClientSettings {
    pub(crate) keeps_encoding: bool,
    pub(crate) sends_referer: bool,
    pub(crate) has_redirect_policy: bool,
    /// The credentials among its default headers.
    pub(crate) default_credentials: Vec<HeaderName>,
}

impl ClientSettings {
    /// A builder has no getters, and shows its settings only through `Debug`. Tests pin each use.
    pub(crate) fn of(builder: &ClientBuilder) -> Self {
        let shown = format!("{builder:?}");
        let is_default = |name: &HeaderName| shown.contains(&format!("\"{name}\": "));
        Self {
            keeps_encoding: false,
            sends_referer: shown.contains("referer: true"),
            has_redirect_policy: shown.contains("redirect_policy: "),
            default_credentials: CREDENTIALS.into_iter().filter(is_default).collect(),
        }
    }
}

/// reqwest's own defaults, for a client that was put together by hand.
impl Default for ClientSettings {
    fn default() -> Self {
        Self {
            keeps_encoding: false,
            sends_referer: true,
            has_redirect_policy: false,
            default_credentials: Vec::new(),
        }
    }
}

#[async_trait::async_trait]
impl Middleware for ClientSettings {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        extensions.insert(self.clone());
        next.run(request, extensions).await
    }
}
