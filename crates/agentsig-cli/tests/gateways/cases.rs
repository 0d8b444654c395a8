//! The one table of cases. Where a gateway shows other facts than the rest, its row says so.

use agentsig::sign::AnySigner;
use agentsig::{HttpSigSigner, SigningKey, UcpSigner};

use crate::front::Kind::{self, Caddy, Envoy, Haproxy, Nginx, Proxy, Traefik};
use crate::site::signed_by;
use crate::support::{AIP, APERTOID, Folder, SIGILUM, WEB_BOT_AUTH};
use crate::wire::Sent;

/// A caller's lie. No header that the application believes may hold it.
pub(crate) const LIE: &str = "a-lie";
const BOT: &str = "https://bot.example";
const ORDER: &str = r#"{"amount":1}"#;
const SWAPPED: &str = r#"{"amount":9}"#;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Expected {
    /// The agent, and the value of `Agentsig-Body`.
    Verified(&'static str, &'static str),
    /// It passes without an agent, with this outcome and reason.
    Passed(&'static str, &'static str),
    /// The status, and a word in the body.
    Refused(u16, &'static str),
}
use Expected::{Passed, Refused, Verified};

const UNSIGNED: Expected = Passed("unsigned", "");
const UNCOVERED: Expected = Verified(BOT, "uncovered");
const COVERED: Expected = Verified(BOT, "covered");

/// The cases, in the order that they must be sent.
pub(crate) struct Cases<'f> {
    kind: Kind,
    folder: &'f Folder,
    pub(crate) rows: Vec<(String, Sent, Expected)>,
}

impl<'f> Cases<'f> {
    pub(crate) fn new(kind: Kind, folder: &'f Folder) -> Self {
        let mut cases = Self { kind, folder, rows: Vec::new() };
        cases.schemes();
        cases.profiles();
        cases.refusals();
        cases.paths();
        cases.bodies();
        cases.callers_headers();
        cases
    }

    fn add(&mut self, name: &str, request: Sent, expected: Expected) {
        self.rows.push((name.to_owned(), request, expected));
    }

    /// `then` for these gateways, and `otherwise` for the rest.
    fn on(&self, kinds: &[Kind], then: Expected, otherwise: Expected) -> Expected {
        if kinds.contains(&self.kind) { then } else { otherwise }
    }

    fn get(&self, target: &str) -> Sent {
        self.folder.signed(WEB_BOT_AUTH, "GET", target)
    }

    fn schemes(&mut self) {
        self.add("Web Bot Auth", self.get("/private/a?b=1&c=%20"), UNCOVERED);
        self.add("a HEAD", self.folder.signed(WEB_BOT_AUTH, "HEAD", "/private/a"), UNCOVERED);
        let headers = self.folder.ok(&format!("sign {WEB_BOT_AUTH} https://api.example:8443/a"));
        let request = Sent::new(format!("GET /a HTTP/1.1\nHost: api.example:8443\n{headers}"));
        self.add("an origin with a port", request, UNCOVERED);

        // These three promise to cover the body, so they pass only if it is shown or there is none.
        for (signer, agent, refused) in [
            (APERTOID, "apertoid:bot@example.com", 403),
            (SIGILUM, "did:sigilum:alice", 401),
            (AIP, "aip:partner", 401),
        ] {
            let verified = Verified(agent, "covered");
            for method in ["GET", "DELETE"] {
                let request = self.folder.signed(signer, method, "/private/a?b=1");
                self.add(&format!("{agent}: {method}"), request, verified);
            }
            let unseen = Refused(403, "body_unreadable");
            let post = || self.folder.covering(signer, "/private/a", ORDER);
            let (honest, swapped) = (post().body(ORDER), post().body(SWAPPED));
            self.add(
                &format!("{agent}: a body"),
                honest,
                self.on(&[Nginx, Caddy], unseen, verified),
            );
            let expected = self.on(&[Nginx, Caddy], unseen, Refused(refused, ""));
            self.add(&format!("{agent}: a swapped body"), swapped, expected);

            let added = self.folder.signed(signer, "GET", "/private/a").chunked("0");
            let expected = self.on(&[Nginx, Haproxy], unseen, Refused(refused, ""));
            let expected = self.on(&[Caddy], Refused(400, ""), expected);
            self.add(&format!("{agent}: an added body"), added, expected);
        }
    }

