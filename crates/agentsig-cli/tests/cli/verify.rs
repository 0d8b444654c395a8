//! What `verify` concludes, and how it says so.

use serde_json::json;

use crate::support::{AIP, APERTOID, Folder, Ran, SIGILUM, WEB_BOT_AUTH, assert_has};

#[test]
fn each_scheme_verifies_with_its_own_local_key_and_no_other() {
    let (folder, stranger) = (Folder::new(), Folder::new());
    for (signer, scheme, agent) in [
        (WEB_BOT_AUTH, "web-bot-auth", "https://bot.example"),
        (APERTOID, "apertoid", "apertoid:bot@example.com"),
        (SIGILUM, "sigilum", "did:sigilum:alice"),
        (AIP, "aip", "aip:partner"),
    ] {
        let head = folder.head(signer, "GET", "/a?b=1");
        let report = folder.verify(&head);
        assert_eq!(
            [&report["scheme"], &report["agent"], &report["reason"]],
            [&json!(scheme), &json!(agent), &json!(null)]
        );
        assert_has(report["notes"][0].as_str().unwrap(), "https://api.example is taken from Host");

        let report = stranger.verify(&head);
        let signature = &report["signatures"][0];
        assert!(report["agent"].is_null() && signature["diagnosis"].is_null(), "{report}");
        assert!(signature["claimed_agent"] == agent && signature["fix"].is_string(), "{report}");
    }
}

#[test]
fn sigilum_without_an_approval_is_explained_and_never_verified() {
    let folder = Folder::new();
    let report = folder.verify_with("", folder.head(SIGILUM, "GET", "/"));
    assert_eq!([&report["outcome"], &report["reason"]], ["unverified", "unknown_key"]);
    let text = folder.run("verify request.txt").stdout;
    assert_has(&text, "| \"@method\": get");
    assert_has(&text, "does fit");
    assert_has(&text, "--approve");
}

#[test]
fn an_old_request_is_expired_except_at_its_own_time() {
    let folder = Folder::new();
    let head = folder.head(&format!("{AIP} --at 1700000000"), "GET", "/");
    let report = folder.verify(&head);
    let signature = &report["signatures"][0];
    assert_eq!(signature["checks"][3], json!({ "check": "time", "passed": false }));
    assert_has(signature["fix"].as_str().unwrap(), "--at 2023-11-14T22:13:20Z");
    assert_has(signature["base"].as_str().unwrap(), "GET\n/\n");
    for at in ["1700000000", "2023-11-14T23:13:20+01:00"] {
        let report = folder.verify_with(&format!("--secrets secrets.toml --at {at}"), &head);
        assert_eq!(report["outcome"], "verified");
    }
    assert_has(&folder.refused("verify --at 1700000000000 request.txt"), "milliseconds");
}

#[test]
fn an_unsigned_request_has_every_field_and_exits_with_1() {
    let folder = Folder::new();
    folder.write("in", "GET / HTTP/1.1\nHost: api.example\n");
    let stdin = std::fs::File::open(folder.path("in")).unwrap();
    let mut report = Ran::of(folder.command("verify --json -").stdin(stdin)).report();
    report["notes"].take();
    let expected = json!({
        "outcome": "unsigned", "reason": null, "scheme": null, "agent": null, "signatures": [], "notes": null,
    });
    assert_eq!(report, expected);
}

#[test]
fn with_a_configuration_host_is_not_trusted_and_redis_is_not_contacted() {
    let folder = Folder::new();
    let redis = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    redis.set_nonblocking(true).unwrap();
    let address = redis.local_addr().unwrap();
    let tables = format!("aip.secrets = 'secrets.toml'\nnonces.redis = 'redis://{address}'");
    folder.write("c.toml", format!("origins = ['https://api.example']\n{tables}"));
    let head = folder.head(AIP, "GET", "/");
    assert_eq!(folder.verify_with("--config c.toml", &head)["outcome"], "verified");
    assert!(redis.accept().is_err());
    let elsewhere = head.replace("api.example", "other.example");
    assert_eq!(folder.verify_with("--config c.toml", elsewhere)["reason"], "wrong_origin");
}

#[test]
fn the_origin_option_overrides_host() {
    let folder = Folder::new();
    let head = folder.head(WEB_BOT_AUTH, "GET", "/");
    for host in ["Host: app:8080\n", ""] {
        let head = head.replace("Host: api.example\n", host);
        let report = folder.verify_with("--key agent.key --origin https://api.example", head);
        assert_eq!(report["outcome"], "verified");
    }
}

#[test]
fn a_callers_control_characters_are_escaped() {
    let folder = Folder::new();
    let head = folder.head(AIP, "GET", "/a").replace("/a ", "/a\u{9b}2J\u{202e} ");
    assert_has(folder.verify(head)["signatures"][0]["base"].as_str().unwrap(), "\u{9b}2J\u{202e}");
    for format in ["", "--json"] {
        let shown =
            folder.run(&format!("verify --secrets secrets.toml {format} request.txt")).stdout;
        assert!(shown.contains("202e") && !shown.contains(['\u{9b}', '\u{202e}']), "{shown}");
    }
}

#[test]
fn colour_is_off_in_a_pipe_and_under_no_color() {
    let folder = Folder::new();
    folder.write("request.txt", folder.head(AIP, "GET", "/"));
    let is_coloured = |variables: &[&str]| {
        let mut verify = folder.command("verify request.txt");
        Ran::of(verify.envs(variables.iter().map(|name| (name, "1")))).stdout.contains('\x1b')
    };
    assert!(is_coloured(&["CLICOLOR_FORCE"]));
    assert!(!is_coloured(&[]) && !is_coloured(&["CLICOLOR_FORCE", "NO_COLOR"]));
}

