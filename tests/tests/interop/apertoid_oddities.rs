//! Where we and PyPI's `apertoid` 0.2.0 stand on odd headers and records.
//!
//! Each row gives our result, then the package's. Its section says who departs from the drafts:
//! draft-ferro-httpbis-apertoid-sig-02 and draft-ferro-dnsop-apertoid-03.

use agentsig::{Clock, SigningKey, SystemClock};
use agentsig_tests::{DnsServer, Site};
use base64::prelude::{BASE64_STANDARD_NO_PAD as BASE64, Engine};
use sha2::{Digest, Sha256};

use crate::apertoid::{AGENT_URL, start};
use crate::client;
use crate::peer::Peer;

const HEADER: &str = "d={d}; s={s}; t={t}; n={n}; sig={sig}";
const POLICY: &str = "v=APERTOID1; p=reject";
const RECORD: &str = "v=APERTOID1; url={url}; k=ed25519; pk={pk}; exp=9999999999";

/// The one way in which a case differs from a good request and good records.
#[derive(Clone, Copy, Debug)]
enum Odd {
    Header(&'static str),
    Domain(&'static str),
    Selector(&'static str),
    Time(&'static str),
    Nonce(&'static str),
    Policy(&'static [&'static str]),
    Record(&'static [&'static str]),
    /// Text added to the end of the agent's record.
    Suffix(&'static str),
}

use Odd::*;

#[rustfmt::skip]
const CASES: &[(Odd, &str, &str)] = &[
    // Both follow the drafts.
    (Header(HEADER), "pass", "pass"),
    (Header("d={d};s={s}\t; t={t}  ;n={n};sig={sig}"), "pass", "pass"),
    (Header("d={d}; s={s}; t={t}; sig={sig}"), "malformed", "malformed"),
    (Domain("UPPER.Test"), "pass", "pass"),
    (Time("1700000000"), "timestamp_invalid", "timestamp_invalid"),
    (Time("9999999999"), "timestamp_invalid", "timestamp_invalid"),
    (Nonce("0123456789abcdef0123456789abcdef0"), "malformed", "malformed"),
    (Policy(&[]), "none", "none"),
    (Policy(&["v=spf1 -all", " V=APERTOID1 ;P=warn"]), "pass", "pass"),
    (Policy(&["v=APERTOID1; p=quarantine"]), "permerror", "permerror"),
    (Record(&[]), "permerror", "permerror"),
    (Record(&["v=APERTOID1; status=revoked"]), "revoked", "revoked"),
    (Record(&["v=APERTOID1; url={url}; k=ed25519; pk={pk}; exp=1"]), "expired", "expired"),
    (Record(&["v=APERTOID1; url={url}; k=ed25519; pk={pk}"]), "permerror", "permerror"),
    (Record(&["v=APERTOID1; url={url}; pk={pk}"]), "pass", "pass"),
    (Record(&["v=APERTOID1; url=https://AGENT.test:443/mcp//; pk={pk}"]), "pass", "pass"),
    (Record(&["v=APERTOID1; url={url}/other; pk={pk}"]), "url_mismatch", "url_mismatch"),
    (Record(&["v=APERTOID1; include=bot._apertoid.vendor.test"]), "pass", "pass"),
    (Record(&["v=APERTOID1; include={s}._apertoid.{d}"]), "temperror", "temperror"),
    (Suffix("; future=1; future=2"), "pass", "pass"),
    (Suffix("; exp=9999999999"), "permerror", "permerror"),
    (Suffix("; include=bot._apertoid.vendor.test"), "permerror", "permerror"),

    // The package is stricter than the drafts.
    (Nonce("0123456789abcdef0123456789abcdef"), "pass", "malformed"),
    (Selector("42agents"), "pass", "malformed"),
    (Domain("1password.test"), "pass", "malformed"),
    (Policy(&["v=APERTOID1; p=reject; k=ed25519"]), "pass", "permerror"),
    (Suffix("; p=whatever"), "pass", "permerror"),

    // The package is looser.
    (Header("d={d}; s={s}; t={t}; n=00000000; n={n}; sig={sig}"), "malformed", "pass"),
    (Header("d={d}; s={s}; t={t}; n={n}; x=1; sig={sig}"), "malformed", "pass"),
    (Header("d={d}; s={s}; t={t}; n={n}; sig={sig};"), "malformed", "pass"),
    (Selector("bot-"), "malformed", "pass"),
    (Time("0{t}"), "malformed", "pass"),
    (Policy(&["v=APERTOID1"]), "permerror", "pass"),

    // The package refuses with another result than the drafts give.
    (Record(&["v=APERTOID1; include=gone._apertoid.vendor.test"]), "temperror", "permerror"),
    (Record(&["v=APERTOID1; status=revoked; k=ed25519"]), "revoked", "permerror"),

    // Both are looser than the grammar.
    (Nonce("abcd"), "pass", "pass"),
    (Nonce("0123456789ABCDEF"), "pass", "pass"),
    (Header("sig={sig}; n={n}; t={t}; s={s}; d={d}"), "pass", "pass"),

    // We are looser than the grammar, for the sake of draft -00 and of records typed by hand.
    (Header("d={d}; s={s}; t={t}; n={n}; sig={sig}=="), "pass", "malformed"),
    (Record(&["v=APERTOID1; url={url}; pk={pk}="]), "pass", "permerror"),
    (Record(&["v=APERTOID1; url={url}; pk=MCowBQYDK2VwAyEA{pk}"]), "pass", "permerror"),
    (Record(&["v=APERTOID1; url = {url}; pk = {pk}"]), "pass", "permerror"),
    (Suffix(";"), "pass", "permerror"),
    (Suffix("; type=robot"), "pass", "permerror"),
    (Policy(&["v=APERTOID1; p=reject; rua=ops@example.com"]), "pass", "permerror"),

    // We refuse what proves nothing, or what would depend on the order of records.
    (Record(&["v=APERTOID1; url={url}"]), "permerror", "pass, unproven"),
    (Record(&[RECORD, "v=APERTOID1; url={url}; pk={pk}"]), "permerror", "pass"),
];

struct Bench {
    peer: Peer,
    dns: DnsServer,
    site: Site,
    key: SigningKey,
}

impl Bench {
    async fn new() -> Self {
        let (peer, dns, [site, _]) = start().await;
        let bench = Self { peer, dns, site, key: SigningKey::generate() };
        bench.dns.set_txt("bot._apertoid.vendor.test", 300, &[&bench.fill(RECORD)]);
        bench
    }

    /// Publishes the records of a case under a domain of its own, and gives its header.
    fn prepare(&self, odd: Odd) -> String {
        let (unique, now) = (hex::encode(rand::random::<[u8; 8]>()), SystemClock.now().to_string());
        let (mut d, mut s, mut t, mut n) =
            (format!("x{unique}.test"), "bot", now.clone(), &*unique);
        let (mut header, mut policy, mut records) = (HEADER, &[POLICY][..], &[RECORD][..]);
        let mut suffix = "";
        match odd {
            Header(it) => header = it,
            Domain(it) => d = it.into(),
            Selector(it) => s = it,
            Time(it) => t = it.replace("{t}", &now),
            Nonce(it) => n = it,
            Policy(it) => policy = it,
            Record(it) => records = it,
            Suffix(it) => suffix = it,
        }
        let fill = |text: &str| self.fill(text).replace("{d}", &d).replace("{s}", s);
        let records: Vec<_> = records.iter().map(|record| fill(record) + suffix).collect();
        let records: Vec<_> = records.iter().map(String::as_str).collect();
        self.dns.set_txt(&format!("_apertoid.{d}"), 300, policy);
        self.dns.set_txt(&format!("{s}._apertoid.{d}"), 300, &records);

        let tags = [&d, s, &t, n].join("\n").to_lowercase();
        let input = format!("{tags}\nGET\n/\n{}\n", hex::encode(Sha256::digest("")));
        let signature = BASE64.encode(self.key.sign_local(input.as_bytes()).unwrap());
        fill(header).replace("{t}", &t).replace("{n}", n).replace("{sig}", &signature)
    }

    fn fill(&self, text: &str) -> String {
        let key = BASE64.encode(self.key.verifying_key().as_ed25519().unwrap());
        text.replace("{url}", AGENT_URL).replace("{pk}", &key)
    }

    /// Our result, and the package's.
    async fn results(&self, header: &str) -> [String; 2] {
        let client = client(&self.peer.ca).build().unwrap();
        let send = |url: &str| client.get(url).header("apertoid-signature", header).send();
        send(&self.site.url("/")).await.unwrap();
        let ours = self.site.last().verdict.failure().map_or("pass", |it| it.code().unwrap());
        [ours.to_owned(), send(&self.peer.origin).await.unwrap().text().await.unwrap()]
    }
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn odd_headers_and_records_get_the_listed_results() {
    let (bench, mut surprises) = (Bench::new().await, Vec::new());
    for &(odd, ours, theirs) in CASES {
        let results = bench.results(&bench.prepare(odd)).await;
        if results != [ours, theirs] {
            surprises.push(format!("{odd:?}: {results:?}"));
        }
    }
    assert!(surprises.is_empty(), "{surprises:#?}");
}

#[tokio::test]
#[ignore = "needs Python and tests/peers/install"]
async fn a_replay_with_its_nonce_in_upper_case_passes_the_package_but_not_us() {
    let bench = Bench::new().await;
    let header = bench.prepare(Nonce("00c0ffee"));
    assert_eq!(bench.results(&header).await, ["pass", "pass"]);
    assert_eq!(bench.results(&header).await, ["nonce_reused", "nonce_reused"]);
    let recased = header.replace("n=00c0ffee", "n=00C0FFEE");
    assert_eq!(bench.results(&recased).await, ["nonce_reused", "pass"]);
}
