//! Rules, through the layer.

use agentsig_core::Reason::{BadSignature, InsufficientCoverage, NotAllowed};
use agentsig_core::internal::UnseenBody;
use agentsig_core::keys::SigningKey;
use agentsig_core::resolve::Standing;
use agentsig_core::{Mode, Part, Reason, Verdict};
use agentsig_policy::{CustomRefusal, Policy, PolicyBuilder, Rule};
use agentsig_schemes::web_bot_auth::WebBotAuthSigner;
use agentsig_tower::VerifyLayer;
use bytes::Bytes;
use http::Request;
use http_body_util::Full;

use crate::support::*;

const SCRAPER: &str = "https://scraper.example";
const OTHER: &str = "https://other.example";
const ALL: [Part; 5] = [Part::Method, Part::Path, Part::Query, Part::Body, Part::Nonce];

fn builder() -> PolicyBuilder {
    Policy::builder(&verifier(SHOP).origin("https://*.shop.example").build().unwrap())
}

fn with(policy: PolicyBuilder) -> VerifyLayer {
    let verifier = verifier(SHOP).origin("https://*.shop.example").build().unwrap();
    VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy.build().unwrap())
}

fn site() -> VerifyLayer {
    let writes = Rule::new("writes").methods(["post", "PUT"]).paths(["/api/*"]).mode(Mode::Require);
    with(
        builder()
            .deny([SCRAPER])
            .rule(
                Rule::new("open")
                    .paths(["/robots.txt", "/static/*", "/café/*"])
                    .mode(Mode::Observe),
            )
            .rule(writes.allow([BOT, "https://*.signer.example"]).require(ALL))
            .rule(Rule::new("feed").methods(["GET"]).paths(["/feed"]).mode(Mode::Require))
            .rule(Rule::new("admin").hosts(["admin.shop.example"]).mode(Mode::Require)),
    )
}

fn request(method: &str, target: &str) -> Request<Full<Bytes>> {
    let uri = if target.starts_with('/') { format!("{SHOP}{target}") } else { target.to_owned() };
    let body = if method == "POST" { "order" } else { "" };
    Request::builder().method(method).uri(uri).body(body.into()).unwrap()
}

async fn by(agent: &str, request: Request<Full<Bytes>>) -> Request<Full<Bytes>> {
    let body = if request.method() == "POST" { "order" } else { "" };
    sign(WebBotAuthSigner::new(key(), agent).unwrap(), request, Some(body.as_bytes())).await
}

async fn judged(
    layer: &VerifyLayer,
    request: Request<Full<Bytes>>,
) -> (u16, Option<Reason>, String) {
    let response = echo(layer, request).await;
    let rule = response.extensions().get().and_then(Verdict::rule).unwrap_or("-").to_owned();
    (response.status().as_u16(), outcome(&response).1, rule)
}

#[tokio::test]
async fn the_first_rule_that_matches_gives_the_mode_and_its_name() {
    let cases = [
        ("GET", "/static", 200, "open"),
        ("GET", "/static/", 200, "open"),
        ("POST", "/static/a%20b/c", 200, "open"),
        ("GET", "/caf%C3%A9/menu", 200, "open"),
        ("GET", "/staticx", 200, "-"),
        ("GET", "/api/x", 200, "-"),
        ("POST", "/apix", 200, "-"),
        ("POST", "/api", 403, "writes"),
        ("Put", "/api/x?y", 403, "writes"),
        ("HEAD", "/feed", 403, "feed"),
        ("GET", "/Feed/", 403, "feed"),
        ("GET", "/feed/x", 200, "-"),
        ("POST", "/static/../api/x", 403, "writes"),
        ("POST", "/%61pi/x", 403, "writes"),
        ("GET", "https://Admin.shop.example/", 403, "admin"),
        ("GET", "https://admin.shop.example/robots.txt", 200, "open"),
        ("GET", "https://www.shop.example/", 200, "-"),
        // The upstream may serve any of its sites for a host that is not an origin.
        ("GET", "https://admin.shop.example./", 403, "admin"),
        ("GET", "https://admin.shop.example:444/", 403, "admin"),
        ("GET", "https://10.example/robots.txt", 200, "open"),
    ];
    let site = site();
    for (method, target, status, rule) in cases {
        assert_eq!(
            judged(&site, request(method, target)).await,
            (status, None, rule.into()),
            "{method} {target}"
        );
    }
}

