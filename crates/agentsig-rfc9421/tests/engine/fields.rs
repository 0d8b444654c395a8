use agentsig_core::keys::{Secret, SigningKey};
use agentsig_core::{Reason, UnixTime};
use agentsig_rfc9421::{Component, Signature, SignatureParams, SignatureRequest};
use http::{HeaderMap, HeaderValue};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Request, headers, signature_headers};

#[test]
fn parameters_keep_their_order_and_are_serialised_strictly() {
    let fields =
        signature_headers(r#"(  "@method"  "a";key="b" ); tag="q\"";x=1.50;y;created=2;x=3"#);
    let signature = Signature::parse_all(&fields).unwrap().remove(0);
    let params = signature.params();
    assert_eq!(params.to_string(), r#"("@method" "a";key="b");tag="q\"";x=3;y;created=2"#);
    assert_eq!(params.covered().collect::<Vec<_>>(), ["@method", r#"a;key="b""#]);
    assert_eq!(
        (params.string("tag"), params.time("created")),
        (Ok(Some("q\"")), Ok(Some(UnixTime::from_secs(2))))
    );
    assert!(params.string("x").is_err() && params.time("tag").is_err());
    assert!(params.covers("@method") && !params.covers("a"));
}

#[test]
fn signatures_may_span_lines_but_labels_must_pair_up_once() {
    let parse = |inputs: &[&str], values: &[&str]| {
        let inputs = inputs.iter().map(|&line| ("signature-input", line));
        let fields = headers(
            &inputs.chain(values.iter().map(|&line| ("signature", line))).collect::<Vec<_>>(),
        );
        let found = Signature::parse_all(&fields).map_err(|failure| failure.reason())?;
        Ok(found.iter().map(|it| (it.label().to_owned(), it.bytes()[0])).collect::<Vec<_>>())
    };
    assert_eq!(
        parse(&["a=()", "b=()"], &["b=:Ag==:, a=:AQ==:"]),
        Ok(vec![("a".into(), 1), ("b".into(), 2)])
    );
    let broken: [(&[&str], &[&str]); 6] = [
        (&["a=()", "a=()"], &["a=:AQ==:"]),
        (&["a=()"], &["a=:AQ==:, a=:Ag==:"]),
        (&["a=()"], &["b=:AQ==:"]),
        (&["a=()"], &["a=:AQ==:, b=:AQ==:"]),
        (&["a=()"], &["a=\"AQ==\""]),
        (&["a=1"], &["a=:AQ==:"]),
    ];
    for (inputs, values) in broken {
        assert_eq!(parse(inputs, values), Err(Reason::Malformed), "{inputs:?} {values:?}");
    }
}

#[test]
fn labels_and_parameters_are_limited_to_32() {
    for (count, fits) in [(32, true), (33, false)] {
        let list = |format: fn(usize) -> String, glue| {
            (0..count).map(format).collect::<Vec<_>>().join(glue)
        };
        let (inputs, values) =
            (list(|n| format!("s{n}=()"), ", "), list(|n| format!("s{n}=::"), ", "));
        assert_eq!(
            Signature::parse_all(&headers(&[("signature-input", &inputs), ("signature", &values)]))
                .is_ok(),
            fits
        );
        let parameters = list(|n| format!(";p{n}"), "");
        assert_eq!(
            Signature::parse_all(&signature_headers(&format!("(){parameters}"))).is_ok(),
            fits
        );
    }
}

#[test]
fn appending_keeps_other_signatures_and_refuses_a_taken_label() {
    let mut fields = signature_headers("()");
    let signature = |label| Signature::new(label, SignatureParams::new([]), vec![1]).unwrap();
    assert!(signature("s").append_to(&mut fields).is_err());
    signature("t").append_to(&mut fields).unwrap();
    assert_eq!(
        fields,
        headers(&[("signature-input", "s=(), t=()"), ("signature", "s=:AA==:, t=:AQ==:")])
    );
}

#[test]
fn a_callers_text_cannot_break_out_of_a_parameter() {
    assert!(SignatureParams::new([]).with_string("keyid", "a\r\nb").is_err());
    assert!(Component::new("a\": b").is_err());
    let params = SignatureParams::new([]).with_string("keyid", r#"a";tag="b"#).unwrap();
    assert_eq!(params.to_string(), r#"();keyid="a\";tag=\"b""#);
}

#[test]
fn the_key_decides_the_algorithm() {
    let (request, key) = (Request::new("GET", "/", &[]), SigningKey::from(Secret::generate()));
    for (alg, expected) in [
        ("hmac-sha256", None),
        ("ed25519", Some(Reason::BadSignature)),
        ("none", Some(Reason::Unsupported)),
    ] {
        let params = SignatureParams::new([]).with_string("alg", alg).unwrap();
        let bytes = key.sign_local(params.base(&request.message()).unwrap().as_bytes()).unwrap();
        let verified = Signature::new("s", params, bytes)
            .unwrap()
            .verify(&request.message(), key.verifying_key());
        assert_eq!(verified.err().map(|failure| failure.reason()), expected);
    }
}

#[test]
fn a_signature_request_is_written_and_read() {
    let params =
        SignatureParams::new([Component::new("Date").unwrap()]).with_flag("created").unwrap();
    let mut fields = HeaderMap::new();
    SignatureRequest::new("s", params.with_string("nonce", "n").unwrap())
        .unwrap()
        .append_to(&mut fields)
        .unwrap();
    assert_eq!(fields["accept-signature"], r#"s=("date");created;nonce="n""#);
    let read = SignatureRequest::parse_all(&fields).unwrap().remove(0);
    assert_eq!((read.label(), read.params().string("nonce")), ("s", Ok(Some("n"))));
}

#[test]
fn whatever_parses_is_serialised_as_sfvs_own_tree_would_be() {
    use sfv::FieldType;
    const SEED: &[u8] = br#"s=("@query-param";name="a" "x";key="b";sf "@path");created=1;n="a\"b";t=tok;b=:AQ==:;d=1.5;f"#;
    let (mut rng, mut parsed) = (StdRng::seed_from_u64(9421), 0);
    for _ in 0..5000 {
        let mut input = SEED.to_vec();
        for _ in 0..rng.random_range(1..4) {
            input[rng.random_range(2..SEED.len())] = SEED[rng.random_range(0..SEED.len())];
        }
        let mut fields = signature_headers("()");
        fields.insert("signature-input", HeaderValue::from_bytes(&input).unwrap());
        if let Ok(found) = Signature::parse_all(&fields) {
            let tree: sfv::Dictionary = sfv::Parser::new(&input).parse().unwrap();
            assert_eq!(Some(format!("s={}", found[0].params())), tree.serialize());
            parsed += 1;
        }
    }
    assert!(parsed > 500, "{parsed}");
}
