use std::time::Duration;

use http::{Extensions, HeaderName, HeaderValue};
use reqwest::redirect;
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
    pub(crate) timeout: Option<Duration>,
}

impl ClientSettings {
    /// The settings of `builder`, with redirects narrowed to what `ours` allows too.
    pub(crate) fn of(builder: &ClientBuilder, ours: &Policy) -> Self {
        Self::read(builder, ours, |builder| format!("{builder:?}"))
    }

    /// A builder has no getters, and shows its settings only through `Debug`, whose text any release
    /// may change. So redirects are followed only if known settings can be read back from it.
    fn read(
        builder: &ClientBuilder,
        ours: &Policy,
        show: impl Fn(&ClientBuilder) -> String,
    ) -> Self {
        let (mut settings, mut obstacle) = Self::parse(&show(builder));
        let credentials = CREDENTIALS.map(|name| (name, HeaderValue::from_static("secret")));
        let is_read = |(policy, limit)| {
            let known = ClientBuilder::new().default_headers(credentials.iter().cloned().collect());
            let (read, _) = Self::parse(&show(&known.redirect(policy)));
            read.redirects.limit == Some(limit) && read.headers.credentials == CREDENTIALS
        };
        let known = [
            (redirect::Policy::limited(3), 3),
            (redirect::Policy::none(), 0),
            (redirect::Policy::custom(|hop| hop.stop()), 0),
        ];
        if !known.into_iter().all(is_read) {
            settings.redirects.limit = Some(0);
            obstacle = Some(
                "this version of reqwest does not show a client's default headers and redirect \
                 policy, so no redirect is followed; update agentsig",
            );
        }
        if let Some(obstacle) = obstacle.filter(|_| !ours.follows_none()) {
            tracing::warn!("{obstacle}");
        }
        settings.redirects.narrow(ours);
        settings
    }

    /// The settings, and what keeps redirects from being followed against the user's wish.
    fn parse(shown: &str) -> (Self, Option<&'static str>) {
        // A header's value could look like any setting.
        let (before, after) = shown.split_once("default_headers: ").unwrap_or((shown, shown));
        let is_default = |name: &HeaderName| after.contains(&format!("\"{name}\": "));
        let headers = ClientHeaders {
            referer: before.contains("referer: true"),
            credentials: CREDENTIALS.into_iter().filter(is_default).collect(),
        };
        let timeout = after.rsplit_once(", timeout: ").and_then(|(_, rest)| duration(rest));
        let limit = before.split_once("redirect_policy: ").map(|(_, rest)| redirect_limit(rest));
        let mut redirects = Policy::default();
        redirects.limit = limit.map(Option::unwrap_or_default);
        let custom = "the client's custom redirect policy cannot be consulted, so no redirect is \
                      followed; move it to SignMiddleware::filter_redirects";
        let settings = Self { keeps_encoding: false, headers, redirects, timeout };
        (settings, (limit == Some(None)).then_some(custom))
    }
}

/// The `Duration` at the start of `shown`, such as `1.5s` or `200ms`.
fn duration(shown: &str) -> Option<Duration> {
    let text = shown.split([',', ' ']).next()?.strip_suffix('s')?;
    let (number, scale) = text.strip_suffix('m').map_or((text, 1.0), |millis| (millis, 1e-3));
    Duration::try_from_secs_f64(number.parse::<f64>().ok()? * scale).ok()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_redirect_is_followed_if_reqwest_words_its_settings_differently() {
        for (today, changed, follows) in [
            ("accepts", "encodings", true),
            ("\"authorization\": \"secret\", ", "", false),
            ("\": ", "\" => ", false),
            ("redirect_policy", "redirects", false),
            ("Policy(Custom)", "Policy(Limit(10))", false),
        ] {
            let show = |builder: &ClientBuilder| format!("{builder:?}").replace(today, changed);
            let settings = ClientSettings::read(&ClientBuilder::new(), &Policy::default(), show);
            assert_eq!(!settings.redirects.follows_none(), follows, "{today}");
        }
    }
}
