use http::{Extensions, HeaderName};
use reqwest::{ClientBuilder, Request, Response};
use reqwest_middleware::{Middleware, Next, Result};

use crate::policy::Policy;
use crate::redirect::{CREDENTIALS, ClientHeaders};

/// The client's settings that bear on signing. As the first middleware, it passes itself on to
/// every `SignMiddleware`.
#[derive(Clone, Debug, Default)]
pub(crate) struct ClientSettings {
    pub(crate) keeps_encoding: bool,
    pub(crate) headers: ClientHeaders,
    pub(crate) redirects: Policy,
}

impl ClientSettings {
    /// The settings of `builder`, with redirects narrowed to what `ours` allows too. A builder has
    /// no getters, and shows its settings only through `Debug`. Tests pin each use.
    pub(crate) fn of(builder: &ClientBuilder, ours: &Policy) -> Self {
        let shown = format!("{builder:?}");
        // A header's value could look like any setting.
        let (before, headers) = shown.split_once("default_headers: ").unwrap_or((&shown, &shown));
        let is_default = |name: &HeaderName| headers.contains(&format!("\"{name}\": "));
        let headers = ClientHeaders {
            referer: before.contains("referer: true"),
            credentials: CREDENTIALS.into_iter().filter(is_default).collect(),
        };
        let mut redirects = Policy::default();
        if let Some((_, policy)) = before.split_once("redirect_policy: ") {
            let limit = redirect_limit(policy);
            if limit.is_none() && !ours.follows_none() {
                tracing::warn!(
                    "the client's custom redirect policy cannot be consulted, so no redirect is \
                     followed; move it to SignMiddleware::filter_redirects"
                );
            }
            redirects.limit = Some(limit.unwrap_or(0));
        }
        redirects.narrow(ours);
        Self { keeps_encoding: false, headers, redirects }
    }
}

/// How many redirects the policy at the start of `shown` follows, unless it is a custom one.
fn redirect_limit(shown: &str) -> Option<usize> {
    if shown.starts_with("Policy(None)") {
        return Some(0);
    }
    shown.strip_prefix("Policy(Limit(")?.split_once(')')?.0.parse().ok()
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