#[tokio::test]
async fn white_space_that_a_server_overlooks_leads_to_the_same_rule() {
    let ends = ["%0a", "%0d%0a", "%250A", "/%0a", "%0ax", "%09", "%20", "%1f", "%85", "%C2%A0"];
    let ends = ends.into_iter().chain(["%E2%80%A8"]).map(|end| format!("/feed{end}"));
    for path in ends.chain(["/fe%0aed", "/f%09eed", "/x%0a/feed"].map(String::from)) {
        assert_eq!(judged(&site(), request("GET", &path)).await.0, 403, "{path}");
    }
    for path in ["/feed%20x", "/other%0a", "/feed%C3%A0"] {
        assert_eq!(judged(&site(), request("GET", path)).await.0, 200, "{path}");
    }
}

#[tokio::test]
async fn a_post_must_pass_as_the_method_that_it_stands_in_for() {
    let cases = [
        ("POST", "x-http-method-override", &["get"][..]),
        ("post", "x-http-method", &["GET"]),
        ("POST", "x_http_method_override", &["GET"]),
        ("POST", "x-method-override", &["PATCH", "other, GET"]),
    ];
    for (method, name, lines) in cases {
        let mut request = request(method, "/feed");
        lines.iter().for_each(|line| _ = request.headers_mut().append(name, line.parse().unwrap()));
        assert_eq!(judged(&site(), request).await, (403, None, "feed".into()), "{name}");
    }
}

#[tokio::test]
async fn a_path_with_too_many_readings_must_pass_every_rule() {
    let path = format!("/static/%{}61", "25".repeat(200));
    assert_eq!(judged(&site(), request("POST", &path)).await, (403, None, "writes".into()));
}

#[tokio::test]
async fn a_rule_admits_its_agents_and_names_the_exact_ones() {
    let (site, write) = (site(), || request("POST", "/api/orders?n=1"));
    for (agent, standing) in
        [(BOT, Standing::Named), ("https://eu.signer.example", Standing::Stranger)]
    {
        let (verdict, _) = seen(&site, by(agent, write()).await).await.unwrap();
        assert_eq!(
            (verdict.rule(), verdict.agent().unwrap().standing()),
            (Some("writes"), standing)
        );
    }
    for agent in [OTHER, "https://a.b.signer.example"] {
        assert_eq!(
            judged(&site, by(agent, write()).await).await,
            (403, Some(NotAllowed), "writes".into())
        );
    }
}

#[tokio::test]
async fn one_and_the_same_signature_must_meet_allow_and_require() {
    let mut request = by(OTHER, request("POST", "/api/orders")).await;
    sign_by_hand(&mut request, "weak", BOT, &key(), &["@method", "@path"], 0);
    let response = echo(&site(), request).await;
    assert_eq!(outcome(&response), (403, Some(InsufficientCoverage)));
    let failure = response.extensions().get::<Verdict>().unwrap().failure().unwrap();
    assert!(failure.detail().ends_with("does not cover: body"), "{failure}");
}

#[tokio::test]
async fn a_query_and_a_body_need_cover_only_where_there_is_one() {
    let cases = [
        ("PUT", "/api/x", &["@method", "@path"][..], 200),
        ("PUT", "/api/x", &["@path"], 403),
        ("PUT", "/api/x", &["@method"], 403),
        ("PUT", "/api/x?y", &["@method", "@path"], 403),
        ("PUT", "/api/x?y", &["@method", "@target-uri"], 200),
        ("POST", "/api/x", &["@method", "@path"], 403),
    ];
    for (method, target, covered, status) in cases {
        let mut request = request(method, target);
        sign_by_hand(&mut request, "sig1", BOT, &key(), covered, 0);
        assert_eq!(judged(&site(), request).await.0, status, "{method} {target} {covered:?}");
    }
}

