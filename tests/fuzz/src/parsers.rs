//! Targets for one parser each. What is read must be read alike once it has been written again.

#[path = "../../../crates/agentsig-resolve/src/https/caching.rs"]
mod caching;
#[path = "../../../crates/agentsig-cli/src/verify/pasted.rs"]
#[allow(dead_code, reason = "the command uses the rest")]
mod pasted;

use agentsig_core::keys::{KeySet, SigningKey, VerifyingKey};
use agentsig_core::{Origin, RequestView, text};
use agentsig_rfc9421::{Message, Signature, SignatureRequest, digest};
use agentsig_schemes::ucp::ProfileUrl;
use agentsig_schemes::web_bot_auth::AgentUrl;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, StatusCode};

use crate::seeds;
use crate::world::{self, ALICE, NOW};

/// The input as a key file, and as what the base64 of one would hide from the fuzzer.
pub(crate) fn keys(input: &[u8]) {
    let pem = |label| {
        format!("-----BEGIN {label}-----\n{}\n-----END {label}-----", BASE64_STANDARD.encode(input))
    };
    key_file(input);
    match input {
        [b'o', ..] => key_file(pem("OPENSSH PRIVATE KEY").as_bytes()),
        [0x30, ..] => key_file(pem("EC PRIVATE KEY").as_bytes()),
        [0, ..] => key_file(format!("ssh-ed25519 {} me", BASE64_STANDARD.encode(input)).as_bytes()),
        _ => {}
    }
}

fn key_file(input: &[u8]) {
    if let Ok(key) = SigningKey::from_bytes(input) {
        if let Ok(jwk) = key.to_jwk() {
            assert_eq!(SigningKey::from_bytes(jwk).unwrap().verifying_key(), key.verifying_key());
        }
        assert_eq!(key.verifying_key().verify(None, b"m", &key.sign_local(b"m").unwrap()), Ok(()));
    }
    if let Ok(key) = VerifyingKey::from_bytes(input) {
        assert!(key.verify(None, b"m", &[0; 64]).is_err());
    }
    for set in [KeySet::from_bytes(input), KeySet::from_directory(input, 100)].into_iter().flatten()
    {
        let again = KeySet::from_directory(set.to_directory().as_bytes(), usize::MAX).unwrap();
        let public = set.keys().iter().map(|it| it.key()).filter(|key| key.thumbprint().is_some());
        assert!(public.eq(again.keys().iter().map(|it| it.key())));
    }
}

pub(crate) fn key_seeds() -> Vec<Vec<u8>> {
    let (jwk, pem) = (ALICE.to_jwk().unwrap(), ALICE.to_pem().unwrap());
    let rsa = format!(
        r#"{{"kty":"RSA","alg":"PS512","e":"AQAB","n":"{}w","nbf":1,"exp":1e12}}"#,
        "_".repeat(341)
    );
    // The base point of P-256.
    let ec = r#"{"kty":"EC","crv":"P-256","x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU","d":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAE"}"#;
    let set = format!(
        r#"{{"keys":[{rsa},{ec},{{"kty":"oct","k":"AQ","use":"sig","key_ops":["verify"]}}]}}"#
    );
    let mut seeds = seeds(&[&jwk, &pem, ec, &set, &"ab".repeat(32)]);
    seeds.extend(text::decode_base64(pem.lines().nth(1).unwrap()));
    seeds.push(format!("\u{feff}{jwk}").encode_utf16().flat_map(u16::to_le_bytes).collect());
    let folders = ["good", "bad"].map(|it| format!("crates/agentsig-core/src/keys/testdata/{it}"));
    // Loading a private RSA key takes long enough to crowd out everything else.
    let is_quick =
        |name: &str| name.ends_with(".pub") || !name.contains("rsa") && !name.contains("pss");
    for file in world::files(&[&folders[0], &folders[1]], is_quick) {
        let text = String::from_utf8_lossy(&file);
        let lines = text.lines().filter(|line| !line.starts_with("-----"));
        let encoded: String = lines.map(|line| line.split(' ').nth(1).unwrap_or(line)).collect();
        seeds.extend(text::decode_base64(&encoded).filter(|bytes| !bytes.is_empty()));
        seeds.push(file);
    }
    seeds
}

pub(crate) fn urls(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(origin) = text.parse::<Origin>() {
        assert_eq!(origin.to_string().parse::<Origin>().unwrap(), origin);
    }
    // Escaping can take a URL past the limit on length.
    if let Some(url) = text.parse::<AgentUrl>().ok().filter(|url| url.directory().len() <= 2048) {
        assert_eq!(url.directory().parse::<AgentUrl>().unwrap(), url);
        assert_eq!(url.id().parse::<AgentUrl>().unwrap().id(), url.id());
        assert!(url.directory().bytes().all(|byte| byte.is_ascii_graphic()), "{url:?}");
    }
    if let Some(url) = text.parse::<ProfileUrl>().ok().filter(|url| url.as_str().len() <= 2048) {
        assert_eq!(url.as_str().parse::<ProfileUrl>().unwrap(), url);
        assert!(url.id().starts_with("ucp:https://") && !url.id().contains(['?', '#']), "{url:?}");
    }
}

