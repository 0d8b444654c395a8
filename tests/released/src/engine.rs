//! RFC 9421 by itself.

use agentsig::http::{HeaderMap, Request, StatusCode};
use agentsig::rfc9421::{self, Component, FieldType, Message, Signature, SignatureParams};
use agentsig::rfc9421::{SignatureRequest, digest, directory};
use agentsig::{Origin, Reason, RequestView};

use crate::support::*;

#[test]
fn a_request_is_signed_and_verified() -> Test {
    let (mut head, ()) = Request::post(format!("{SITE}/a?b=1")).body(())?.into_parts();
    let origin = Origin::of(&head.uri)?;
    digest::set(&mut head.headers, b"{}");
    let b = Component::new("@query-param")?.with_string("name", "b")?;
    let params =
        SignatureParams::new([Component::new("@method")?, b, Component::new("content-digest")?])
            .with_time("created", NOW)?
            .with_string("keyid", "mine")?;
    let base = params.base(&Message::request(RequestView::new(&origin, &head)))?;
    assert_eq!(
        base,
        "\"@method\": POST\n\"@query-param\";name=\"b\": 1\n\
         \"content-digest\": sha-256=:RBNvo1WzZ4oRRq0W9+hknpT7T8If536DEMBg9hyq/4o=:\n\
         \"@signature-params\": (\"@method\" \"@query-param\";name=\"b\" \"content-digest\")\
         ;created=1800000000;keyid=\"mine\""
    );
    let bytes = key().sign_local(base.as_bytes())?;
    Signature::new("sig1", params, bytes)?.append_to(&mut head.headers)?;
    for name in [&rfc9421::SIGNATURE, &rfc9421::SIGNATURE_INPUT, &rfc9421::CONTENT_DIGEST] {
        assert!(head.headers.contains_key(name));
    }

    let message = Message::request(RequestView::new(&origin, &head))
        .with_field_types(&[("x-list", FieldType::List)])
        .with_max_components(8);
    let signature = Signature::parse_all(&head.headers)?.remove(0);
    signature.verify(&message, key().verifying_key())?;
    let params = signature.params();
    assert_eq!((signature.label(), signature.bytes().len()), ("sig1", 64));
    assert_eq!((params.string("keyid")?, params.time("created")?), (Some("mine"), Some(NOW)));
    assert!(params.covers("@method") && params.algorithm()?.is_none());
    assert_eq!(params.components()[1].string("name"), Some("b"));
    assert!(digest::covered(params, &message)?[0].matches(b"{}"));
    let failure = signature.verify(&message.with_method("PUT"), key().verifying_key()).unwrap_err();
    assert_eq!(failure.reason(), Reason::BadSignature);
    Ok(())
}

#[test]
fn a_signature_is_asked_for() -> Test {
    let mut headers = HeaderMap::new();
    let params = SignatureParams::new([Component::new("@status")?]).with_flag("created")?;
    SignatureRequest::new("sig1", params)?.append_to(&mut headers)?;
    assert_eq!(headers[&rfc9421::ACCEPT_SIGNATURE], "sig1=(\"@status\");created");
    let asked = SignatureRequest::parse_all(&headers)?.remove(0);
    let base = asked.params().base(&Message::response(StatusCode::CREATED, &headers, None))?;
    assert!(base.starts_with("\"@status\": 201\n"));
    Ok(())
}

#[tokio::test]
async fn a_directory_proves_its_keys() -> Test {
    let url = format!("{BOT}{}", directory::WELL_KNOWN_PATH);
    let (head, ()) = Request::get(url).body(())?.into_parts();
    let (origin, body) = (Origin::of(&head.uri)?, key_set().to_directory().into_bytes());
    let request = RequestView::new(&origin, &head);
    let headers = directory::sign(request, &body, &[key()], NOW, MINUTE).await?;
    assert_eq!(directory::verify(request, &headers, &body, &key_set(), NOW)?.keys().len(), 1);
    assert!(directory::verify(request, &headers, b"{}", &key_set(), NOW).is_err());
    assert_eq!(directory::MEDIA_TYPE, "application/http-message-signatures-directory+json");
    Ok(())
}
