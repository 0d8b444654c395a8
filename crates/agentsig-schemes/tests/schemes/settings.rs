//! Settings that would do less, or more, than the operator meant.

use std::collections::HashSet;
use std::time::Duration;

use agentsig_core::keys::Secret;
use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::scheme::Scheme;
use agentsig_core::{Verifier, VerifierBuilder};
use agentsig_schemes::aip::Aip;
use agentsig_schemes::apertoid::ApertoId;
use agentsig_schemes::sigilum::Sigilum;
use agentsig_schemes::web_bot_auth::{AgentPolicy, ReplayPolicy, WebBotAuth};

struct Only(Source);

impl KeyResolver for Only {
    fn serves(&self, source: Source) -> bool {
        source == self.0
    }
}

fn builder(scheme: WebBotAuth<Only>) -> VerifierBuilder {
    Verifier::builder("https://api.example.com").scheme(scheme)
}

fn scheme() -> WebBotAuth<Only> {
    WebBotAuth::new(Only(Source::Directory))
}

#[test]
fn an_allow_list_does_not_drop_a_query_silently() {
    assert!(builder(scheme()).allow(["https://host.example/keys"]).build().is_ok());
    assert!(builder(scheme()).allow(["https://host.example/keys?tenant=7"]).build().is_err());
}

#[test]
fn an_error_does_not_repeat_a_password() {
    let url = "https://me:hunter2@bot.example";
    for builder in
        [builder(scheme()).allow([url]), builder(scheme().agent(url, AgentPolicy::new()))]
    {
        let error = builder.build().unwrap_err().to_string();
        assert!(error.contains("bot.example") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn web_bot_auth_needs_directories_or_pins() {
    let error = builder(WebBotAuth::new(Only(Source::Secret))).build().unwrap_err();
    assert!(error.to_string().contains("no directories"));
}

#[test]
fn window_settings_differ_exactly_when_a_window_may() {
    const BOT: &str = "https://bot.example";
    let (keys, minute) = (|| Only(Source::Secret), Duration::from_secs(60));
    let issuing = || scheme().issue_nonces(Secret::generate());
    let families = [
        [
            scheme(),
            scheme().skew(minute),
            scheme().max_lifetime(minute),
            scheme().agent(BOT, AgentPolicy::new().max_lifetime(minute)),
            scheme().agent("https://other.example", AgentPolicy::new().max_lifetime(minute)),
            issuing(),
            issuing().agent(BOT, AgentPolicy::new().replay(ReplayPolicy::Check)),
        ]
        .map(|it| it.window_settings())
        .to_vec(),
        [
            Sigilum::new(keys()),
            Sigilum::new(keys()).skew(minute),
            Sigilum::new(keys()).max_age(minute),
        ]
        .map(|it| it.window_settings())
        .to_vec(),
        [ApertoId::new(keys()), ApertoId::new(keys()).window(minute)]
            .map(|it| it.window_settings())
            .to_vec(),
        [Aip::new(keys()), Aip::new(keys()).window(minute)].map(|it| it.window_settings()).to_vec(),
    ];
    for texts in families {
        assert_eq!(texts.iter().flatten().collect::<HashSet<_>>().len(), texts.len(), "{texts:?}");
    }
    let unrelated = scheme().require_covered_body().agent(BOT, AgentPolicy::new());
    assert_eq!(unrelated.window_settings(), scheme().window_settings());
}
