use Gateway::{Caddy, Envoy, Haproxy, Nginx, Traefik};
use http::Request;

use super::*;

/// The facts of one request in both conventions, which disagree.
const BOTH: &str = "x-original-method: PUT\nx-original-url: https://a.example:8443/%61?q\n\
    x-forwarded-method: DELETE\nx-forwarded-host: b.example\nx-forwarded-uri: //b/../c?";

fn head(path: &str, headers: &str) -> Parts {
    let lines = headers.lines().map(|line| line.split_once(": ").unwrap());
    let request = Request::get(path).header(HOST, "check.example");
    let request = lines.fold(request, |request, (name, value)| request.header(name, value));
    request.body(()).unwrap().into_parts().0
}

fn original(gateway: Gateway, headers: &str) -> Result<String, Unclear> {
    let mut head = head("/check", headers);
    rebuild(gateway, &mut head, false)?;
    Ok(format!("{} {} {}", head.method, head.headers[HOST].to_str().unwrap(), head.uri))
}

#[test]
fn each_gateway_is_read_by_its_own_convention_alone() {
    assert_eq!(original(Nginx, BOTH).unwrap(), "PUT a.example:8443 /%61?q");
    for gateway in [Caddy, Traefik, Haproxy] {
        assert_eq!(original(gateway, BOTH).unwrap(), "DELETE b.example //b/../c?");
    }
    assert_eq!(original(Envoy, BOTH).unwrap(), "GET check.example /check");
}

#[test]
fn a_host_cannot_hide_the_path() {
    for host in ["a.example?", "a.example#", "me@a.example", "a.example,b.example", "a b", ""] {
        for gateway in [Nginx, Caddy] {
            let headers =
                BOTH.replace("a.example:8443", host).replace("b.example\n", &format!("{host}\n"));
            assert!(matches!(original(gateway, &headers), Err(Unclear::Request(_))), "{host}");
        }
    }
}

#[test]
fn a_target_is_a_path_with_no_fragment() {
    let with = |target| original(Caddy, &BOTH.replace("//b/../c?", target));
    for target in ["/open#/../admin", "admin", "?q", "", "/a, /b", "https://other.example/a"] {
        assert!(matches!(with(target), Err(Unclear::Request(_))), "{target}");
    }
    assert!(original(Nginx, &BOTH.replace("?q", "#/../admin")).is_err());
    assert_eq!(with("https://b.example/a?q").unwrap(), "DELETE b.example /a?q");
    assert_eq!(with("*").unwrap(), "DELETE b.example *");
}

#[test]
fn a_body_is_unseen_unless_the_gateway_itself_says_otherwise() {
    let (whole, unknown) = (Some(Shown::Whole), Some(Shown::Unseen(None)));
    let envoys = format!("{PARTIAL_BODY}: false");
    let cases = [
        (Nginx, "/body/length=0", "", false, whole),
        (Nginx, "/body/length=7", "", false, Some(Shown::Unseen(Some(7)))),
        (Nginx, "/body/length=", "content-length: 0", false, unknown),
        (Nginx, "/body/whole", &envoys, false, unknown),
        (Nginx, "/body/length=7", "", true, None),
        (Caddy, "/check?/body/length=0", &envoys, false, unknown),
        (Caddy, "/body/length=undeclared", "", false, None),
        (Traefik, "/", "content-length: 0", false, unknown),
        (Traefik, "/", "", true, whole),
        (Traefik, "/body/whole", "", false, whole),
        (Haproxy, "/", "", true, unknown),
        (Haproxy, "/body/whole", "", true, whole),
        (Envoy, "/body/whole", "", true, unknown),
        (Envoy, "/body/length=0", "", false, unknown),
        (Envoy, "/", &envoys, true, whole),
        (Envoy, "/", &format!("{envoys}\n{PARTIAL_BODY}: true"), true, unknown),
    ];
    for (gateway, path, header, has_body, expected) in cases {
        let mut head = head(path, &format!("{BOTH}\n{header}"));
        assert_eq!(rebuild(gateway, &mut head, has_body).ok(), expected, "{gateway:?} {path}");
    }
}

#[test]
fn cookies_that_the_gateway_split_are_joined() {
    let mut head = head("/", &format!("{BOTH}\ncookie: a=1\ncookie: b=2"));
    head.version = http::Version::HTTP_2;
    rebuild(Traefik, &mut head, false).unwrap();
    assert!(head.headers.get_all("cookie").iter().eq(["a=1; b=2"]));
}