const RULES: &str = r#"
origins = ["https://api.example"]
mode = "optional"
[aip]
secrets = "secrets.toml"
[[web_bot_auth.agents]]
url = "https://bot.example"
keys = "agent.key"

[[rules]]
name = "writes"
methods = ["POST"]
paths = ["/api/*"]
mode = "require"
allow = ["aip:partner"]
require = ["method", "path", "nonce"]
"#;

#[test]
fn with_a_configuration_it_names_the_rule_and_why_the_request_met_or_missed_it() {
    let folder = Folder::new();
    folder.write("agentsig.toml", RULES);
    let unsigned = |target| format!("POST {target} HTTP/1.1\nHost: api.example\n");
    let cases = [
        (folder.head(AIP, "POST", "/api/a"), json!("writes"), true, "aip:partner is allowed here"),
        (
            folder.head(WEB_BOT_AUTH, "POST", "/api/a"),
            json!("writes"),
            false,
            "does not allow https://bot.example",
        ),
        (
            folder.head(WEB_BOT_AUTH, "GET", "/api/a"),
            json!(null),
            true,
            "https://bot.example is verified",
        ),
        (unsigned("/%61pi/a"), json!("writes"), false, "require refuses an unsigned request"),
        (unsigned("/other"), json!(null), true, "optional lets through an unsigned request"),
    ];
    for (request, rule, passes, why) in cases {
        let ruling = &folder.verify_with("--config agentsig.toml", request)["ruling"];
        assert_eq!((&ruling["rule"], &ruling["passes"]), (&rule, &json!(passes)), "{ruling}");
        assert_has(ruling["why"].as_str().unwrap(), why);
        let shown = folder.run("verify --config agentsig.toml request.txt").stdout;
        assert_has(&shown, why);
        assert_has(&shown, rule.as_str().unwrap_or("none matches"));
    }
}

#[test]
fn it_names_what_a_rule_requires_and_the_signature_lacks() {
    let folder = Folder::new();
    let config = RULES
        .replace("[aip]", "[aip]\ndangerous_exclude_query = true")
        .replace("\"nonce\"", "\"query\"");
    folder.write("agentsig.toml", config);
    let request = folder.head(AIP, "POST", "/api/a").replace("/api/a", "/api/a?added");
    let report = folder.verify_with("--config agentsig.toml", request);
    assert_eq!(report["reason"], "insufficient_coverage");
    assert_has(report["ruling"]["why"].as_str().unwrap(), "does not cover: query");
}

#[test]
fn doubts_and_mistakes_in_rules_and_rates_have_their_line() {
    let folder = Folder::new();
    let check = |more: &str| {
        let proxy = "[proxy]\nlisten = \"127.0.0.1:0\"\nupstream = \"http://127.0.0.1:1\"";
        folder.write("agentsig.toml", format!("{RULES}{more}\n{proxy}"));
        folder.run("proxy --check --config agentsig.toml")
    };
    let cases = [
        ("[[rules]]\nmethods = [\"post\"]\npaths = [\"/api/v1\"]", 0, "line 17", "can never match"),
        ("[[rules]]\nallow = [\"did:sigilum:alice\"]", 0, "line 18", "any enabled scheme"),
        ("[[rules]]\nname = \"a\"\npaths = [\"api*\"]", 2, "line 19", "as in \"/api/*\""),
        ("[[rules]]\npath = [\"/a\"]", 2, "line 18", "`paths`"),
        ("[[rules]]\nrequire = [\"bdoy\"]", 2, "line 18", "`body`"),
        ("[[rates]]\nper_secs = 1\nrequests = 0", 2, "line 19", "at least 1"),
    ];
    for (more, status, line, said) in cases {
        let ran = check(more);
        assert_eq!(ran.status, status, "{ran:?}");
        ["agentsig.toml", line, said].iter().for_each(|part| assert_has(&ran.stderr, part));
    }
    assert!(!check("").stderr.contains("warning"));
}

#[test]
fn sign_takes_web_bot_auth_by_default() {
    let folder = Folder::new();
    let head = folder.head("--key agent.key --agent https://bot.example", "GET", "/");
    assert_eq!(folder.verify(head)["scheme"], "web-bot-auth");
}

#[test]
fn the_help_names_every_scheme() {
    let help = Folder::new().ok("--help");
    assert_has(&help, "Web Bot Auth, ApertoID, Sigilum, AIP, plain RFC 9421 and UCP");
}

#[test]
fn a_configuration_can_come_from_stdin() {
    let folder = Folder::new();
    let party = "[[httpsig]]\nname = 'acme'\nkeys = 'agent.key'";
    let proxy = "[proxy]\nlisten = '127.0.0.1:0'\nupstream = 'http://127.0.0.1:1'";
    folder.write("site.toml", format!("origins = ['https://api.example']\n{party}\n{proxy}"));
    folder.write("request.txt", folder.head("--scheme httpsig --key agent.key", "GET", "/"));
    for (line, status) in [
        ("verify --config - request.txt", 0),
        ("check --config - httpsig:acme", 0),
        ("serve --check --config -", 0),
        ("verify --config - -", 2),
    ] {
        let stdin = std::fs::File::open(folder.path("site.toml")).unwrap();
        let ran = Ran::of(folder.command(line).stdin(stdin));
        assert_eq!(ran.status, status, "{line}: {ran:?}");
        assert!(status == 0 || ran.stderr.contains("only one input"), "{ran:?}");
    }
}
