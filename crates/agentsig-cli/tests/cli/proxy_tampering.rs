//! Whatever is done to a signed request on its way, an upstream that is told it is verified reads
//! what was signed.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::time::Duration;

use agentsig::{Clock, SystemClock, WebBotAuthSigner};
use bytes::Bytes;
use http::{HeaderName, HeaderValue, Request, Version};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::callers::{Connection, TWO_AGENTS, VERSIONS, request, signed, signed_at, signer};
use crate::running::Proxy;
use crate::support::Folder;

const CASES: u64 = 600;
const BOT: &str = "https://bot.example";
const SIGNABLE: [(&str, &str); 6] = [
    ("x-tenant", "7"),
    ("x-role-list", "reader, billing"),
    ("x_under.dot", "a, b"),
    ("cookie", "note=x, role=admin"),
    ("cookie", "a=1; b=2"),
    ("authorization", "Bearer one"),
];
/// The headers that are the proxy's word, and what it must say.
const OURS: [(&str, Option<&str>); 6] = [
    ("agentsig-agent", Some(BOT)),
    ("agentsig-reason", None),
    ("x-forwarded-host", Some("api.example")),
    ("x-forwarded-proto", Some("https")),
    ("x-real-ip", None),
    ("x-original-url", None),
];

type Lines = Vec<(String, String)>;

/// An upstream with no HTTP library, which answers with the head that it was sent.
fn raw_upstream() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map(Result::unwrap);
            let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
            let _ = stream.write_all(
                format!("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n{head}").as_bytes(),
            );
        }
    });
    url
}

/// Each field's lines, for a server that reads `_` and `.` as `-`. If there is one line, it is the
/// same whether a server takes the first, the last or all, and whether it folds or not.
fn as_read(head: &str) -> HashMap<String, Vec<&str>> {
    let mut fields = HashMap::<_, Vec<_>>::new();
    for (name, value) in head.lines().skip(1).map(|line| line.split_once(':').unwrap()) {
        fields.entry(folded(name)).or_default().push(value.trim());
    }
    fields
}

fn folded(name: &str) -> String {
    name.to_lowercase().replace(['_', '.'], "-")
}

fn respelled(name: &str, rng: &mut StdRng) -> String {
    let mark = |c| if "-_.".contains(c) { *['-', '_', '.'].choose(rng).unwrap() } else { c };
    name.chars().map(mark).collect()
}

fn lines_of(request: &Request<Bytes>) -> Lines {
    let lines = request.headers().iter();
    lines.map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned())).collect()
}

fn with_lines(lines: &Lines) -> Request<Bytes> {
    let mut request = request("GET", "/a?b=1", &[]);
    for (name, value) in lines {
        let (name, value): (HeaderName, HeaderValue) =
            (name.parse().unwrap(), value.parse().unwrap());
        request.headers_mut().append(name, value);
    }
    request
}

/// Makes one change, as someone on the path could. They have a good key of their own.
async fn tamper(
    lines: &mut Lines,
    covered: &[&str],
    stranger: &WebBotAuthSigner,
    rng: &mut StdRng,
) {
    let ours = OURS.choose(rng).unwrap().0;
    let target = if rng.random_bool(0.7) { covered.choose(rng).unwrap() } else { ours };
    let look_alike = (respelled(target, rng), "forged".to_owned());
    let position = lines.iter().position(|(name, _)| name == target);
    match (rng.random_range(0..9), position) {
        (0, _) => lines.insert(rng.random_range(0..=lines.len()), look_alike),
        (1 | 2, Some(at)) => {
            let (name, value) = lines[at].clone();
            if let Some((first, rest)) = value.split_once([',', ';']) {
                lines.splice(at..=at, [first, rest].map(|it| (name.clone(), it.trim().to_owned())));
            }
        }
        (3, Some(at)) => lines[at].0 = look_alike.0,
        (4, _) => lines.shuffle(rng),
        (5, _) => lines.push(("connection".into(), format!("{target}, {}", look_alike.0))),
        (6, _) => {
            let (label, name) = (format!("junk{}", lines.len()), &look_alike.0);
            let input = format!(
                r#"{label}=("@authority" "{name}");created=1;expires=2;keyid="k";tag="web-bot-auth""#
            );
            lines.push(("signature-input".into(), input));
            lines.push(("signature".into(), format!("{label}=:AAAA:")));
            lines.push(look_alike);
        }
        _ => {
            let stranger = stranger.clone().cover([&*look_alike.0]).unwrap();
            lines.push(look_alike);
            let age = Duration::from_hours(*[0, 0, 48].choose(rng).unwrap());
            *lines =
                lines_of(&signed_at(&stranger, with_lines(lines), SystemClock.now() - age).await);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_is_still_verified_arrives_as_it_was_signed() {
    let folder = Folder::new();
    let config = format!("mode = 'observe'\n{TWO_AGENTS}");
    let proxy = Proxy::start(&folder, &config, &raw_upstream(), "access_log = 'off'");
    let (bot, stranger) = (signer(&folder, BOT), signer(&folder, "https://stranger.example"));
    for version in VERSIONS {
        let (mut connection, mut verified) = (Connection::open(proxy.address(), version).await, 0);
        for seed in 0..CASES / 2 {
            let rng = &mut StdRng::seed_from_u64(seed);
            let mut fields: Vec<_> = SIGNABLE.into_iter().filter(|_| rng.random()).collect();
            fields.push(("x-always", "1"));
            fields.dedup_by_key(|field| field.0);
            let covered: Vec<_> = fields.iter().map(|field| field.0).collect();
            let bot = bot.clone().cover(covered.iter().copied()).unwrap();
            let mut lines = lines_of(&signed(&bot, request("GET", "/a?b=1", &fields)).await);
            for _ in 0..rng.random_range(1..=3) {
                tamper(&mut lines, &covered, &stranger, rng).await;
            }
            lines.retain(|(name, _)| version == Version::HTTP_11 || name != "connection");

            let head = connection.send(with_lines(&lines)).await.into_body();
            let (read, case) =
                (as_read(&head), format!("seed {seed}, {version:?}: {lines:#?}\n{head}"));
            assert!(head.starts_with("GET /a?b=1 HTTP/1.1"), "{case}");
            if read.get("agentsig-agent").is_some_and(|agents| agents.contains(&BOT)) {
                verified += 1;
                for (name, value) in fields.iter().map(|&(name, it)| (name, Some(it))).chain(OURS) {
                    assert_eq!(
                        read.get(&folded(name)),
                        value.map(|it| vec![it]).as_ref(),
                        "{name}, {case}"
                    );
                }
            }
        }
        println!("{version:?}: {verified} of {} still verified", CASES / 2);
        assert!(verified > CASES / 6, "too few cases prove anything");
    }
}
