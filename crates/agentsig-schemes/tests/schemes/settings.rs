//! Settings that would do less, or more, than the operator meant.

use agentsig_core::resolve::{KeyResolver, Source};
use agentsig_core::{Verifier, VerifierBuilder};
use agentsig_schemes::web_bot_auth::{AgentPolicy, WebBotAuth};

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
