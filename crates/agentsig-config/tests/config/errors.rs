//! Each mistake gets its file, line and key, and what to do about it.

use agentsig_config::Config;

use crate::File;

/// Each case is a file, in which `#!` marks the line at fault, then the key, then the advice.
async fn assert_explained(cases: &[(&str, &str, &str)]) {
    let mut wrong = Vec::new();
    for (lines, key, advice) in cases {
        let mut text = (*lines).to_owned();
        if !text.contains("origins") {
            text.insert_str(0, "origins = ['https://api.example']\n");
        }
        if !text.contains("web_bot_auth") {
            text += "\n[web_bot_auth]";
        }
        let file = File::new(&text);
        let built = async { Config::load(file.path())?.layer().await };
        let error = built.await.expect_err(lines).to_string();
        let line = 1 + text.lines().position(|line| line.contains("#!")).unwrap();
        let key = if key.is_empty() { String::new() } else { format!(", in `{key}`") };
        let place = format!("{}: line {line}{key}: ", file.path().display());
        if !error.starts_with(&place) || !error.contains(advice) || error.contains("hunter2") {
            wrong.push(format!("{text}\n=> {error}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[tokio::test]
async fn a_slip_in_a_name_gets_the_nearest_one() {
    assert_explained(&[
        ("mdoe = 'observe' #!", "", "did you mean `mode`?"),
        ("[forward-auth] #!", "", "did you mean `forward_auth`?"),
        ("[[rule]] #!", "", "did you mean `rules`?"),
        ("[[rules]]\n[[rules]]\npath = ['/'] #!", "rules", "did you mean `paths`?"),
        ("[apertoid]\nwindow = 60 #!", "apertoid", "did you mean `window_secs`?"),
        ("[nonces]\nzzz = 1 #!", "nonces", "expected one of `memory_capacity`"),
        ("mode = 'required' #!", "mode", "did you mean `require`?"),
        ("[forward_auth]\ngateway = 'HAProxy' #!", "forward_auth.gateway", "mean `haproxy`?"),
    ])
    .await;
}

#[tokio::test]
async fn a_key_in_the_wrong_table_is_told_where_it_belongs() {
    assert_explained(&[
        ("[apertoid]\nmode = 'observe' #!", "apertoid", "put it above the first table"),
        ("[apertoid]\ndeny = [] #!", "apertoid", "put it above the first table"),
        ("upstream = 'http://a' #!", "", "it belongs in [proxy]"),
        ("redis = 'redis://:hunter2@a' #!", "", "it belongs in [nonces]"),
    ])
    .await;
}

#[tokio::test]
async fn advice_about_one_rate_or_rule_does_not_open_the_whole_site() {
    assert_explained(&[
        ("[[rates]]\nmode = 'observe' #!", "rates", "write `trial = true`"),
        ("[[rates]]\nallow = [] #!", "rates", "in `agents`"),
        ("[[rules]]\nnamed_agents = [] #!", "rules", "would apply to every request"),
        ("[[httpsig]]\nmode = 'observe' #!", "httpsig", "set it in [[rules]]"),
        ("deny = ['GPTBot'] #!", "deny", "not its User-Agent"),
        ("[[rules]]\ndeny = ['203.0.113.0/24'] #!", "rules.deny", "a rule with addresses"),
    ])
    .await;
}

#[tokio::test]
async fn a_mistake_in_a_rule_for_every_caller_has_its_line() {
    let rate = "[[rates]]\nrequests = 1\nper_secs = 1\n";
    assert_explained(&[
        ("[[rules]]\nunlisted = 'deny' #!", "rules.unlisted", "`pass` or `refuse`"),
        (
            "[[rules]]\naddresses = ['::1']\n[[rules]]\naddresses = ['lan'] #!",
            "rules.addresses",
            "10.0.0.0/8",
        ),
        ("[[rules]]\nrequire_headers = ['a b'] #!", "rules.require_headers", "not a header"),
        ("[[rules]]\nrefusal = { status = 200 } #!", "rules.refusal", "400 to 499"),
        ("[[rules]]\nrefusal = { body = 1 } #!", "rules.refusal.body", "{ file = "),
        ("refusal.body.file = 'gone.html' #!", "refusal", "gone.html"),
        ("trusted_proxies = ['lb'] #!", "trusted_proxies", "10.0.0.0/8"),
        (&format!("{rate}by = 'ip' #!"), "rates.by", "`agent` or `address`"),
        (&format!("{rate}by = 'address'\nshared = true #!"), "rates.shared", "leave one"),
    ])
    .await;
}

#[tokio::test]
async fn a_value_of_the_wrong_kind_is_shown_the_right_kind() {
    assert_explained(&[
        ("allow = 'hunter2' #!", "allow", r#"a list, as in ["a", "b"]"#),
        ("[rules] #!", "rules", "write [[rules]]"),
        ("apertoid = true #!", "apertoid", "a table, as in [apertoid]"),
        ("body_timeout_secs = '30s' #!", "body_timeout_secs", "without quotes or a unit"),
        ("mode = hunter2 #!", "mode", "quote"),
        ("hunter2hunter2== #!", "", ""),
        ("[proxy] #!\nlisten = '127.0.0.1:0'", "proxy", "`upstream` is missing"),
        ("[proxy]\nlisten = ':8080' #!", "proxy.listen", r#""127.0.0.1:8080""#),
        ("[proxy]\ntrusted_proxies = ['10.0.0.0/33'] #!", "proxy.trusted_proxies", "10.0.0.0/8"),
    ])
    .await;
}

#[tokio::test]
async fn the_line_does_not_depend_on_the_words_of_the_message() {
    let party = "[[httpsig]]\nname = 'a'\nsecret = 'hunter2'\n[[httpsig]]\nname = 'b'";
    assert_explained(&[
        (&format!("{party}\nkeys = 'gone.json' #!"), "httpsig.keys", "configuration's folder"),
        (&format!("{party}\nkeys_url = 'http://b.example' #!"), "httpsig.keys_url", "https"),
        (&format!("{party}\nsecret = 'x'\ntags = ['\"'] #!"), "httpsig.tags", "no quote"),
        (&format!("{party}\nsecret = 'x'\nalg = 'ed25519' #!"), "httpsig.alg", "no key for"),
        ("[ucp]\nresponse_key_id = 'a' #!", "ucp.response_key_id", "needs response_key"),
        ("[web_bot_auth]\nrequire_components = [\n'date',\n'a b', #!\n]", "web_bot_auth.require_components", ""),
        ("[sigilum.feed]\nurl = 'https://a.example'\nservice = 'gone'\nservice_key = 'hunter2'\nidentity = 'gone' #!", "sigilum.feed.identity", "configuration's folder"),
        ("[aip.keys]\n'a.b' = { file = 'gone' } #!", "aip.keys.a.b.file", "gone"),
        ("[discovery]\nproxy = 'socks5://:hunter2@a' #!", "discovery.proxy", "http"),
        ("[discovery]\nnameservers = [] #!", "discovery.nameservers", "empty"),
        ("[discovery.pinned_txt]\na = []\n'b c' = [] #!", "discovery.pinned_txt.b c", "DNS name"),
        ("[discovery.pinned_directories]\n'https://a.example/?hunter2' = 'gone' #!", "discovery.pinned_directories.https://a.example/?…", "gone"),
        ("[nonces]\nmemory_capacity = 1\nnamespace = 'a' #!", "nonces.namespace", "needs redis"),
        ("[nonces]\nredis = 'redis://127.0.0.1:1'\ntimeout_secs = 0 #!", "nonces.timeout_secs", "zero"),
        ("[nonces]\nredis_cluster = [\n'redis://127.0.0.1:1',\n'nope://:hunter2@a', #!\n]", "nonces.redis_cluster", "valid"),
    ])
    .await;
}

#[tokio::test]
async fn a_mistake_that_shows_only_after_parsing_still_has_its_line() {
    assert_explained(&[
        ("origins = [\n'https://a.example',\n'http://b.example/', #!\n]", "origins", "dangerous_allow_http"),
        ("origins = ['api.example'] #!", "origins", "https://"),
        ("origins = [] #!", "origins", "as in"),
        ("allow = [\n'https://bot.example',\n'bot.example', #!\n]", "allow", "https://bot.example"),
        ("mode = 'require'\nnamed_agents = ['aip:a'] #!", "named_agents", "its scheme's table"),
        ("[host_aliases]\na = 'https://api.example'\nb = 'https://b.example' #!", "host_aliases.b", "among the origins"),
        ("max_signatures = 0 #!", "max_signatures", "at least 1"),
        ("max_buffered_bytes = 1 #!", "max_buffered_bytes", "must not exceed"),
        ("min_rsa_bits = 1024 #!", "min_rsa_bits", "2048"),
        ("[apertoid]\nwindow_secs = 1 #!\n[aip]\nwindow_secs = 300\nkeys = {}", "apertoid.window_secs", "60"),
        ("[apertoid]\nclaimed_domain_header = 'a b' #!", "apertoid.claimed_domain_header", "header name"),
        ("[sigilum] #!", "sigilum", "set approved"),
        ("[aip]\nsecrets = 'gone.toml' #!", "aip.secrets", "starts from the configuration's folder"),
        ("[aip.keys]\na = { env = 'AGENTSIG_UNSET' } #!", "aip.keys.a.env", "unset"),
        ("[web_bot_auth]\nskew_secs = 1\nnonce_secret = { file = 'gone' } #!", "web_bot_auth.nonce_secret.file", "No such file"),
        ("[[web_bot_auth.agents]]\nurl = 'https://a.example'\n[[web_bot_auth.agents]]\nurl = 'http://b.example' #!", "web_bot_auth.agents.url", "https"),
        ("[[web_bot_auth.agents]]\nurl = 'https://a.example'\nkeys = 'gone.json' #!", "web_bot_auth.agents.keys", "gone.json"),
        ("[discovery]\ndnssec = false\nmax_ttl_secs = 1 #!", "discovery.max_ttl_secs", "min_ttl"),
        ("[discovery]\nextra_ca = 'c.toml' #!", "discovery.extra_ca", "certificates in PEM"),
        ("[discovery]\ndangerous_allow_networks = ['everything'] #!", "discovery.dangerous_allow_networks", ""),
        ("[nonces]\nmemory_capacity = 0 #!", "nonces.memory_capacity", "at least 1"),
        ("[nonces]\nredis = 'nope://:hunter2@a' #!", "nonces.redis", ""),
        ("[[rules]]\npaths = ['/a']\n[[rules]]\npaths = ['/a**b'] #!", "rules.paths", "/*"),
        ("[[rates]]\nper_secs = 1\nrequests = 0 #!", "rates.requests", ""),
    ])
    .await;
}
