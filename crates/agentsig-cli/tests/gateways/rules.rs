//! Rules that need the gateway's help: an operator's own refusals, and the client's address.

use std::fmt::Write;

use crate::front::{Front, Kind};
use crate::particulars::GATEWAYS;
use crate::support::{assert_has, workspace};
use crate::wire::Sent;

const OWN_REFUSALS: (&str, &str) = ("include nginx.conf", "include nginx-refusals.conf");

/// A rule that refuses `/refused/NUMBER` in these words.
fn refusing(number: usize, status: u16, body: &str, header: &str) -> String {
    let body = serde_json::Value::from(body);
    format!(
        "[[rules]]\npaths = ['/refused/{number}']\nmode = 'require'\nrefusal = {{ status = {status}, \
         body = {body}, content_type = 'text/html; charset=utf-8', headers = {{ {header} = '</terms>' }} }}\n"
    )
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn an_operators_refusal_arrives_whole_or_is_warned_of() {
    let short = "Écrivez-nous: \"$host\" <b>100%</b>";
    let (long, longest) = ("é\n".repeat(4000), "é\n".repeat(21_000));
    let mut cases: Vec<_> = (400..500).map(|status| (status, short, "link")).collect();
    cases.extend([(402, "two\nlines", "link"), (402, &long, "link"), (402, &longest, "link")]);
    cases.extend([(401, short, "www-authenticate"), (402, short, "x-price")]);
    let rules = cases.iter().enumerate().map(|(number, it)| refusing(number, it.0, it.1, it.2));
    let rules: String = rules.collect();
    for kind in GATEWAYS {
        let mut front = Front::with_edits(kind, &[OWN_REFUSALS]).ready();
        front.restart(&rules);
        let (config, log) =
            (front.folder.read("serve.toml"), front.service.as_ref().unwrap().process.log());
        let lines = config.lines().enumerate().filter(|(_, line)| line.starts_with("refusal"));
        let mut faults = String::new();
        for ((number, &(status, body, header)), (line, _)) in cases.iter().enumerate().zip(lines) {
            let (answer, arrival) =
                front.send(&Sent::unsigned("GET", &format!("/refused/{number}")));
            assert!(answer.status >= 400 && arrival.is_none(), "{kind:?}: {answer:?}");
            let is_whole = (answer.status, &*answer.body) == (status, body)
                && answer.header(header) == Some("</terms>")
                && answer.header("content-type") == Some("text/html; charset=utf-8");
            let is_warned_of = log.contains(&format!("line {}, in `rules.refusal`", line + 1));
            if is_whole == is_warned_of || (number == 2 && !is_whole) {
                let got = (answer.status, answer.body.len(), answer.header(header));
                writeln!(faults, "{:?} came as {got:?}", (status, body.len(), header)).unwrap();
            }
        }
        assert!(faults.is_empty(), "{kind:?}:\n{faults}");
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn nginxs_first_example_still_refuses_whatever_the_words() {
    let mut front = Front::start(Kind::Nginx).ready();
    front.restart(&refusing(0, 402, "Write to us.", "link"));
    let (answer, arrival) = front.send(&Sent::unsigned("GET", "/refused/0"));
    assert_eq!((answer.status, &*answer.body, arrival.is_none()), (403, "Write to us.", true));
}

#[test]
fn nginxs_two_examples_differ_only_in_their_refusals() {
    let read = |name| std::fs::read_to_string(workspace("examples/gateways").join(name)).unwrap();
    let first = read("nginx.conf");
    assert_has(&read("nginx-refusals.conf"), first.split_once("    error_page 403").unwrap().0);
}

/// The last byte of each caller's address on loopback.
const OFFICE: u8 = 2;
const CDN: u8 = 3;
const ELSEWHERE: u8 = 4;
const BY_ADDRESS: &str = "trusted_proxies = ['127.0.0.1', '127.0.0.3']
[[rules]]
paths = ['/office']
addresses = ['127.0.0.2', '198.51.100.7']
mode = 'observe'
[[rules]]
paths = ['/office']
mode = 'require'
[[rates]]
paths = ['/search']
by = 'address'
requests = 1
per_secs = 3600";

fn status_from(front: &Front, caller: u8, path: &str, lines: &str) -> u16 {
    front.send_from(caller, &Sent::unsigned("GET", path).with(lines)).0.status
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn the_clients_address_is_known_through_a_cdn_and_never_taken_from_a_caller() {
    let behind_cdn = [
        (
            "# forwardedHeaders: { trustedIPs: [203.0.113.0/24] }",
            "forwardedHeaders: { trustedIPs: [127.0.0.3] }",
        ),
        ("middlewares: [agentsig]", "middlewares: [agentsig-behind-cdn]"),
    ];
    let cdn = |clients| format!("X-Forwarded-For: {clients}\nVia: 1.1 cdn\nCDN-Loop: cdn");
    let spoofs = "X-Forwarded-Uri: /open/a\nX-Forwarded-Method: HEAD\nX-Forwarded-Host: b.example";
    for kind in GATEWAYS {
        let mut front = Front::with_edits(kind, &behind_cdn).ready();
        front.restart(BY_ADDRESS);
        // Traefik removes the header from a peer that it does not trust, before anything sees it.
        let if_shown = if kind == Kind::Traefik { 200 } else { 403 };
        let cases = [
            (OFFICE, "/office", "A: b", 200),
            (ELSEWHERE, "/office", "A: b", 403),
            (ELSEWHERE, "/office", "X-Forwarded-For: 127.0.0.2", 403),
            (ELSEWHERE, "/office", "X-Forwarded-For: 198.51.100.7, 127.0.0.3", 403),
            (CDN, "/office", &cdn("198.51.100.7"), 200),
            (CDN, "/office", &cdn("198.51.100.7, 198.51.100.9"), 403),
            (CDN, "/office", &cdn("198.51.100.7\nX-Forwarded-For: 198.51.100.9"), 403),
            (CDN, "/office", &format!("{}\n{spoofs}", cdn("198.51.100.9")), 403),
            // A proxy in the office, which nobody has configured.
            (OFFICE, "/office", "Via: 1.1 cdn", 403),
            (OFFICE, "/office", "CDN-Loop: cdn", 403),
            (OFFICE, "/office", "X-Forwarded-For: 198.51.100.9", if_shown),
            (CDN, "/search", &cdn("198.51.100.1"), 200),
            (CDN, "/search", &cdn("198.51.100.1"), 429),
            (CDN, "/search", &cdn("198.51.100.2"), 200),
            (ELSEWHERE, "/search", "A: b", 200),
            (ELSEWHERE, "/search", "X-Forwarded-For: 198.51.100.3", 429),
        ];
        let got = cases.map(|(caller, path, lines, _)| status_from(&front, caller, path, lines));
        assert_eq!(got, cases.map(|case| case.3), "{kind:?}");
    }
}
