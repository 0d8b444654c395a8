use agentsig_rfc9421::{FieldType, Message};
use http::{HeaderValue, StatusCode};

use crate::{Request, headers, value};

fn assert_values(message: &Message<'_>, cases: &[(&str, &str)]) {
    for (component, expected) in cases {
        assert_eq!(value(component, message), *expected, "{component}");
    }
}

#[test]
fn derived_components_keep_the_target_as_sent_and_normalise_the_origin() {
    let request = Request::new("post", "https://Shop.Example:443/a/../%7eb?x=%2f&y", &[]);
    assert_values(
        &request.message(),
        &[
            (r#""@method""#, "post"),
            (r#""@target-uri""#, "https://shop.example/a/../%7eb?x=%2f&y"),
            (r#""@authority""#, "shop.example"),
            (r#""@scheme""#, "https"),
            (r#""@request-target""#, "/a/../%7eb?x=%2f&y"),
            (r#""@path""#, "/a/../%7eb"),
            (r#""@query""#, "?x=%2f&y"),
            (r#""@status""#, "!malformed"),
            (r#""@signature-params""#, "!malformed"),
            (r#""@nope""#, "!unsupported"),
        ],
    );
    let absolute = request.message().with_request_target("https://shop.example/a");
    assert_eq!(value(r#""@request-target""#, &absolute), "https://shop.example/a");
}

#[test]
fn every_form_of_request_target_has_its_values() {
    let cases = [
        ("GET", "https://example.com", ["/", "https://example.com/", "/", "?"]),
        ("GET", "https://example.com?a", ["/?a", "https://example.com/?a", "/", "?a"]),
        ("GET", "/x?", ["/x?", "https://example.com/x?", "/x", "?"]),
        ("OPTIONS", "*", ["*", "https://example.com", "/", "?"]),
        ("CONNECT", "example.com:443", ["example.com:443", "https://example.com", "/", "?"]),
    ];
    for (method, uri, expected) in cases {
        let request = Request::new(method, uri, &[]);
        let names = ["@request-target", "@target-uri", "@path", "@query"];
        assert_eq!(names.map(|name| value(&format!("{name:?}"), &request.message())), expected);
    }
}

#[test]
fn only_options_and_connect_may_lack_a_path() {
    assert_eq!(value(r#""@path""#, &Request::new("GET", "*", &[]).message()), "!malformed");
}

#[test]
fn a_query_parameter_is_decoded_and_encoded_again() {
    let request =
        Request::new("GET", "/?a=two+words%0a~&caf%c3%a9+%22=1&empty&twice=1&twice=2", &[]);
    assert_values(
        &request.message(),
        &[
            (r#""@query-param";name="a""#, "two%20words%0A%7E"),
            (r#""@query-param";name="caf%C3%A9%20%22""#, "1"),
            (r#""@query-param";name="empty""#, ""),
            (r#""@query-param";name="twice""#, "!malformed"),
            (r#""@query-param";name="absent""#, "!malformed"),
            (r#""@query-param""#, "!malformed"),
        ],
    );
}

#[test]
fn fields_are_joined_wrapped_or_serialised_as_their_parameters_say() {
    let lines = [
        ("dict", " a=1,   b=(x   y);q=1.50 "),
        ("dict", "c"),
        ("blank", ""),
        ("priority", "u=1,i"),
    ];
    let mut request = Request::new("GET", "/", &lines);
    request.head.headers.insert("latin", HeaderValue::from_bytes(b"\xe9").unwrap());
    request.head.headers.insert("utf8", HeaderValue::from_bytes("é".as_bytes()).unwrap());
    assert_values(
        &request.message(),
        &[
            (r#""dict""#, "a=1,   b=(x   y);q=1.50, c"),
            (r#""dict";key="b""#, "(x y);q=1.5"),
            (r#""dict";key="c""#, "?1"),
            (r#""dict";key="d""#, "!malformed"),
            (r#""dict";sf"#, "!unsupported"),
            (r#""dict";bs"#, ":YT0xLCAgIGI9KHggICB5KTtxPTEuNTA=:, :Yw==:"),
            (r#""priority";sf"#, "u=1, i"),
            (r#""blank""#, ""),
            (r#""absent""#, "!malformed"),
            (r#""Dict""#, "!malformed"),
            (r#""latin""#, "!malformed"),
            (r#""utf8""#, "!malformed"),
            (r#""latin";bs"#, ":6Q==:"),
        ],
    );
    let typed = request.message().with_field_types(&[("dict", FieldType::Dictionary)]);
    assert_eq!(value(r#""dict";sf"#, &typed), "a=1, b=(x y);q=1.5, c");
}

#[test]
fn parameters_that_do_not_fit_and_repeated_components_are_refused() {
    let request = Request::new("GET", "/", &[("priority", "u=1")]);
    assert_values(
        &request.message(),
        &[
            (r#""priority";bs;sf"#, "!malformed"),
            (r#""priority";bs;key="u""#, "!malformed"),
            (r#""priority";key=u"#, "!malformed"),
            (r#""priority";sf=?0"#, "!malformed"),
            (r#""priority";req"#, "!malformed"),
            (r#""priority";name="u""#, "!malformed"),
            (r#""@method";sf"#, "!malformed"),
            (r#""priority";zz"#, "!unsupported"),
            (r#""priority";tr"#, "!unsupported"),
            (r#""priority";sf;key="u" "priority";key="u";sf"#, "!malformed"),
            ("priority", "!malformed"),
        ],
    );
}

#[test]
fn a_response_reads_its_request_and_trailers_only_when_told_to() {
    let request = Request::new("PUT", "/", &[("x", "a=1")]);
    let [own, trailers, request_trailers] =
        ["a=2", "a=3", "a=4"].map(|value| headers(&[("x", value)]));
    let alone = Message::response(StatusCode::CREATED, &own, None);
    assert_values(&alone, &[(r#""@method";req"#, "!malformed"), (r#""x";req"#, "!unsupported")]);
    let message = Message::response(StatusCode::CREATED, &own, Some(request.view()));
    assert_values(
        &message.with_trailers(&trailers).with_request_trailers(&request_trailers),
        &[
            (r#""@status""#, "201"),
            (r#""@status";req"#, "!malformed"),
            (r#""@method""#, "!malformed"),
            (r#""@method";req"#, "PUT"),
            (r#""x";req"#, "a=1"),
            (r#""x""#, "a=2"),
            (r#""x";tr"#, "a=3"),
            (r#""x";tr;req"#, "a=4"),
        ],
    );
}

#[test]
fn a_signature_covers_at_most_64_components() {
    let members: Vec<_> = (0..65).map(|n| format!("k{n}={n}")).collect();
    let request = Request::new("GET", "/", &[("x", &members.join(", "))]);
    let covered: Vec<_> = (0..65).map(|n| format!(r#""x";key="k{n}""#)).collect();
    assert_eq!(value(&covered[..64].join(" "), &request.message()), "0");
    assert_eq!(value(&covered.join(" "), &request.message()), "!malformed");
    assert_eq!(value(&covered.join(" "), &request.message().with_max_components(65)), "0");
}