    /// Plain RFC 9421 and UCP, which promise to cover the body too.
    fn profiles(&mut self) {
        let key = SigningKey::from_file(self.folder.path("agent.key")).unwrap();
        let key_id = key.verifying_key().thumbprint().unwrap().to_owned();
        let httpsig = AnySigner::new(HttpSigSigner::new(key.clone(), key_id).unwrap());
        let profile = "https://platform.example/.well-known/ucp";
        let ucp = AnySigner::new(UcpSigner::new(key, profile).unwrap().send_nonce());
        for (signer, agent, forged, swapped) in [
            (
                httpsig,
                "httpsig:acme",
                Refused(403, "bad_signature"),
                Refused(403, "digest_mismatch"),
            ),
            (
                ucp,
                "ucp:https://platform.example/.well-known/ucp",
                Refused(401, "signature_invalid"),
                Refused(400, "digest_mismatch"),
            ),
        ] {
            let (verified, unseen) = (Verified(agent, "covered"), Refused(403, ""));
            let get = || signed_by(&signer, "GET", "/private/a?b=1", "");
            let post = || signed_by(&signer, "POST", "/private/a", ORDER);
            for (name, request, expected) in [
                ("GET", get(), verified),
                ("forged", get().edit("b=1", "b=2"), forged),
                ("a body", post().body(ORDER), self.on(&[Nginx, Caddy], unseen, verified)),
                ("a swapped body", post().body(SWAPPED), self.on(&[Nginx, Caddy], unseen, swapped)),
            ] {
                self.add(&format!("{agent}: {name}"), request, expected);
            }
        }
    }

    fn refusals(&mut self) {
        self.add("unsigned", Sent::unsigned("GET", "/a"), UNSIGNED);
        self.add(
            "unsigned where required",
            Sent::unsigned("GET", "/private/a"),
            Refused(403, "unsigned"),
        );
        self.add("a refused HEAD", Sent::unsigned("HEAD", "/private/a"), Refused(403, ""));
        let call = Sent::unsigned("POST", "/private/a").with("Content-Type: application/grpc");
        // Envoy answers in gRPC's way, with a 200 and the refusal in grpc-status.
        let expected = self.on(&[Envoy], Refused(200, ""), Refused(403, ""));
        self.add("a refused gRPC call", call.body("12345"), expected);
        self.add("forged", self.get("/a").edit("/a", "/b"), Refused(403, "bad_signature"));
        self.add(
            "another method",
            self.get("/a").edit("GET", "DELETE"),
            Refused(403, "bad_signature"),
        );
        let observed = self.get("/a").edit("/a", "/open/a");
        self.add("forged where observed", observed, Passed("invalid", "bad_signature"));
        let elsewhere = self.get("/a").edit("api.example", "other.example");
        self.add("another host", elsewhere, Refused(403, "wrong_origin"));
        let malformed = self.get("/a").edit("Signature: ", "Signature: !");
        self.add("malformed", malformed, Refused(400, "malformed"));
        let once = self.get("/a");
        self.add("first use", once.clone(), UNCOVERED);
        self.add("replayed", once, Refused(429, "replayed"));
        self.add("within the rate", self.get("/limited"), UNCOVERED);
        self.add("over the rate", self.get("/limited"), Refused(429, "rate_limited"));
    }

    fn paths(&mut self) {
        self.add("an escaped path", self.get("/private/a%2Fb%20%C3%A9?q=%2f"), UNCOVERED);
        // Traefik normalises a path before it asks, so what was signed is gone.
        let expected = self.on(&[Traefik], Refused(403, "bad_signature"), UNCOVERED);
        self.add("a needless escape", self.get("/private/%61"), expected);
        self.add("a double slash", self.get("/private//a"), expected);
        self.add("a semicolon in the query", self.get("/private/a?b=1;c=2"), expected);
        for path in ["/%70rivate/a", "/open/../private/a", "/open/%2e%2e/private/a", "//private/a"]
        {
            self.add(path, Sent::unsigned("GET", path), Refused(403, "unsigned"));
        }
        let spoofed = "X-Forwarded-Uri: /open/a\nX-Forwarded-Method: GET\n\
            X-Forwarded-Host: api.example\nX-Original-URL: https://api.example/open/a\n\
            X-Original-URI: /open/a\nX-Original-Method: GET";
        let request = Sent::unsigned("DELETE", "/private/a").with(spoofed);
        self.add("a spoofed path", request.clone(), Refused(403, "unsigned"));
        let hidden = request.with("Connection: X-Forwarded-Uri, X-Original-URL");
        self.add("a spoofed path that Connection names", hidden, Refused(403, "unsigned"));
        let moved = self.get("/open/a").edit("GET /open/a", "DELETE /private/a").with(spoofed);
        self.add("a signature for the spoofed path", moved, Refused(403, "bad_signature"));
        let moved = self.get("/a").edit("api.example", "other.example");
        let moved = moved.with("X-Forwarded-Host: api.example");
        self.add("a signature for the spoofed host", moved, Refused(403, "wrong_origin"));
        let lies =
            format!("X-Original-URL: /{LIE}\nX-Rewrite-URL: /{LIE}\nX-Forwarded-Host: {LIE}");
        self.add("spoofs beside a good signature", self.get("/private/a").with(&lies), UNCOVERED);
    }