#[tokio::test]
async fn a_body_that_was_not_seen_is_never_covered() {
    let unseen = |request: Request<Full<Bytes>>| {
        let mut request = request.map(|_| Full::default());
        request.extensions_mut().insert(UnseenBody);
        request
    };
    let (verdict, _) = seen(&site(), unseen(by(BOT, request("POST", "/")).await)).await.unwrap();
    assert!(!verdict.agent().unwrap().covers_body());
    let write = unseen(by(BOT, request("POST", "/api/x")).await);
    assert_eq!(judged(&site(), write).await.1, Some(InsufficientCoverage));
    let promised = unseen(sign(partner(), request("POST", "/"), Some(b"")).await);
    assert_eq!(judged(&site(), promised).await.1, Some(Reason::BodyUnreadable));
}

#[tokio::test]
async fn a_denied_agent_is_refused_whatever_else_is_on_the_request_unless_observed() {
    let site = site();
    for other_key in [key(), agentsig_core::keys::SigningKey::generate()] {
        let mut request = request("GET", "/");
        sign_by_hand(&mut request, "a", BOT, &other_key, &[], 0);
        sign_by_hand(&mut request, "b", BOT, &key(), &[], 9000);
        sign_by_hand(&mut request, "c", SCRAPER, &key(), &[], 0);
        assert_eq!(judged(&site, request).await, (403, Some(NotAllowed), "-".into()));
    }
    let (verdict, _) = seen(&site, by(SCRAPER, request("GET", "/robots.txt")).await).await.unwrap();
    assert_eq!((verdict.reason(), verdict.agent().is_none()), (Some(NotAllowed), true));

    let mut framed = by(SCRAPER, request("GET", "/other")).await;
    *framed.uri_mut() = get("/").uri().clone();
    assert_eq!(judged(&site, framed).await.1, Some(BadSignature), "a claim is denied nothing");
}

