//! Compiles the samples in the README and in `docs/` as doctests.

macro_rules! pages {
    ($($name:ident = $path:literal,)*) => {
        $(#[cfg(doctest)] #[doc = include_str!($path)] mod $name {})*
    };
}

pages! {
    readme = "../README.md",
    aip = "../docs/aip.md",
    apertoid = "../docs/apertoid.md",
    configuration = "../docs/configuration.md",
    deploying = "../docs/deploying.md",
    httpsig = "../docs/httpsig.md",
    keys = "../docs/keys.md",
    rules = "../docs/rules.md",
    sigilum = "../docs/sigilum.md",
    signing = "../docs/signing.md",
    ucp = "../docs/ucp.md",
    verifying = "../docs/verifying.md",
    web_bot_auth = "../docs/web-bot-auth.md",
    crawlers = "../docs/guides/crawlers.md",
    observe_to_require = "../docs/guides/observe-to-require.md",
    testing_handlers = "../docs/guides/testing-handlers.md",
}
