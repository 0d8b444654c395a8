"""The profile sigilum-rfc9421-v1."""

import hashlib
import json

from .common import ALICE, BOB, BODY, GET, POST, Suite, T, b64, b64url, content_digest, rfc3339, sign_rfc9421, step

CERT = "sigilum-agent-cert"
USUAL = ["@method", "@target-uri", "sigilum-namespace", "sigilum-subject", "sigilum-agent-key", CERT]
CODES = {"digest_mismatch": "SIG_CONTENT_DIGEST_MISMATCH", "bad_signature": "SIG_INVALID_SIGNATURE",
         "expired": "SIG_EXPIRED", "replayed": "SIG_NONCE_REPLAY"}


def public(key):
    return "ed25519:" + b64(key.public)


def key_id(did, key):
    return f"{did}#ed25519-{hashlib.sha256(key.public).hexdigest()[:16]}"


def certificate(key=ALICE, namespace="alice", did=None, prover=None, **changes):
    did = did or f"did:sigilum:{namespace}"
    c = {"version": 1, "namespace": namespace, "did": did, "keyId": key_id(did, key),
         "publicKey": public(key), "issuedAt": rfc3339(T - 86_400), "expiresAt": None, **changes}
    text = "\n".join(["sigilum-certificate-v1", f"namespace:{namespace}", f"did:{did}", f"key-id:{c['keyId']}",
                      f"public-key:{c['publicKey']}", f"issued-at:{c['issuedAt']}", f"expires-at:{c['expiresAt'] or ''}"])
    return {**c, "proof": {"alg": "ed25519", "sig": b64url((prover or key).sign(text))}}


def signed(request=GET, key=ALICE, cert=None, covers=None, headers=None, encode=b64url, method_case=str.lower, label="sig1", **changes):
    cert = cert or certificate(key)
    fields = {"sigilum-namespace": cert["namespace"], "sigilum-subject": "customer-1", "sigilum-agent-key": cert["publicKey"],
              CERT: encode(json.dumps(cert, separators=(",", ":")).encode()), **(headers or {})}
    if request.body:
        fields["content-digest"] = content_digest(request.body)
    covers = covers or USUAL[:2] + ["content-digest"] * bool(request.body) + USUAL[2:]
    params = {"created": T, "keyid": cert["keyId"], "alg": "ed25519", "nonce": "123e4567-e89b-42d3-a456-426614174000", **changes}
    return sign_rfc9421(request.but(headers=fields), key, covers, params, label, method_case)


def approved(*pairs):
    return {"approvals": [{"namespace": namespace, "public_key": public(key)} for namespace, key in pairs]}


def suite():
    s = Suite("sigilum", "did:sigilum:alice", approved(("alice", ALICE)), lambda reason: 401, CODES)
    get, post = signed(), signed(POST)
    s.shared(get, post)
    signatures(s, get, post)
    certificates(s, get)
    return s


