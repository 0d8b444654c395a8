//! Tries the usual mistakes on a signature that failed, and names the one that fits. Nothing here
//! can reach the verdict.

use agentsig::keys::{Algorithm, KeySet};
use agentsig::rfc9421::{SIGNATURE, Signature};
use agentsig::scheme::Validity;
use agentsig::{Check, Reason, SignatureVerdict, UnixTime, Verifier};
use bytes::Bytes;
use http::{HeaderMap, Request, Uri};
use serde::Serialize;

const MILLISECONDS: &str = "milliseconds";
/// As seconds this is in the year 5138, and as milliseconds in 1973.
const LEAST_MILLISECONDS: u64 = 100_000_000_000;
const COMMON_PORTS: [&str; 6] = ["443", "80", "8443", "8080", "8000", "3000"];
const COMMON_PREFIXES: [&str; 5] = ["/api", "/v1", "/v2", "/api/v1", "/api/v2"];
const ORIGINAL_TARGET_HEADERS: [&str; 4] =
    ["x-original-uri", "x-original-url", "x-forwarded-uri", "x-envoy-original-path"];

#[derive(Default)]
pub(super) struct Diagnosis {
    /// The base, which the verdict may have stopped short of building.
    pub(super) base: Option<String>,
    /// Whether the signature fits the request and the key, whatever else is wrong.
    pub(super) matches: Option<bool>,
    pub(super) mistake: Option<Mistake>,
}

#[derive(Serialize)]
pub(super) struct Mistake {
    pub(super) code: &'static str,
    pub(super) message: String,
}

impl Mistake {
    /// Whether this is why the signature failed, and not a second fault behind that one.
    pub(super) fn explains(&self, reason: Reason) -> bool {
        match self.code {
            MILLISECONDS => matches!(reason, Reason::NotYetValid | Reason::LifetimeTooLong),
            _ => matches!(reason, Reason::BadSignature | Reason::DigestMismatch),
        }
    }
}

/// Looks into the signature at `index` with `probe`, a verifier whose verdicts count for nothing.
/// `keys` gives all that it may have been checked against.
pub(super) async fn diagnose(
    probe: &Verifier,
    request: &Request<Bytes>,
    index: usize,
    keys: impl FnOnce() -> Vec<KeySet>,
) -> Diagnosis {
    let verdict = probe.verify(request).await;
    let Some(signature) = verdict.signatures().get(index) else { return Diagnosis::default() };
    let base = signature.claim().and_then(|claim| claim.base());
    let matches = matches(signature);
    let mut mistake = milliseconds(signature);
    if mistake.is_none() && matches == Some(false) {
        let mut bases = other_bases(base.unwrap_or_default(), request).into_iter();
        mistake =
            match bases.find(|(_, other)| Some(&**other) != base && signature.would_match(other)) {
                Some((mistake, _)) => Some(mistake),
                None => other_request_that_fits(probe, request, index).await,
            };
    }
    if mistake.is_none() && matches == Some(false) {
        mistake = base.and_then(|base| rsa_without_pss(&keys(), base, request));
    }
    Diagnosis { base: base.map(str::to_owned), matches, mistake }
}

/// A time at which the signature was meant to pass, if it states any.
pub(super) fn time_of(validity: Validity) -> Option<UnixTime> {
    validity.is_dated().then(|| validity.created()).or(validity.expires())
}

fn matches(signature: &SignatureVerdict) -> Option<bool> {
    match signature.failure().map(|failure| failure.reason()) {
        Some(Reason::DigestMismatch) => Some(false),
        _ => signature.checks().find(|&(check, _)| check == Check::Signature).map(|(_, ok)| ok),
    }
}

fn milliseconds(signature: &SignatureVerdict) -> Option<Mistake> {
    let validity = signature.claim()?.validity();
    let mut times = [validity.created()].into_iter().chain(validity.expires());
    let time = times.find(|time| time.as_secs() >= LEAST_MILLISECONDS)?;
    let message = format!("the time {time} is in milliseconds; sign with seconds");
    Some(Mistake { code: MILLISECONDS, message })
}

/// Whether a signature that names no algorithm fits an RSA key under PKCS#1 v1.5.
fn rsa_without_pss(keys: &[KeySet], base: &str, request: &Request<Bytes>) -> Option<Mistake> {
    let signatures = Signature::parse_all(request.headers()).ok()?;
    let mut unnamed = signatures.iter().filter(|it| it.params().string("alg") == Ok(None));
    let fits = |signature: &Signature<'_>| {
        let mut keys = keys.iter().flat_map(KeySet::keys).map(|entry| entry.key());
        let algorithm = Some(Algorithm::RsaV15Sha256);
        keys.any(|key| key.verify(algorithm, base.as_bytes(), signature.bytes()).is_ok())
    };
    let message = "it was signed with rsa-v1_5-sha256, but neither it nor the key says so; send \
        alg, publish the key with \"alg\": \"RS256\", or set alg = \"rsa-v1_5-sha256\" in [[httpsig]]";
    unnamed.any(fits).then(|| Mistake { code: "rsa_v1_5", message: message.to_owned() })
}

