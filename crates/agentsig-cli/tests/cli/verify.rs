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