#[tokio::test]
async fn the_mode_treats_a_rules_reasons_as_it_treats_the_verifiers() {
    let rule = Rule::new("some").allow([BOT, PARTNER]).deny([PARTNER]).require([Part::Path]);
    let (log, _guard) = capture_log();
    let layer = with(builder().rule(rule));
    assert_eq!(
        judged(&layer, by(OTHER, get("/")).await).await,
        (200, Some(NotAllowed), "some".into())
    );
    assert!(
        log().contains(r#"reason="not_allowed""#) && log().contains(r#"rule="some""#),
        "{}",
        log()
    );
    let mut weak = get("/");
    sign_by_hand(&mut weak, "sig1", BOT, &key(), &[], 0);
    assert_eq!(judged(&layer, weak).await.0, 403);
    assert_eq!(judged(&layer, signed_get(partner(), "/").await).await.0, 403);
}

#[tokio::test]
async fn the_verifiers_allow_list_takes_wildcards() {
    let layer =
        VerifyLayer::new(verifier(SHOP).allow(["https://*.Signer.example/"]).build().unwrap());
    assert_eq!(judged(&layer, by("https://eu.signer.example", get("/")).await).await.0, 200);
    assert_eq!(
        judged(&layer, by("https://signer.example", get("/")).await).await.1,
        Some(NotAllowed)
    );
}

#[test]
fn a_rule_that_cannot_mean_what_was_meant_is_an_error() {
    let rule = || Rule::new("r");
    let cases = [
        (rule().paths(["api/*"]), "must start with /"),
        (rule().paths(["/**.pdf"]), "only as a whole segment"),
        (rule().paths(["*.pdf"]), "/**/"),
        (rule().paths(["/a?b"]), "has a query"),
        (rule().paths(["/a/../b"]), "read differently"),
        (rule().paths(["/a%2Fb"]), "read differently"),
        (rule().paths([""; 0]), "empty list"),
        (rule().methods(["GET, POST"]), "not a method"),
        (rule().hosts(["https://shop.example"]), "no scheme or port"),
        (rule().hosts(["shop.example:443"]), "no scheme or port"),
        (rule().allow(["https://bot.example/*"]), "whole first label"),
        (rule().deny(["scraper.example"]), "did you mean"),
        (rule().addresses(["10.0.0.0/33"]), "10.0.0.0/8"),
        (rule().require_headers(["a b"]), "not a header"),
        (rule().refusal(CustomRefusal::new().status(200)), "from 400 to 499"),
        (rule().refusal(CustomRefusal::new().status(503)), "from 400 to 499"),
        (rule().refusal(CustomRefusal::new().body(vec![0; 70_000])), "64 KiB"),
        (rule().refusal(CustomRefusal::new().header("link", "a\r\nb: c")), "one line"),
        (rule().refusal(CustomRefusal::new().header("Content-Length", "1")), "server sets it"),
        (rule().refusal(CustomRefusal::new().header("agentsig-status", "200")), "agentsig sets"),
        (Rule::new("first"), "an earlier rule"),
        (Rule::new("a\nb"), "one line"),
    ];
    for (rule, expected) in cases {
        let error = builder().rule(Rule::new("first")).rule(rule).build().unwrap_err().to_string();
        assert!(error.starts_with("rule 2: ") && error.contains(expected), "{error}");
    }
}

#[test]
fn what_can_never_match_is_a_warning() {
    let warnings = |rule: Rule| {
        let reads = Rule::new("reads").paths(["/api/*"]).methods(["GET"]);
        let posts = Rule::new("posts").paths(["/api/*", "/x"]).methods(["POST"]);
        builder().rule(reads).rule(posts).rule(rule).build().unwrap().warnings().collect::<String>()
    };
    let rule = || Rule::new("r");
    assert!(
        warnings(rule().paths(["/api/v1/*"]).methods(["HEAD", "POST"])).contains("never match")
    );
    assert!(warnings(rule().hosts(["other.example"])).contains("not among the origins"));
    assert!(warnings(rule().allow(["did:sigilum:alice"])).contains("any enabled scheme"));
    for rule in [
        rule().paths(["/api/v1/*"]),
        rule().paths(["/x/*"]).methods(["POST"]),
        rule().hosts(["a.shop.example"]),
    ] {
        assert_eq!(warnings(rule), "");
    }
}

#[test]
fn what_weakens_a_route_is_a_warning() {
    let rule = |name| Rule::new(name);
    let deny_pdfs = || rule("b").paths(["/**/*.pdf"]).deny([SCRAPER]);
    let tenant = || rule("b").hosts(["a.shop.example"]).mode(Mode::Require);
    let health = || rule("a").paths(["/healthz"]).mode(Mode::Observe);
    let cases = [
        (vec![rule("a").allow([BOT]).mode(Mode::Observe)], "trial = true"),
        (vec![rule("a").mode(Mode::Observe).trial()], "reports nothing"),
        (vec![rule("a").refuse_unlisted()], "there is no allow"),
        (vec![tenant()], "health checks"),
        (vec![health(), tenant()], ""),
        (vec![rule("a").paths(["/docs/*"]), deny_pdfs()], r#"the earlier rule "a" matches"#),
        (vec![rule("a").paths(["/docs/*"]).deny([SCRAPER]), deny_pdfs()], ""),
        (vec![rule("a").paths(["/docs/*"]).allow([BOT]).mode(Mode::Require), deny_pdfs()], ""),
        (vec![rule("a").paths(["/docs"]), deny_pdfs()], ""),
        (vec![rule("a").trial(), rule("b").addresses(["10.0.0.0/8"]), rule("c")], ""),
        (vec![rule("a").addresses(["10.0.0.0/8"]), rule("b").addresses(["10.1.0.0/16"])], "never"),
        (vec![rule("a").paths(["/**/*.pdf"]), rule("b").paths(["/x/*/a*.pdf"])], "never"),
    ];
    for (rules, expected) in cases {
        let policy = rules.into_iter().fold(builder(), PolicyBuilder::rule).build().unwrap();
        let warnings: String = policy.warnings().collect();
        assert!(
            warnings.contains(expected) && warnings.is_empty() == expected.is_empty(),
            "{expected}: {warnings}"
        );
    }
}

#[tokio::test]
async fn people_pass_and_unlisted_agents_do_not() {
    let site = with(builder().rule(Rule::new("r").allow([BOT]).refuse_unlisted()));
    let claiming = |agents: &[&str], key: SigningKey| {
        let mut request = get("/");
        for (label, agent) in ["a", "b"].into_iter().zip(agents) {
            sign_by_hand(&mut request, label, agent, &key, &[], 0);
        }
        request
    };
    let cases = [
        (get("/"), 200, None),
        (claiming(&[BOT], key()), 200, None),
        (claiming(&[OTHER, BOT], key()), 200, None),
        (claiming(&[OTHER], key()), 403, Some(NotAllowed)),
        (claiming(&[OTHER], SigningKey::generate()), 403, Some(NotAllowed)),
        (claiming(&[BOT], SigningKey::generate()), 403, Some(NotAllowed)),
    ];
    for (request, status, reason) in cases {
        assert_eq!(judged(&site, request).await, (status, reason, "r".into()));
    }
}

#[tokio::test]
async fn a_listed_agent_that_cannot_be_checked_is_told_to_try_again() {
    let verifier =
        crate::deadlines::impatient(verifier(SHOP).nonce_store(crate::deadlines::Silent));
    let policy = Policy::builder(&verifier).rule(Rule::new("r").allow([BOT]).refuse_unlisted());
    let site = VerifyLayer::new(verifier).mode(Mode::Optional).policy(policy.build().unwrap());
    for (agent, status) in [(BOT, 503), (OTHER, 403)] {
        assert_eq!(judged(&site, by(agent, get("/")).await).await.0, status);
    }
}

#[tokio::test]
async fn a_required_header_is_covered_or_absent_in_every_spelling() {
    let site = with(builder().rule(Rule::new("r").require_headers(["X-Tenant", "cookie"])));
    let cases = [
        (&[][..], &[][..], 200),
        (&["x-tenant"], &["x-tenant"], 200),
        (&["x-tenant"], &[], 403),
        (&["x_tenant"], &[], 403),
        (&["x-tenant", "cookie"], &["x-tenant"], 403),
    ];
    for (sent, covered, status) in cases {
        let mut request = get("/");
        sent.iter().for_each(|&name| _ = request.headers_mut().insert(name, 1.into()));
        sign_by_hand(&mut request, "a", BOT, &key(), covered, 0);
        let response = echo(&site, request).await;
        assert_eq!(response.status(), status, "{sent:?} {covered:?}");
        if status == 403 && sent != ["x_tenant"] {
            let asked = response.headers()["accept-signature"].to_str().unwrap();
            let is_asked = |name: &str| asked.contains(&format!("{name:?}"));
            assert!(
                ["x-tenant", "cookie"].iter().all(|it| is_asked(it) == sent.contains(it)),
                "{asked}"
            );
        }
    }
}

#[tokio::test]
async fn a_refusal_has_the_words_of_its_rule_or_else_of_the_policy() {
    let licence = CustomRefusal::new().status(402).body("Write to us.").header("link", "</terms>");
    let strict = |name: &str| Rule::new(name).paths([format!("/{name}")]).mode(Mode::Require);
    let policy = builder().deny([SCRAPER]).refusal(CustomRefusal::new().status(451));
    let site = with(policy.rule(strict("a").allow([BOT]).refusal(licence)).rule(strict("b")));
    for request in [get("/a"), by(OTHER, get("/a")).await, by(SCRAPER, get("/a")).await] {
        let response = echo(&site, request).await;
        let header = |name| response.headers()[name].to_str().unwrap().to_owned();
        let headers = ["link", "content-type", "cache-control"].map(header);
        assert_eq!(headers, ["</terms>", "text/plain; charset=utf-8", "no-store"]);
        assert_eq!(
            (response.status().as_u16(), text(response).await),
            (402, "Write to us.".into())
        );
    }
    assert!(echo(&site, get("/a")).await.headers().contains_key("accept-signature"));
    assert_eq!(text(echo(&site, request("HEAD", "/a")).await).await, "");
    for request in [get("/b"), by(SCRAPER, get("/")).await] {
        assert!(text(echo(&site, request).await).await.contains(r#""status":451"#));
    }
    let mut forged = by(BOT, get("/")).await;
    *forged.uri_mut() = get("/a").uri().clone();
    assert_eq!(judged(&site, forged).await, (403, Some(BadSignature), "a".into()));
}