/// The bases that a mistaken signer would have built for this request.
fn other_bases(base: &str, request: &Request<Bytes>) -> Vec<(Mistake, String)> {
    let mut bases = Vec::new();
    let mut add = |code, message: &str, base| {
        bases.push((Mistake { code, message: message.to_owned() }, base))
    };
    let value =
        |name: &str| base.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    let uri = value("\"@target-uri\"").and_then(|uri| uri.parse::<Uri>().ok());

    if let Some(ours) = value("\"@scheme\"").or(uri.as_ref().and_then(Uri::scheme_str)) {
        let theirs = if ours == "https" { "http" } else { "https" };
        let message = format!(
            "it was signed for {theirs}, and the origin here is {ours}; both sides must use the public URL"
        );
        add("url_scheme", &message, replace_in(base, &["@scheme", "@target-uri"], ours, theirs));
    }

    let authority = value("\"@authority\"").and_then(|authority| authority.parse().ok());
    if let Some(ours) = authority.or(uri.and_then(|uri| uri.authority().cloned())) {
        let ports = header(request, "x-forwarded-port").into_iter().chain(COMMON_PORTS);
        let hosts =
            ports.map(|port| format!("{}:{port}", ours.host())).chain([ours.host().to_owned()]);
        let forwarded = header(request, "x-forwarded-host").map(|host| ("host", host.to_owned()));
        for (code, theirs) in hosts.map(|host| ("port", host)).chain(forwarded) {
            let message = format!(
                "it was signed for {theirs}, and the origin here is {ours}; both sides must use the public host and port, less a default port"
            );
            add(
                code,
                &message,
                replace_in(base, &["@authority", "@target-uri"], ours.as_str(), &theirs),
            );
        }
    }

    let method = request.method().as_str();
    for theirs in [method.to_ascii_lowercase(), method.to_ascii_uppercase()] {
        let message =
            format!("it was signed with the method as {theirs}; use the case that the base shows");
        let edited = edit_lines(base, |line| {
            let ours = line.strip_prefix("\"@method\": ").unwrap_or(line);
            ours.eq_ignore_ascii_case(method)
                .then(|| line[..line.len() - ours.len()].to_owned() + &theirs)
        });
        add("method_case", &message, edited);
    }

    let unquoted = edit_lines(base, |line| {
        let (name, value) = line.split_once(": \"")?;
        let is_member = name.contains(";key=") || name == "\"signature-agent\"";
        is_member.then(|| format!("{name}: {}", value.replacen('"', "", 1)))
    });
    add(
        "unquoted_member",
        "it was signed over a member's value without its quotes; keep them, as the base shows",
        unquoted,
    );

    let (message, other_end) = match base.strip_suffix('\n') {
        Some(cut) => ("it was signed without the newline that ends the base", cut.to_owned()),
        None => {
            ("it was signed with a newline after the base, which has none", format!("{base}\n"))
        }
    };
    add("base_newline", message, other_end);
    add("base_newline", "it was signed with CRLF in the base; use LF", base.replace('\n', "\r\n"));
    bases
}

/// Replaces `from` in the values of these components.
fn replace_in(base: &str, components: &[&str], from: &str, to: &str) -> String {
    edit_lines(base, |line| {
        let (name, value) = line.split_once(": ")?;
        let edited = || format!("{name}: {}", value.replacen(from, to, 1));
        components.contains(&name.trim_matches('"')).then(edited)
    })
}

fn edit_lines(base: &str, edit: impl Fn(&str) -> Option<String>) -> String {
    let lines = base.split('\n').map(|line| edit(line).unwrap_or_else(|| line.to_owned()));
    lines.collect::<Vec<_>>().join("\n")
}

/// Verifies the request with other targets, bodies and encodings, which each scheme signs in its own way.
async fn other_request_that_fits(
    probe: &Verifier,
    request: &Request<Bytes>,
    index: usize,
) -> Option<Mistake> {
    let targets = other_targets(request).into_iter().filter_map(|(mistake, target)| {
        let mut uri = request.uri().clone().into_parts();
        uri.path_and_query = Some(target.parse().ok()?);
        let mut other = request.clone();
        *other.uri_mut() = Uri::from_parts(uri).ok()?;
        Some((mistake, other))
    });
    let bodies = other_bodies(request.body()).into_iter();
    let bodies = bodies.map(|(mistake, body)| (mistake, request.clone().map(|_| body)));
    let encodings = without_der(request).map(|other| {
        let message =
            "the ECDSA signature is in ASN.1 DER; send r and s at their fixed width instead";
        (Mistake { code: "ecdsa_der", message: message.to_owned() }, other)
    });
    for (mistake, other) in targets.chain(bodies).chain(encodings) {
        if probe.verify(&other).await.signatures().get(index).and_then(matches) == Some(true) {
            return Some(mistake);
        }
    }
    None
}

