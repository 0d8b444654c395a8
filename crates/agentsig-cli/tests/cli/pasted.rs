//! The forms in which `verify` reads a request.

use crate::support::{AIP, Folder, SIGILUM, WEB_BOT_AUTH, as_saved, assert_has};

#[track_caller]
fn assert_verifies(folder: &Folder, request: impl AsRef<[u8]>) {
    let report = folder.verify(&request);
    assert_eq!(report["outcome"], "verified", "{}\n{report:#}", request.as_ref().escape_ascii());
}

fn post(folder: &Folder, body: impl AsRef<[u8]>) -> String {
    folder.write("body", body);
    folder.head(&format!("{WEB_BOT_AUTH} --body body"), "POST", "/")
}

#[test]
fn a_request_verifies_however_it_is_saved() {
    let folder = Folder::new();
    let mut requests = vec![folder.head(SIGILUM, "GET", "/a?b=1")];
    for body in ["{\n \"é\": 1\n}\n", "{\"a\":1}"] {
        requests.push(format!("{}Content-Length: {}\n\n{body}", post(&folder, body), body.len()));
    }
    requests
        .iter()
        .flat_map(|request| as_saved(request))
        .for_each(|saved| assert_verifies(&folder, saved));
}

#[test]
fn wrapped_indented_and_http2_heads_are_read() {
    let folder = Folder::new();
    let head = folder.head(WEB_BOT_AUTH, "GET", "/a?b=1");
    let pseudo = ":method: GET\n:scheme: https\n:authority: api.example\n:path: /a?b=1\n";
    for pasted in [
        head.replace("\" \"", "\"\n\t\""),
        head.replace(";keyid", "\\\n  ;key\\\nid"),
        head.lines().map(|line| format!("    {line}  \n")).collect(),
        head.replace(" HTTP/1.1", ""),
        format!("```http\n{head}```\n"),
        head.replace("GET /a", "GET https://api.example/a").replace("Host: api.example\n", ""),
        head.replace("GET /a?b=1 HTTP/1.1\nHost: api.example\n", pseudo),
    ] {
        assert_ne!(pasted, head);
        assert_verifies(&folder, pasted);
    }
}

#[test]
fn curl_output_is_read_and_its_missing_body_is_pointed_out() {
    let folder = Folder::new();
    let sent: String = post(&folder, "data").lines().map(|line| format!("> {line}\r\n")).collect();
    let shown = format!(
        "*   Trying 192.0.2.1:443...\n> CONNECT api.example:443 HTTP/1.1\n> Host: api.example:443\n>\n\
         * SSL connection using TLSv1.3\n  0 --:--:--  0{sent}>\r\n}} [4 bytes data]\n< HTTP/1.1 403\n"
    );
    let report = folder.verify(&shown);
    assert_eq!(report["reason"], "digest_mismatch");
    assert_has(&report["notes"].to_string(), "curl -v does not show the body");
    assert_eq!(folder.verify_with("--key agent.key --body body", &shown)["outcome"], "verified");
}

#[test]
fn a_binary_body_survives_each_way_of_delimiting_it() {
    let folder = Folder::new();
    let head = post(&folder, b"\r\n\xff\0\n> GET / HTTP/1.1\n");
    for rest in [
        &b"\n\r\n\xff\0\n> GET / HTTP/1.1\n"[..],
        b"Content-Length: 22\n\n\r\n\xff\0\n> GET / HTTP/1.1\n\n",
        b"Transfer-Encoding: chunked\n\n3;x\r\n\r\n\xff\r\n13\n\0\n> GET / HTTP/1.1\n\n0\r\n\r\n",
    ] {
        assert_verifies(&folder, [head.as_bytes(), rest].concat());
    }
}

#[test]
fn a_text_body_is_restored_to_its_length_with_a_note() {
    let folder = Folder::new();
    let request = format!("{}Content-Length: 4\n\na\nb\n", post(&folder, "a\nb\n"));
    for end in ["\r\n", "  \n"] {
        let report = folder.verify(request.replace('\n', end));
        assert_eq!(report["outcome"], "verified");
        assert_has(&report["notes"].to_string(), "line ends were changed back");
    }
}

#[test]
fn a_body_that_disagrees_with_its_length_is_pointed_out() {
    let folder = Folder::new();
    let report = folder.verify(format!("{}Content-Length: 9\n\ncut", post(&folder, "cut short")));
    assert_has(&report["notes"].to_string(), "Content-Length is 9, but 3 bytes follow");
}

#[test]
fn what_is_no_request_is_refused_by_file_and_line_without_being_quoted() {
    let folder = Folder::new();
    let head = folder.head(AIP, "GET", "/");
    for (text, cause) in [
        (String::new(), "expected a request line"),
        ("\nhunter2".to_owned(), "line 2: expected a request line"),
        (head.replace("Host:", "hunter2\nHost:"), "line 2: expected Name: value"),
        (head.replace("Host: api.example\n", ""), "the request has no Host"),
        (
            format!("{head}Transfer-Encoding: chunked\n\nffffffffffffffff\nx"),
            "the body is not in whole chunks",
        ),
        (format!("{head}Content-Length: x\n"), "Content-Length is not a number"),
    ] {
        folder.write("request.txt", text);
        let error = folder.refused("verify request.txt");
        assert_has(&error, &format!("request.txt: {cause}"));
        assert!(!error.contains("hunter2"));
    }
}
