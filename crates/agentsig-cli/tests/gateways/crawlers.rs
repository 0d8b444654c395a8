//! Crawlers behind our proxy and each gateway. Only the tests' own are named, so no list is fetched.

use serde_json::{Value, json};

use crate::cases::LIE;
use crate::front::{Front, Kind};
use crate::particulars::GATEWAYS;
use crate::site::Service;
use crate::support::{Folder, WEB_BOT_AUTH, assert_has};
use crate::wire::Sent;

/// A whole policy, with no scheme.
const POLICY: &str = "origins = ['https://api.example']
mode = 'optional'
deny = ['purpose:training']";
const CRAWLERS: &str = "trusted_proxies = ['127.0.0.1', '127.0.0.3']
[crawlers]
[[crawlers.custom]]
name = 'examplebot'
operator = 'example'
purpose = 'search'
user_agents = ['ExampleBot']
addresses = ['192.0.2.0/24']
[[crawlers.custom]]
name = 'examplelearner'
operator = 'example'
purpose = 'training'
user_agents = ['ExampleLearner']
addresses = ['192.0.2.0/24']
[[crawlers.custom]]
name = 'examplesigner'
operator = 'example'
purpose = 'assistant'
user_agents = ['ExampleSigner']
agents = ['https://bot.example']
[[robots]]
file = 'robots.txt'
enforce = true
";
const ROBOTS: &str = "User-agent: *\nDisallow: /drafts/\n";
const BOT: &str = "Mozilla/5.0 (compatible; ExampleBot/1.0)";
const BROWSER: &str = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0";
const LISTED: &str = "192.0.2.7";
const UNLISTED: &str = "198.51.100.7";

/// The test stands for a CDN at 127.0.0.3. For 127.0.0.1, Envoy would report the machine's address.
const CDN: u8 = 3;
/// Only Traefik's files must be told of it.
const BEHIND_CDN: [(&str, &str); 2] = [
    (
        "# forwardedHeaders: { trustedIPs: [203.0.113.0/24] }",
        "forwardedHeaders: { trustedIPs: [127.0.0.3] }",
    ),
    ("middlewares: [agentsig]", "middlewares: [agentsig-behind-cdn]"),
];

fn get(path: &str, user_agent: &str, client: &str) -> Sent {
    let lines = format!("User-Agent: {user_agent}\nX-Forwarded-For: {client}");
    Sent::unsigned("GET", path).with(&lines)
}

fn start(kind: Kind) -> Front {
    let mut front = Front::with_edits(kind, &BEHIND_CDN).ready();
    front.folder.write("robots.txt", ROBOTS);
    front.restart_bare(POLICY, CRAWLERS);
    front
}

/// The outcome, the crawler and the purpose that the application was told.
#[track_caller]
fn told(front: &Front, request: &Sent) -> [String; 3] {
    let (answer, arrival) = front.send_from(CDN, request);
    assert_eq!(answer.status, 200, "{answer:?}");
    let arrival = arrival.unwrap();
    ["outcome", "crawler", "purpose"].map(|name| arrival.header(&format!("agentsig-{name}")))
}

#[track_caller]
fn assert_refused(front: &Front, request: &Sent, reason: &str) {
    let (answer, arrival) = front.send_from(CDN, request);
    assert!(answer.status == 403 && arrival.is_none(), "{answer:?} {arrival:?}");
    assert_has(&answer.body, reason);
}

/// What is not removed before the check is refused by it.
fn assert_no_callers_copy_arrives(kind: Kind, front: &Front) {
    let is_refused = matches!(kind, Kind::Nginx | Kind::Traefik | Kind::Envoy);
    for name in ["Agentsig-Crawler", "Agentsig-Purpose"] {
        for user_agent in [BROWSER, BOT] {
            let request = get("/a", user_agent, LISTED).with(&format!("{name}: {LIE}"));
            let (answer, arrival) = front.send_from(CDN, &request);
            let expected = if is_refused { (400, false) } else { (200, true) };
            assert_eq!((answer.status, arrival.is_some()), expected, "{kind:?}: {name}");
            let (_, hidden) = front.send_from(CDN, &request.with(&format!("Connection: {name}")));
            assert!(!format!("{arrival:?} {hidden:?}").contains(LIE), "{arrival:?} {hidden:?}");
        }
    }
}

fn crawlers_are_told_apart(kind: Kind) {
    let mut front = start(kind);
    let nobody = ["unsigned", "", ""];
    assert_eq!(told(&front, &get("/a", BOT, LISTED)), ["unsigned", "examplebot", "search"]);
    assert_eq!(told(&front, &get("/a", BROWSER, LISTED)), nobody);
    assert_eq!(told(&front, &get("/drafts/a", BROWSER, UNLISTED)), nobody);
    // These are only claimed, or may read robots.txt whoever they are.
    assert_eq!(told(&front, &get("/a", BOT, "10.0.0.7")), nobody);
    assert_eq!(told(&front, &get("/robots.txt", BOT, UNLISTED)), nobody);
    assert_refused(&front, &get("/a", BOT, UNLISTED), "impostor");
    assert_refused(&front, &get("/a", "ExampleLearner/2", LISTED), "not_allowed");
    assert_refused(&front, &get("/drafts/a", BOT, LISTED), "disallowed_by_robots");
    // The start of the list is the caller's own word.
    assert_eq!(told(&front, &get("/a", BOT, &format!("{LISTED}, {UNLISTED}"))), nobody);
    assert_no_callers_copy_arrives(kind, &front);

    front.restart(CRAWLERS);
    let signed = front.folder.signed(WEB_BOT_AUTH, "GET", "/a");
    assert_eq!(told(&front, &signed), ["verified", "examplesigner", "assistant"]);
    assert_eq!(told(&front, &get("/open/a", BOT, UNLISTED)), nobody);
}