pub(crate) fn url_seeds() -> Vec<Vec<u8>> {
    seeds(&[
        "https://Bot.Example:443",
        "http://[::1]:8080/",
        "https://0x7f.1/a/../%7e%2f%2E/keys?q=%41#f",
        "https://bücher.example/.well-known/http-message-signatures-directory?x",
    ])
}

pub(crate) fn rfc9421(input: &[u8]) {
    let Some(request) = world::request(input) else { return };
    let ((head, _), origin) = (request.into_parts(), "https://example.com".parse().unwrap());
    let view = RequestView::new(&origin, &head);
    let response =
        Message::response(StatusCode::OK, &head.headers, Some(view)).with_trailers(&head.headers);
    for signature in Signature::parse_all(&head.headers).unwrap_or_default() {
        let mut written = HeaderMap::new();
        signature.append_to(&mut written).unwrap();
        let again = Signature::parse_all(&written).unwrap().remove(0);
        assert_eq!(again.bytes(), signature.bytes());
        for message in [Message::request(view), response] {
            let (params, base) = (signature.params(), signature.params().base(&message));
            assert_eq!(again.params().base(&message), base);
            if let Ok(base) = base {
                assert!(base.is_ascii());
                assert_eq!(base.split('\n').count(), params.covered().count() + 1);
                let _ = digest::covered(params, &message);
            }
        }
    }
    for asked in SignatureRequest::parse_all(&head.headers).unwrap_or_default() {
        asked.append_to(&mut HeaderMap::new()).unwrap();
    }
}

pub(crate) fn rfc9421_seeds() -> Vec<Vec<u8>> {
    let mut requests = world::requests(&["web-bot-auth"]);
    requests.extend(seeds(&[concat!(
        "GET /?a=b+%22 HTTP/1.1\r\npriority: u=1, i, x=(1 2.5);y=@1;z=%\"%c3%a9\"\r\nsignature: s=:AA==:, t=::\r\n",
        "accept-signature: s=(\"@path\");created;nonce=\"n\"\r\n",
        "signature-input: s=(\"@query-param\";name=\"a\" \"priority\";sf \"priority\";key=\"x\" \"priority\";bs)\r\n",
        "signature-input: t=(\"@status\" \"@request-target\";req \"@scheme\";req \"priority\";tr);x=?0",
    )]));
    requests
}

/// Another header can only shorten a lifetime that `Cache-Control` states.
pub(crate) fn http_caching(input: &[u8]) {
    let Some(mut request) = world::request(input) else { return };
    let headers = request.headers_mut();
    let _ = (
        caching::age(headers),
        caching::retry_after(headers, NOW),
        caching::lifetime(headers, NOW),
    );
    headers.append("cache-control", "max-age=60".try_into().unwrap());
    assert!(caching::lifetime(headers, NOW).unwrap().as_secs() <= 60);
}

pub(crate) fn caching_seeds() -> Vec<Vec<u8>> {
    let date = "Fri, 15 Jan 2027 08:00:00 GMT";
    seeds(&[
        "GET /\r\ncache-control: public, Max-Age=\"3600\", no-cache=\"a\"\r\nage: 12\r\nretry-after: 5",
        &format!("GET /\r\nexpires: {date}\r\ndate: {date}\r\nretry-after: {date}"),
    ])
}

/// An error or a note is safe to print, and a body that is given is the body.
pub(crate) fn pasted_request(input: &[u8]) {
    let messages = pasted::parse(input, None).map_or_else(|error| vec![error], |it| it.notes);
    assert!(messages.iter().all(|message| text::printable(message) == **message), "{messages:?}");
    if let Ok(pasted) = pasted::parse(input, Some(b"given".to_vec())) {
        assert_eq!(pasted.request.body(), "given");
    }
}

pub(crate) fn pasted_seeds() -> Vec<Vec<u8>> {
    let mut requests = world::requests(&["aip"]);
    requests.extend(seeds(&[
        "\u{feff}\n```http\n  POST /a HTTP/1.1\n  Host: a\n  X: b\\\n    c\n     d\n  Content-Length: 4\n\n  ab\n```",
        "* Connected to a port 443\n* [HTTP/2] [1] [:scheme: https]\n> GET /a HTTP/2\r\n> Host: a\r\n> \r\n< HTTP/2 200",
        ":method: GET\n:scheme: https\n:authority: a\n:path: /a?b\ncookie: c",
        "POST https://a/ HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2;x\r\nab\r\n0\r\nt: 1\r\n\r\n",
    ]));
    requests.push(
        "\u{feff}GET / HTTP/1.1\r\nHost: a".encode_utf16().flat_map(u16::to_le_bytes).collect(),
    );
    requests
}