fn other_targets(request: &Request<Bytes>) -> Vec<(Mistake, String)> {
    let path = request.uri().path();
    let query = request.uri().query().map(|query| format!("?{query}")).unwrap_or_default();
    let mut targets = Vec::new();
    let mut add = |code, target: String, cause: &str| {
        targets.push((
            Mistake { code, message: format!("it was signed for {target}: {cause}") },
            target,
        ));
    };
    add("query", path.to_owned(), "the signer left the query out, or it was added on the way");
    for (at, _) in query.match_indices('&').take(8) {
        add("query", format!("{path}{}", &query[..at]), "parameters were added after signing");
    }
    for (at, _) in path.match_indices('/').skip(1).take(8) {
        let cause = format!("the signer left the prefix {} out, or a proxy added it", &path[..at]);
        add("path_prefix", format!("{}{query}", &path[at..]), &cause);
    }
    for prefix in header(request, "x-forwarded-prefix").into_iter().chain(COMMON_PREFIXES) {
        let cause =
            format!("a proxy or router stripped the prefix {prefix}; verify in front of it");
        add("path_prefix", format!("{}{path}{query}", prefix.trim_end_matches('/')), &cause);
    }
    for original in ORIGINAL_TARGET_HEADERS.into_iter().filter_map(|name| header(request, name)) {
        let code = if original.split('?').next() == Some(path) { "query" } else { "path_prefix" };
        add(code, original.to_owned(), "a proxy rewrote the target; verify in front of it");
    }
    let other_end = path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
    add("trailing_slash", other_end + &query, "the final slash differs");
    targets
}

fn other_bodies(body: &Bytes) -> Vec<(Mistake, Bytes)> {
    let mut bodies = Vec::new();
    let mut add = |code, cause: &str, body: Vec<u8>| {
        let message =
            format!("{cause}; sign and send the same bytes, and give them here with --body");
        bodies.push((Mistake { code, message }, body.into()));
    };
    for newline in [&b"\n"[..], b"\r\n"] {
        if let Some(cut) = body.strip_suffix(newline) {
            add(
                "body_newline",
                "a newline was added to the body after it was signed",
                cut.to_vec(),
            );
        }
        add(
            "body_newline",
            "the body lost its final newline after it was signed",
            [body, newline].concat(),
        );
    }
    if let Ok(text) = str::from_utf8(body) {
        let lf = text.replace("\r\n", "\n").replace('\r', "\n");
        for text in [lf.as_str(), lf.strip_suffix('\n').unwrap_or(&lf)] {
            add("body_line_ends", "the body was signed with LF line ends", text.into());
            add(
                "body_line_ends",
                "the body was signed with CRLF line ends",
                text.replace('\n', "\r\n").into(),
            );
        }
    }
    add("body_unsigned", "it was signed as if it had no body", Vec::new());
    bodies
}

fn header<'r>(request: &'r Request<Bytes>, name: &str) -> Option<&'r str> {
    request.headers().get(name)?.to_str().ok()
}

/// The request with its ECDSA signatures as RFC 9421 has them, if any is in ASN.1 DER.
fn without_der(request: &Request<Bytes>) -> Option<Request<Bytes>> {
    let (mut headers, mut changed) = (HeaderMap::new(), false);
    for signature in Signature::parse_all(request.headers()).ok()? {
        let raw = from_der(signature.bytes()).inspect(|_| changed = true);
        let bytes = raw.unwrap_or_else(|| signature.bytes().to_vec());
        let signature =
            Signature::new(signature.label(), signature.params().clone(), bytes).ok()?;
        signature.append_to(&mut headers).ok()?;
    }
    let mut request = request.clone();
    request.headers_mut().insert(&SIGNATURE, headers.remove(&SIGNATURE)?);
    changed.then_some(request)
}

/// `r` and `s` at their fixed width, for P-256 or P-384.
fn from_der(der: &[u8]) -> Option<Vec<u8>> {
    fn element(tag: u8, bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let (&length, rest) = bytes.strip_prefix(&[tag])?.split_first()?;
        rest.split_at_checked(length.into())
    }
    let (pair, []) = element(0x30, der)? else { return None };
    let (r, rest) = element(2, pair)?;
    let (s, []) = element(2, rest)? else { return None };
    let width = if r.len().max(s.len()) > 33 { 48 } else { 32 };
    let mut raw = Vec::new();
    for number in [r, s] {
        let digits = number.strip_prefix(&[0]).unwrap_or(number);
        raw.extend(std::iter::repeat_n(0, usize::checked_sub(width, digits.len())?));
        raw.extend(digits);
    }
    Some(raw)
}
