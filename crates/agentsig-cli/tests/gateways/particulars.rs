//! What the table cannot hold: HTTP/2, requests that gateways read differently, and sites that have
//! more in their configuration than the examples.

use std::convert::Infallible;
use std::io::{BufReader, Write};

use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::front::{Front, Kind};
use crate::process::own_address;
use crate::support::{AIP, WEB_BOT_AUTH, assert_has, workspace};
use crate::wire::{Answer, Sent};

pub(crate) const GATEWAYS: [Kind; 5] =
    [Kind::Nginx, Kind::Caddy, Kind::Traefik, Kind::Envoy, Kind::Haproxy];

/// Sends a GET over HTTP/2, in which a body needs no header, and gives the status.
fn over_http2(front: &Front, request: &Sent, body: Option<&'static str>) -> u16 {
    let mut lines = request.head.lines();
    let target = lines.next().unwrap().split(' ').nth(1).unwrap();
    let headers = lines.skip(1).map(|line| line.split_once(": ").unwrap());
    let request = http::Request::get(format!("http://api.example{target}"));
    let request = headers.fold(request, |request, (name, value)| request.header(name, value));
    let body = match body {
        Some(text) => {
            let frames = futures_util::stream::iter([Ok(Frame::data(Bytes::from(text)))]);
            StreamBody::new(frames).boxed()
        }
        None => Default::default(),
    };
    let request: http::Request<BoxBody<Bytes, Infallible>> = request.body(body).unwrap();
    front.runtime.block_on(async {
        let stream = TokioIo::new(tokio::net::TcpStream::connect(front.address).await.unwrap());
        let (mut sender, connection) =
            http2::handshake(TokioExecutor::new(), stream).await.unwrap();
        tokio::spawn(connection);
        sender.send_request(request).await.unwrap().status().as_u16()
    })
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn over_http2_an_undeclared_body_is_never_taken_for_none() {
    for kind in GATEWAYS {
        // These two must be told to speak HTTP/2 without TLS.
        let mut front = match kind {
            Kind::Nginx => {
                Front::edited(kind, "listen 127.0.0.1:8080;", "listen 127.0.0.1:8080 http2;")
            }
            Kind::Caddy => {
                Front::edited(kind, "admin off", "admin off\nservers {\nprotocols h1 h2c\n}")
                    .ready()
            }
            _ => Front::start(kind).ready(),
        };
        front.wait_for_port();
        let signed = || front.folder.signed(AIP, "GET", "/private/a");
        let status = over_http2(&front, &signed(), Some("0"));
        assert!(status >= 400 && front.arrival().is_none(), "{kind:?}: {status}");
        // nginx alone cannot tell that there is no body, unless the caller says so.
        let expected = if kind == Kind::Nginx { 403 } else { 200 };
        assert_eq!(over_http2(&front, &signed(), None), expected, "{kind:?}");
        assert_eq!(over_http2(&front, &signed().with("Content-Length: 0"), None), 200, "{kind:?}");

        let signer = format!("{WEB_BOT_AUTH} -H Cookie:a=1 -H Cookie:b=2 --cover cookie");
        let split =
            front.folder.signed(&signer, "GET", "/private/a").edit("a=1; ", "a=1\nCookie: ");
        assert_eq!(over_http2(&front, &split, None), 200, "{kind:?}");
        assert_eq!(front.arrival().unwrap().header("cookie"), "a=1; b=2", "{kind:?}");
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn neither_a_host_nor_a_fragment_gets_an_open_paths_rule() {
    for kind in GATEWAYS {
        let front = Front::start(kind).ready();
        let private = Sent::unsigned("GET", "/private/a");
        for request in [
            private.clone().edit("api.example", "api.example?"),
            private.clone().edit("api.example", "api.example#"),
            private.clone().edit("api.example", "api.example/open"),
            private.clone().edit("/private/a", "/open/#/../../private/a"),
            private.clone().edit("/private/a", "http://api.example/private/a"),
            // Routed by the first name, and signed for the second.
            front.folder.signed(WEB_BOT_AUTH, "GET", "/a").edit("/a", "http://other.example/a"),
        ] {
            let (answer, arrival) = front.send(&request);
            assert!(arrival.is_none(), "{kind:?}: {}{arrival:?}", request.head);
            assert!(answer.status >= 400, "{kind:?}: {}{answer:?}", request.head);
        }
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn an_internal_redirect_in_nginx_is_no_replay() {
    let more = "location /private { try_files $uri /application; }\n    location / {";
    let front = Front::edited(Kind::Nginx, "location / {", more).ready();
    let (answer, arrival) = front.send(&front.folder.signed(WEB_BOT_AUTH, "GET", "/private/a"));
    let arrival = arrival.unwrap_or_else(|| panic!("{answer:?}"));
    assert_eq!(arrival.head.uri, "/application");
    assert_eq!(arrival.header("agentsig-agent"), "https://bot.example");
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_websocket_is_checked_and_keeps_its_upgrade() {
    // nginx and Envoy relay none unless they are told to.
    for kind in [Kind::Caddy, Kind::Traefik, Kind::Haproxy] {
        let front = Front::start(kind).ready();
        let upgrade = "Connection: keep-alive, Upgrade\nUpgrade: websocket\n\
            Sec-WebSocket-Version: 13\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==";
        let (answer, arrival) =
            front.send(&front.folder.signed(AIP, "GET", "/private/a").with(upgrade));
        let arrival = arrival.unwrap_or_else(|| panic!("{kind:?}: {answer:?}"));
        let seen = ["upgrade", "agentsig-agent"].map(|name| arrival.header(name));
        assert_eq!(seen, ["websocket", "aip:partner"], "{kind:?}");
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_target_that_hyper_would_refuse_is_judged_like_any_other() {
    let odd: [&[u8]; 5] = [br#"?filter={"a":1}"#, b"?q=a<b", b"?q=\xe9", b"/\xe9", b"/`a>"];
    for kind in GATEWAYS {
        let mut front = Front::start(kind).ready();
        for (number, rest) in odd.into_iter().enumerate() {
            // The application is hyper too, so what became of the check is read from the log.
            for (path, status) in [("/open", 200), ("/private", 403)] {
                let path = format!("{path}/{number}");
                let line =
                    [b"GET ", path.as_bytes(), rest, b" HTTP/1.1\r\nHost: api.example\r\n\r\n"];
                let mut stream = std::net::TcpStream::connect(front.address).unwrap();
                stream.write_all(&line.concat()).unwrap();
                let answer = Answer::read(&mut BufReader::new(stream), false).unwrap();
                let service = &mut front.service.as_mut().unwrap().process;
                if kind == Kind::Envoy {
                    // Its check has the target in the request line.
                    assert_eq!(answer.status, 400);
                    service.line(&["status=400", "cannot parse the request"]);
                } else if kind == Kind::Haproxy && !rest.is_ascii() {
                    assert_eq!(answer.status, 400, "HAProxy refuses these itself");
                } else {
                    assert_has(&service.line(&[&path]), &format!("status={status}"));
                }
            }
        }
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_response_asks_for_signatures_or_a_warning_says_that_it_cannot() {
    for kind in GATEWAYS {
        let mut front = Front::start(kind).ready();
        let asks = |front: &Front, request: &Sent| {
            let (answer, _) = front.send(request);
            assert_eq!(answer.status, 200, "{kind:?}");
            answer.header("accept-signature").map(|it| it.matches("web-bot-auth").count())
        };
        let unsigned = Sent::unsigned("GET", "/a");
        assert_eq!(asks(&front, &unsigned), None, "{kind:?}");
        front.restart_under("ask_for_signatures = true", "");
        let has_warned = front.service.as_ref().unwrap().process.log().contains("has no effect");
        assert_eq!(has_warned, kind == Kind::Traefik);
        assert_eq!(asks(&front, &unsigned), (!has_warned).then_some(1), "{kind:?}");
        assert_eq!(asks(&front, &front.folder.signed(WEB_BOT_AUTH, "GET", "/a")), None, "{kind:?}");
    }
}

#[test]
#[ignore = "needs the gateways of .ci/gateways"]
fn a_required_body_is_blamed_on_the_gateway_and_passes_by_the_manuals_way_round() {
    let manual = std::fs::read_to_string(workspace("docs/gateways.md")).unwrap();
    for (kind, language, from, kept) in [
        (Kind::Nginx, "nginx", "location / {", "location / {"),
        (Kind::Caddy, "caddy", "\timport agentsig\n\treverse_proxy 127.0.0.1:3000", ""),
    ] {
        let order = |front: &Front| front.folder.covering(WEB_BOT_AUTH, "/orders", "one");
        let mut front = Front::start(kind).ready();
        let (answer, _) = front.send(&order(&front).body("one"));
        assert_eq!((answer.status, answer.header("accept-signature")), (403, None));
        let line = front.service.as_mut().unwrap().process.line(&["path=/orders"]);
        assert_has(&line, &format!("detail=\"{language} did not show the body"));
        // An agent that has not covered its body is still told to.
        let (answer, _) =
            front.send(&front.folder.signed(WEB_BOT_AUTH, "POST", "/orders").body("one"));
        assert_has(answer.header("accept-signature").unwrap(), "content-digest");

        let recipe = manual.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next();
        let proxy = own_address();
        let recipe = recipe.unwrap().replace("127.0.0.1:9092", &proxy.to_string());
        let mut front = Front::edited(kind, from, &(recipe + kept)).ready();
        front.restart(&format!(
            "[proxy]\nlisten = '{proxy}'\nupstream = 'http://{}'",
            front.application
        ));
        let (answer, arrival) = front.send(&order(&front).body("one"));
        assert_eq!(
            arrival.unwrap_or_else(|| panic!("{answer:?}")).header("agentsig-body"),
            "covered"
        );
        let (answer, arrival) = front.send(&order(&front).body("two"));
        assert!(answer.body.contains("digest_mismatch") && arrival.is_none(), "{answer:?}");
        // The other routes are checked as before.
        let lie = Sent::unsigned("GET", "/a").with("Agentsig-Agent: a-lie");
        assert_eq!(front.send(&lie).1.unwrap().header("agentsig-agent"), "");
        let (_, arrival) = front.send(&front.folder.signed(AIP, "GET", "/private/a"));
        assert_eq!(arrival.unwrap().header("agentsig-agent"), "aip:partner");
    }
}