    fn bodies(&mut self) {
        let post = |target, body| self.folder.covering(WEB_BOT_AUTH, target, body);
        let (shown, mismatch) =
            (&[Proxy, Traefik, Envoy, Haproxy], Refused(403, "digest_mismatch"));
        let lacking = Refused(403, "insufficient_coverage");
        let long = "x".repeat(1_500_000);
        let sized = format!("{WEB_BOT_AUTH} -H Content-Length:12 --cover content-length");
        let sized = self.folder.covering(&sized, "/a", ORDER).edit("Content-Length: 12\n", "");
        let claims = "X-Original-Content-Length: 0\nX-Envoy-Auth-Partial-Body: false";
        let rows = [
            ("a covered body", post("/a", ORDER).body(ORDER), self.on(shown, COVERED, UNCOVERED)),
            (
                "a swapped body",
                post("/a", ORDER).body(SWAPPED),
                self.on(shown, mismatch, UNCOVERED),
            ),
            ("a removed body", post("/a", ORDER).body(""), mismatch),
            ("a covered length", sized.body(ORDER), self.on(shown, COVERED, UNCOVERED)),
            (
                "a required body",
                post("/orders", ORDER).body(ORDER),
                self.on(shown, COVERED, lacking),
            ),
            (
                "none where required",
                self.folder.signed(WEB_BOT_AUTH, "DELETE", "/orders"),
                UNCOVERED,
            ),
            (
                "a body in chunks",
                post("/a", ORDER).chunked(ORDER),
                self.on(&[Proxy, Traefik, Envoy], COVERED, UNCOVERED),
            ),
            (
                "a long body",
                post("/a", &long).body(&long),
                self.on(&[Proxy, Traefik], COVERED, UNCOVERED),
            ),
            (
                "a body that goes on after the part that Envoy shows",
                post("/orders", &long[..1 << 20]).with(claims).body(&long),
                self.on(&[Proxy, Traefik], mismatch, lacking),
            ),
            (
                "a caller's word that there is no body",
                self.folder.signed(WEB_BOT_AUTH, "POST", "/orders").with(claims).chunked(ORDER),
                lacking,
            ),
            (
                "a body that HAProxy just has room for, after 100 Continue",
                post("/a", &long[..14_000]).with("Expect: 100-continue").body(&long[..14_000]),
                self.on(shown, COVERED, UNCOVERED),
            ),
            ("a long unsigned body", Sent::unsigned("POST", "/a").body(&long), UNSIGNED),
            (
                "a long refused body",
                Sent::unsigned("POST", "/private/a").body(&long),
                Refused(403, "unsigned"),
            ),
        ];
        rows.into_iter().for_each(|(name, request, expected)| self.add(name, request, expected));
    }

    fn callers_headers(&mut self) {
        let ours = ["Outcome", "Agent", "Agent", "Scheme", "Subject", "Reason", "Body"];
        let ours = ours.map(|name| format!("Agentsig-{name}: {LIE}")).join("\n");
        let unsigned = |lines: &str| Sent::unsigned("GET", "/open/a").with(lines);
        self.add("our headers, unsigned", unsigned(&ours), UNSIGNED);
        self.add("our headers, signed", self.get("/a").with(&ours), UNCOVERED);
        let named_away = self.get("/a").with("Connection: Agentsig-Agent, agentsig-outcome");
        self.add("our headers in Connection", named_away, UNCOVERED);
        // After such a switch, further requests would reach the application unchecked.
        let switch =
            unsigned("Connection: Upgrade, HTTP2-Settings\nUpgrade: h2c\nHTTP2-Settings: AAMAAABk");
        self.add("an upgrade to HTTP/2", switch, UNSIGNED);

        // What is not removed before the check is refused by it. nginx drops names with punctuation.
        let refused = Refused(400, "");
        for (name, refusers) in [
            ("Agentsig_Agent", &[Traefik, Envoy][..]),
            ("agentsig.agent", &[Traefik, Envoy]),
            ("_Agentsig-Agent", &[Caddy, Traefik, Envoy, Haproxy]),
            ("Agentsig-Admin", &[Nginx, Traefik, Envoy]),
            ("X_Original_URL", &[Caddy, Traefik, Envoy, Haproxy]),
        ] {
            self.add(
                name,
                unsigned(&format!("{name}: {LIE}")),
                self.on(refusers, refused, UNSIGNED),
            );
        }
        let tenant = || {
            let signer = format!("{WEB_BOT_AUTH} -H X-Tenant:7 -H X-Tenant:8 --cover x-tenant");
            self.folder.signed(&signer, "GET", "/a")
        };
        let joined = || tenant().edit("7\nX-Tenant: 8", "7, 8");
        let rows = [
            ("a covered header", joined().with("X-Other: 1\nX-Other: 2\nX_Odd: 3"), UNCOVERED),
            (
                "with another method",
                self.get("/a").with("X-HTTP-Method-Override: DELETE"),
                self.on(&[Proxy], UNCOVERED, refused),
            ),
            ("split over lines", tenant(), self.on(&[Proxy], UNCOVERED, refused)),
            (
                "with a look-alike",
                joined().with(&format!("X_Tenant: {LIE}")),
                self.on(&[Proxy, Nginx], UNCOVERED, refused),
            ),
        ];
        rows.into_iter().for_each(|(name, request, expected)| self.add(name, request, expected));
    }
}
