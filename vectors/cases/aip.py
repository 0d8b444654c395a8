"""AIP Authentication & Signing, v0.1."""

import hmac

from .common import GET, POST, Request, Suite, T, b64, b64url, rfc3339, sha256, step

KEY_ID, SECRET = "plat_live_92xk", b"agentsig-vectors:secret"
OTHER_ID, OTHER_SECRET = "plat_other", bytes(range(128, 228))


def signed(request=GET, secret=SECRET, key_id=KEY_ID, time=rfc3339(T), nonce="b3f7c1e2a9d04c6f8e1a5b7d9c2f4e60", encode=b64, end="", query=True):
    def base(sent):
        path = sent.target if query else sent.target.partition("?")[0]
        return "\n".join([sent.method, path, sha256(sent.body).hex(), sent.headers["x-aip-timestamp"], sent.headers["x-aip-nonce"]])

    request = request.but(base=base, headers={"x-aip-version": "0.1", "x-aip-key-id": key_id, "x-aip-timestamp": time, "x-aip-nonce": nonce})
    return request.header("x-aip-signature", "v1=" + encode(hmac.digest(secret, (base(request) + end).encode(), "sha256")))


def suite():
    sources = {"secrets": {KEY_ID: SECRET.hex(), OTHER_ID: OTHER_SECRET.hex()}}
    s = Suite("aip", f"aip:{KEY_ID}", sources, lambda reason: 401, keys=())
    get, post = signed(), signed(POST)
    s.shared(get, post)

    for name, request in {
        "version 1.0": get.header("x-aip-version", "1.0"),
        "signature in unpadded base64url": signed(encode=b64url),
        "the page's nonce of 10 characters": signed(nonce="b3f7c1e2a9"),
        "nonce of 128 characters": signed(nonce="n" * 128),
        "time with an offset": signed(time="2027-01-15T09:00:00+01:00"),
        "time with a fraction": signed(time="2027-01-15T08:00:00.123456789012Z"),
        "time in lower case": signed(time="2027-01-15t08:00:00z"),
    }.items():
        s.case(name, request, "verified")
    other = signed(secret=OTHER_SECRET, key_id=OTHER_ID)
    s.sequence("two key ids use one nonce; a long binary secret", [step(get, "verified"), step(other, "verified", agent=f"aip:{OTHER_ID}")])
    s.case("query left out on both sides", signed(query=False), "verified", {"exclude_query": True})
    s.case("only x-aip-signature, as other webhooks send", GET.header("x-aip-signature", "sha256=00"), "unsigned", early=True)

    for name, request in {
        "body changed": post.but(body='{"n":2}'),
        "body added": get.but(body="{}"),
        "nonce changed": get.edit("x-aip-nonce", "b3", "B3"),
        "time respelt": get.edit("x-aip-timestamp", "Z", "+00:00"),
        "key id changed": get.header("x-aip-key-id", OTHER_ID),
        "wrong secret": signed(secret=b"guess"),
        "signed with a final newline": signed(end="\n"),
        "query left out by the signer alone": signed(query=False).but(base=get.base),
    }.items():
        s.case(name, request, "bad_signature")

    for name, request in {
        **{f"no {name}": get.header(name, None) for name in get.headers},
        "nonce of 7 characters": signed(nonce="1234567"),
        "nonce of 129 characters": signed(nonce="n" * 129),
        "nonce with a space": signed(nonce="1234 5678"),
        "time without an offset": signed(time="2027-01-15T08:00:00"),
        "time in Unix seconds": signed(time=str(T)),
        "signature without v1=": get.edit("x-aip-signature", "v1=", ""),
        "signature in hex": signed(encode=bytes.hex),
        "signature cut to 16 bytes": signed(encode=lambda tag: b64(tag[:16])),
        "key id sent twice": get.header("x-aip-key-id", [KEY_ID, OTHER_ID]),
    }.items():
        s.case(name, request, "malformed", early=True)

    s.case("version 0.2", get.header("x-aip-version", "0.2"), "unsupported", early=True)
    s.case("a signed response sent back as a request", signed(Request("200", "/orders", "{}")), "unsupported", early=True)
    s.case("300 s old", get, "verified", at=T + 300)
    s.case("301 s old", get, "expired", at=T + 301, early=True)
    s.case("300 s ahead", get, "verified", at=T - 300)
    s.case("301 s ahead", get, "not_yet_valid", at=T - 301, early=True)
    s.sequence("replayed at the far end of the window", [step(get, "verified", T - 300), step(get, "replayed", T + 300)])
    s.sequence("replayed under the other version", [step(get, "verified"), step(get.header("x-aip-version", "1.0"), "replayed")])
    s.case("unknown key id", signed(key_id="nobody"), "unknown_key")
    s.case("key id in upper case", signed(key_id=KEY_ID.upper()), "unknown_key")
    s.case("unknown key id with a body over the limit", signed(POST, key_id="nobody"), "body_too_large", {"max_body_bytes": 1})
    s.case("secrets cannot be had", get, "key_unavailable", sources={"secrets": None})
    return s
