//! The manual: guides that each lead to one goal, and a reference page for each topic.
//!
//! If signed requests are new to you, begin with [How signing works](guides::how_signing_works).
//!
//! | To | Read |
//! |---|---|
//! | verify requests in a server | [`verifying`], then [`guides::observe_to_require`] and [`rules`] |
//! | know crawlers that do not sign | [`guides::crawlers`] |
//! | sign an agent's requests | [`signing`], then [`guides::publishing_keys`] |
//! | test an application | [`guides::testing_handlers`] |
//! | run in production | [`guides::several_nodes`], [`deploying`] and [`security`] |
//! | understand a refusal | [`guides::refused`] |

// The pages are those of `docs/`. A package holds only what is under its own folder, so `manual/`
// has a symbolic link to each. Their samples are tested by `examples/manual.rs`.
macro_rules! pages {
    ($($name:ident = $path:literal,)*) => {$(
        #[doc = include_str!(concat!("../manual/", $path))]
        #[doc = include_str!("../manual/links.html")]
        pub mod $name {}
    )*};
}

/// Guides by goal.
pub mod guides {
    pages! {
        crawlers = "guides/crawlers.md",
        first_request = "guides/first-request.md",
        how_signing_works = "guides/how-signing-works.md",
        observe_to_require = "guides/observe-to-require.md",
        publishing_keys = "guides/publishing-keys.md",
        refused = "guides/refused.md",
        several_nodes = "guides/several-nodes.md",
        testing_handlers = "guides/testing-handlers.md",
    }
}

pages! {
    aip = "aip.md",
    apertoid = "apertoid.md",
    command = "command.md",
    configuration = "configuration.md",
    conformance = "conformance.md",
    deploying = "deploying.md",
    gateways = "gateways.md",
    httpsig = "httpsig.md",
    keys = "keys.md",
    proxy = "proxy.md",
    reasons = "reasons.md",
    rules = "rules.md",
    run = "run.md",
    security = "security.md",
    sigilum = "sigilum.md",
    signing = "signing.md",
    status = "status.md",
    ucp = "ucp.md",
    verifying = "verifying.md",
    web_bot_auth = "web-bot-auth.md",
}
