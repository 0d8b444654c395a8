//! Runs the table of cases through our proxy and each of the five gateways.

use crate::cases::{Cases, Expected, LIE};
use crate::front::{Arrival, Front, Kind};
use crate::support::{WEB_BOT_AUTH, assert_has};
use crate::wire::{Answer, Sent};

#[test]
fn the_table_holds_through_our_proxy() {
    run(Kind::Proxy);
}

macro_rules! through {
    ($($test:ident: $kind:ident,)*) => {$(
        #[test]
        #[ignore = "needs the gateways of .ci/gateways"]
        fn $test() {
            run(Kind::$kind);
        }
    )*};
}

through! {
    the_table_holds_through_nginx: Nginx,
    the_table_holds_through_caddy: Caddy,
    the_table_holds_through_traefik: Traefik,
    the_table_holds_through_envoy: Envoy,
    the_table_holds_through_haproxy: Haproxy,
}

fn run(kind: Kind) {
    let mut front = Front::start(kind).ready();
    let mut faults = Vec::new();
    for (name, request, expected) in Cases::new(kind, &front.folder).rows {
        let (answer, arrival) = front.send(&request);
        if !holds(expected, &request, &answer, arrival.as_ref()) {
            faults.push(format!("{name}: expected {expected:?}\n  {answer:?}\n  {arrival:?}"));
        }
    }
    assert!(faults.is_empty(), "through {kind:?}:\n{}", faults.join("\n"));

    the_log_has_the_original_request(&mut front);
    if kind != Kind::Proxy {
        nothing_passes_while_the_service_is_down(&mut front);
    }
    a_challenge_can_be_answered(&mut front);
}

fn holds(expected: Expected, request: &Sent, answer: &Answer, arrival: Option<&Arrival>) -> bool {
    let (wanted, arrival) = match (expected, arrival) {
        (Expected::Verified(agent, body), Some(it)) => (["verified", agent, "", body], it),
        (Expected::Passed(outcome, reason), Some(it)) => ([outcome, "", reason, "uncovered"], it),
        (Expected::Refused(status, word), None) => {
            let can_retry = word != "rate_limited" || answer.header("retry-after").is_some();
            let is_json = answer.header("content-type").is_some_and(|it| it.ends_with("json"));
            let is_told = word.is_empty() || is_json && answer.body.contains(word);
            return answer.status == status && can_retry && is_told;
        }
        _ => return false,
    };
    let [outcome, agent, ..] = wanted;
    let ours = |name| arrival.header(&format!("agentsig-{name}"));
    let mut words = request.head.split_whitespace();
    let (method, target, host) = (words.next(), words.next(), words.nth(2));
    let length = request.head.split("\nContent-Length: ").nth(1).and_then(|it| it.lines().next());
    answer.status == 200
        && ["outcome", "agent", "reason", "body"].map(ours) == wanted
        && ours("scheme").is_empty() == (outcome == "unsigned")
        && ours("subject") == agent.strip_prefix("did:sigilum:").unwrap_or_default()
        && ["crawler", "purpose"].map(ours) == ["", ""]
        && method == Some(arrival.head.method.as_str())
        && target == Some(&arrival.head.uri.to_string())
        && host == Some(&arrival.header("host"))
        && length.is_none_or(|length| length == arrival.body_bytes.to_string())
        && ["", "7, 8"].contains(&&*arrival.header("x-tenant"))
        && !arrival.header("connection").to_lowercase().contains("agentsig")
        && arrival.header("upgrade").is_empty()
        && !format!("{:?}", arrival.head.headers).contains(LIE)
}

fn the_log_has_the_original_request(front: &mut Front) {
    let request =
        Sent::unsigned("PATCH", "/private/logged?secret").with("X-Forwarded-For: 192.0.2.1");
    let (answer, _) = front.send(&request);
    assert_has(answer.header("accept-signature").unwrap(), "web-bot-auth");
    let line = front.service.as_mut().unwrap().process.line(&["/private/logged"]);
    assert_has(&line, "method=PATCH host=api.example path=/private/logged status=403");
}

fn nothing_passes_while_the_service_is_down(front: &mut Front) {
    front.service = None;
    let signed = front.folder.signed(WEB_BOT_AUTH, "GET", "/a");
    for request in [Sent::unsigned("GET", "/open/a"), signed] {
        let (answer, arrival) = front.send(&request);
        assert!(answer.status >= 500 && arrival.is_none(), "{answer:?} {arrival:?}");
    }
}

fn a_challenge_can_be_answered(front: &mut Front) {
    let secret = "0123456789abcdef0123456789abcdef";
    front.restart(&format!("[web_bot_auth]\nnonce_secret = '{secret}'"));
    let (refusal, _) = front.send(&front.folder.signed(WEB_BOT_AUTH, "GET", "/private/a"));
    let challenge = refusal.header("accept-signature").unwrap_or_else(|| panic!("{refusal:?}"));
    let nonce = challenge.split("nonce=\"").nth(1).and_then(|it| it.split('"').next()).unwrap();
    let signer = format!("{WEB_BOT_AUTH} --nonce={nonce}");
    let (answer, arrival) = front.send(&front.folder.signed(&signer, "GET", "/private/a"));
    assert_eq!(answer.status, 200, "{answer:?}");
    assert_eq!(arrival.unwrap().header("agentsig-agent"), "https://bot.example");
}
