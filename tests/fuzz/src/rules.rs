//! Rules over paths, and lists of agents.

use std::sync::LazyLock;

use agentsig::Engine;
use agentsig::policy::internal::{EngineExt, build_quietly};
use agentsig::policy::{Policy, Rule};
use agentsig_core::Mode;
use agentsig_core::internal::VerifierExt;
use http::Request;
use percent_encoding::percent_decode;

use crate::requests::VERIFIER;
use crate::seeds;

/// The first line is a path or an agent's id. The second is what a rule is written with, and each
/// byte of the third picks one thing that a server does to a path.
pub(crate) fn check(input: &[u8]) {
    let input = String::from_utf8_lossy(input);
    let mut lines = input.split('\n');
    let [sent, written, steps] = [(); 3].map(|()| lines.next().unwrap_or_default());
    paths(sent, written, steps.as_bytes());
    agents(sent, written);
}

fn guarding(path: &str) -> Option<Engine> {
    let open = Rule::new("open").paths(["/static/*"]).mode(Mode::Observe);
    let guarded = Rule::new("guarded").paths([path]).mode(Mode::Require);
    let policy = build_quietly(Policy::builder(&VERIFIER).rule(open).rule(guarded)).ok()?;
    Some(Engine::new(VERIFIER.clone()).mode(Mode::Observe).policy(policy))
}

/// Whether an unsigned request passes, if `path` can be sent at all.
fn passes(engine: &Engine, path: &str) -> Option<bool> {
    let request = Request::get(path).header("host", "api.example.com").body(()).ok()?;
    let (mut head, ()) = request.into_parts();
    (head.uri.path() == path).then(|| Some(engine.decide_at_once(&mut head)?.is_ok()))?
}

/// No request passes that some chain of servers would route to a guarded path.
fn paths(sent: &str, written: &str, steps: &[u8]) {
    static API: LazyLock<Engine> = LazyLock::new(|| guarding("/api/*").unwrap());
    if sent.starts_with('/') && passes(&API, sent) == Some(true) {
        let mut path = sent.as_bytes().to_vec();
        for step in steps.iter().take(12) {
            path = served(&path, *step);
            let first = path.strip_prefix(b"/").and_then(|it| it.split(|&b| b == b'/').next());
            assert!(!first.is_some_and(|it| it.eq_ignore_ascii_case(b"api")), "{sent}");
        }
    }
    // A rule that is accepted guards the path that it was written with.
    if !written.contains("static")
        && let Some(engine) = guarding(written)
    {
        assert_ne!(passes(&engine, &written.replace('*', "a")), Some(true), "{written}");
    }
}

/// Written apart from the policy's own readings, so that a slip in one shows.
fn served(path: &[u8], step: u8) -> Vec<u8> {
    let segments = path.split(|&byte| byte == b'/');
    let until = |text: &[u8], end| text.iter().copied().take_while(|&it| it != end).collect();
    let segments: Vec<Vec<u8>> = match step % 8 {
        0 => return percent_decode(path).collect(),
        1 => path.split(|byte| b"/\\".contains(byte)).map(<[u8]>::to_vec).collect(),
        2 => segments.map(|segment| until(segment, b';')).collect(),
        3 => return until(path, b';'),
        4 => return until(&until(&until(path, b'?'), b'#'), 0),
        5 => {
            let is_repeat = |at: usize| at > 0 && path[at - 1..=at] == *b"//";
            return (0..path.len()).filter(|&at| !is_repeat(at)).map(|at| path[at]).collect();
        }
        _ => {
            let mut kept = Vec::new();
            for segment in segments {
                match segment {
                    b".." => kept.truncate(kept.len().saturating_sub(1).max(1)),
                    b"." => {}
                    _ => kept.push(segment.to_vec()),
                }
            }
            kept
        }
    };
    segments.join(&b'/')
}

/// A listed id has one spelling, and a wildcard stands for one label of a host and nothing more.
fn agents(id: &str, written: &str) {
    let Ok(listed) = VERIFIER.agent_ids([written]) else { return };
    assert!(listed.includes(&listed));
    assert_eq!(listed.exact().count(), usize::from(!written.contains('*')));
    // Escaping can take a URL past the limit on length.
    for canonical in listed.exact().filter(|it| it.len() < 2000 && !it.contains('*')) {
        assert!(VERIFIER.agent_ids([canonical]).unwrap().exact().eq([canonical]), "{written}");
    }
    if !written.contains('*') {
        return;
    }
    // The last has no dot, or a `/..` after the `*` could leave a host that rightly matches.
    for (label, is_one) in [("eu", true), ("a.b", false), ("evil/a", false)] {
        if let Ok(agent) = VERIFIER.agent_ids([written.replace('*', label)]) {
            assert_eq!(listed.includes(&agent), is_one, "{written} and {label}");
        }
    }
    if listed.contains(id) {
        let filled = VERIFIER.agent_ids([written.replace('*', "eu")]).unwrap();
        let marks = |id: &str| id.replace(|c: char| c.is_ascii_alphanumeric() || c == '-', "");
        assert!(filled.exact().map(marks).eq([marks(id)]), "{id}");
    }
}

pub(crate) fn rule_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "/static/%2e%2e/apx/a\n/admin/*\n06",
        "/static/..;a\\%2561pj//b\n/caf%C3%A9/\n1200567",
        "//static/./../bpi%00.css;/c\n/a b\n50436",
        // Each is guarded only through the steps that it names.
        "/%2561pi/a\n\n00",
        "/static\\..\\API\n\n16",
        "/static/..;a/api\n\n26",
        "/api%3Ba/..\n\n03",
        "/api%0a\n/**/a*.pdf\n0",
        "/api%00.css\n\n04",
        "/static//../api\n\n56",
        "https://eu-1.signer.example\nhttps://*.Signer.example:443/",
        "https://evil.example/b\nhttps://*.example/../b",
        "apertoid:bot@eu.example.com\napertoid:bot@*.example.com",
        "ucp:https://a.shop.example/ucp\nucp:https://*.shop.example/%75cp?v",
        "aip:partner\ndid:sigilum:Alice",
        "httpsig:acme\nhttpsig:ACME",
    ])
}