#[test]
fn crawlers_are_told_apart_through_our_proxy() {
    crawlers_are_told_apart(Kind::Proxy);
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn crawlers_are_told_apart_through_each_gateway() {
    for kind in GATEWAYS {
        println!("through {kind:?}");
        crawlers_are_told_apart(kind);
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways, and the repository's history"]
fn the_released_files_keep_working_and_let_no_callers_copy_through() {
    for kind in GATEWAYS {
        println!("through {kind:?}");
        let mut front = Front::released(kind, "2bea485").ready();
        front.folder.write("robots.txt", ROBOTS);
        // Some of those files report no address but their own peer's.
        let crawlers = CRAWLERS.replace("addresses = [", "addresses = ['127.0.0.3', ");
        for more in ["", &crawlers] {
            front.restart(more);
            let browser = Sent::unsigned("GET", "/a").with(&format!("User-Agent: {BROWSER}"));
            assert_eq!(told(&front, &browser), ["unsigned", "", ""]);
            let signed = front.folder.signed(WEB_BOT_AUTH, "GET", "/a");
            assert_eq!(told(&front, &signed)[0], "verified");
            assert_no_callers_copy_arrives(kind, &front);
        }
        let from_bot = |path| Sent::unsigned("GET", path).with(&format!("User-Agent: {BOT}"));
        // The others copy every header of ours, whatever its name.
        let lists_headers = matches!(kind, Kind::Nginx | Kind::Caddy);
        let name = if lists_headers { "" } else { "examplebot" };
        assert_eq!(told(&front, &from_bot("/a"))[1], name);
        assert_refused(&front, &from_bot("/drafts/a"), "disallowed_by_robots");
    }
}

#[test]
fn a_check_is_answered_with_the_two_headers_only_where_they_are_needed() {
    let folder = Folder::new();
    folder.write("robots.txt", ROBOTS);
    let facts = "X-Forwarded-Method: GET\nX-Forwarded-Host: api.example\nX-Forwarded-Uri: /a";
    for (gateway, more, unknown, listed) in [
        ("traefik", "", None, None),
        ("caddy", "", Some(""), Some("")),
        ("traefik", CRAWLERS, Some(""), Some("examplebot")),
    ] {
        let service = Service::forward_auth(&folder, gateway, more);
        for (user_agent, expected) in [(BROWSER, unknown), (BOT, listed)] {
            let check = get("/check", user_agent, LISTED).with(facts);
            assert_eq!(check.send(service.address).header("agentsig-crawler"), expected);
            for line in ["Agentsig-Crawler: examplebot", "Agentsig-Purpose: search"] {
                assert_eq!(check.clone().with(line).send(service.address).status, 400);
            }
        }
    }
}

#[test]
fn the_log_and_the_status_page_show_crawlers_apart_from_browsers() {
    let mut front = start(Kind::Proxy);
    for (path, user_agent, client) in [
        ("/verified", BOT, LISTED),
        ("/drafts/a", BOT, LISTED),
        ("/claimed", BOT, "10.0.0.7"),
        ("/false", BOT, UNLISTED),
        ("/false", BOT, UNLISTED),
        ("/false", BOT, UNLISTED),
        ("/denied", "ExampleLearner/2", LISTED),
        ("/browser", BROWSER, UNLISTED),
    ] {
        front.send_from(CDN, &get(path, user_agent, client));
    }
    let service = front.service.as_mut().unwrap();
    let mut end = |path: &str| {
        let line = service.process.line(&[&format!("path={path} ")]);
        line.split_once("server=proxy").unwrap().1.to_owned()
    };
    assert_eq!(end("/verified"), " crawler=examplebot crawler_answer=verified");
    assert_eq!(end("/claimed"), " crawler=examplebot crawler_answer=claimed");
    assert_eq!(end("/false"), " crawler=examplebot crawler_answer=impostor");
    assert_eq!(end("/browser"), "");
    assert_has(end("/drafts/a").split_once(" disallowed_by=\"").unwrap().1, "Disallow: /drafts/");

    let data: Value = serde_json::from_str(&service.page("/status.json")).unwrap();
    assert_eq!(data["requests"]["unsigned"]["total"], 1);
    let rows = data["crawlers"].as_array().unwrap().iter().map(|it| {
        let counts = ["verified", "claimed", "impostor", "disallowed"].map(|of| &it[of]["total"]);
        json!([it["name"], it["purpose"], counts])
    });
    let expected = json!([
        ["examplebot", "search", [2, 1, 3, 1]],
        ["examplelearner", "training", [1, 0, 0, 0]]
    ]);
    assert_eq!(rows.collect::<Value>(), expected);
    let failures = data["failures"].as_array().unwrap().iter();
    let failures = failures.map(|it| json!([it["reason"], it["count"], it["example_agent"]]));
    let expected = json!([
        ["impostor", 3, "crawler:examplebot"],
        ["disallowed_by_robots", 1, "crawler:examplebot"],
        ["not_allowed", 1, "crawler:examplelearner"],
    ]);
    assert_eq!(failures.collect::<Value>(), expected);
    let page = service.page("/");
    for part in ["<bdi>examplebot</bdi>", r#"data-label="impostor">3<"#, "trusted_proxies"] {
        assert_has(&page, part);
    }
}