def signatures(s, get, post):
    s.case("another label", signed(label="agent"), "verified")
    s.case("components in another order", signed(covers=USUAL[::-1]), "verified")
    s.case("an extra component", signed(covers=USUAL + ["sigilum-agent-id"], headers={"sigilum-agent-id": "a1"}), "verified")
    page = {"created": T, "nonce": "n-1", "alg": "ed25519", "keyid": certificate()["keyId"]}
    s.case("parameters in the page's order", sign_rfc9421(get, ALICE, USUAL, page, method_case=str.lower), "verified")
    s.case("method signed in upper case", signed(method_case=str.upper).but(base=get.base), "bad_signature")
    s.case("subject changed", get.header("sigilum-subject", "admin"), "bad_signature")
    s.case("signed for another site", signed(GET.but(host="other.example")).but(host=GET.host), "bad_signature")
    s.case("a copied certificate, signed by another key", signed(key=BOB, cert=certificate()), "bad_signature")
    s.case("alg disagrees with the key", signed(alg="hmac-sha256"), "bad_signature")
    s.case("body changed", post.but(body='{"n":2}'), "digest_mismatch")
    s.case("body removed", post.but(body=""), "digest_mismatch")
    s.case("body added", get.but(body=BODY), "insufficient_coverage")
    s.case("digest sent but not covered", signed(POST, covers=USUAL), "insufficient_coverage")
    for name in USUAL:
        s.case(f"{name} not covered", signed(covers=[c for c in USUAL if c != name]), "insufficient_coverage", early=True)
    for name in ("created", "keyid", "nonce"):
        s.case(f"no {name}", signed(**{name: None}), "malformed", early=True)
    s.case("no signature headers", get.header("signature", None).header("signature-input", None), "malformed")
    s.case("no subject header", get.header("sigilum-subject", None), "malformed")
    s.case("empty subject", signed(headers={"sigilum-subject": ""}), "malformed")
    s.case("300 s old", get, "verified", at=T + 300)
    s.case("301 s old", get, "expired", at=T + 301, early=True)
    s.case("30 s ahead", get, "verified", at=T - 30)
    s.case("31 s ahead", get, "not_yet_valid", at=T - 31, early=True)
    s.case("its own expires has passed", signed(expires=T + 10), "expired", at=T + 41, early=True)


def certificates(s, get):
    s.case("certificate in padded standard base64", signed(encode=b64), "verified")
    s.case("certificate with an unknown member", signed(cert=certificate(issuedBy="someone")), "verified")
    s.case("certificate expires in a second", signed(cert=certificate(expiresAt=rfc3339(T + 1))), "verified")
    s.case("certificate expires at the end of time", signed(cert=certificate(expiresAt="9999-12-31T23:59:59Z")), "verified")
    brief = certificate(expiresAt=rfc3339(T + 10))
    s.sequence("certificate expires while in use", [step(signed(cert=brief), "verified"), step(signed(cert=brief, nonce="n-2"), "key_expired", T + 10, early=True)])
    s.case("expiry removed from the certificate", signed(cert={**brief, "expiresAt": None}), "bad_signature", early=True)
    s.sequence("proof by another key, sent twice", [step(signed(cert=certificate(prover=BOB)), "bad_signature", early=True)] * 2)
    s.case("certificate is not base64", signed(headers={CERT: "!"}), "malformed")
    s.case("certificate is not JSON", signed(headers={CERT: b64url(b"hello")}), "malformed")
    s.case("expiry is not a time", signed(cert=certificate(expiresAt="never")), "malformed")
    s.case("certificate version 2", signed(cert=certificate(version=2)), "unsupported")
    for namespace in ("ab", "Alice", "alice-", "a" * 65):
        s.case(f"namespace {namespace}", signed(cert=certificate(namespace=namespace)), "malformed", early=True)
    for name, request, code in [
        ("namespace header differs", signed(headers={"sigilum-namespace": "bob"}), "SIG_NAMESPACE_MISMATCH"),
        ("did of another namespace", signed(cert=certificate(did="did:sigilum:bob")), "SIG_NAMESPACE_MISMATCH"),
        ("key header differs", signed(headers={"sigilum-agent-key": public(BOB)}), "SIG_KEY_MISMATCH"),
        ("keyid differs", signed(keyid=key_id("did:sigilum:alice", BOB)), "SIG_KEY_MISMATCH"),
        ("keyId of another key", signed(cert=certificate(keyId=key_id("did:sigilum:alice", BOB))), "SIG_KEY_MISMATCH"),
    ]:
        s.case(name, request, "identity_mismatch", code=code, early=True)
    s.case("self-made certificate for another's namespace", signed(key=BOB), "unknown_key")
    s.case("key approved for another namespace", signed(key=BOB), "unknown_key", sources=approved(("alice", ALICE), ("bob", BOB)))
    s.sequence("approval withdrawn", [step(get, "verified"), step(signed(nonce="n-2"), "unknown_key", sources=approved())])
    s.case("approvals cannot be had", get, "key_unavailable", sources={"approvals": None})
