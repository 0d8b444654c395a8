"""Plain RFC 9421, by parties that the verifier knows."""

import hmac

from .common import ALICE, BOB, BODY, CAROL, GET, POST, Suite, T, b64url, content_digest, sign_rfc9421, step

URL = "https://acme.example/jwks"
TARGET = ["@method", "@authority", "@path", "@query"]


class Secret:
    def __init__(self, secret):
        self.secret, self.jwk = secret, {"kty": "oct", "k": b64url(secret)}

    def sign(self, base):
        return hmac.digest(self.secret, base.encode(), "sha256")


SECRET = Secret(b"agentsig-vectors:secret")


def signed(request=GET, key=ALICE, covers=None, digest="sha-256", **changes):
    if request.body:
        request = request.header("content-digest", content_digest(request.body, digest))
    covers = TARGET + ["content-digest"] * bool(request.body) if covers is None else covers
    return sign_rfc9421(request, key, covers, {"created": T, "keyid": "k1", "nonce": "n-1", **changes})


def jwks(key):
    return [{**key.jwk, "kid": "k1"}]


def parties(**named):
    return {"parties": [{"name": name, **party} for name, party in named.items()]}


def suite():
    s = Suite("httpsig", "httpsig:acme", {"directories": {URL: {"keys": jwks(ALICE)}}},
              lambda reason: 400 if reason == "malformed" else 403, keys=(ALICE, BOB, CAROL),
              config=parties(acme={"keys_url": URL}))
    get, post = signed(), signed(POST)
    # With a party that signs without a tag, any Signature-Input could be its own.
    s.shared(get, post, foreign="malformed")
    signatures(s, get, post)
    keys(s, get)
    owners(s, get)
    return s


def signatures(s, get, post):
    for name in TARGET:
        s.case(f"{name} not covered", signed(covers=[c for c in TARGET if c != name]), "insufficient_coverage", early=True)
    s.case("no query, and none covered", signed(GET.but(target="/items"), covers=TARGET[:3]), "verified")
    s.case("@target-uri for its parts", signed(covers=["@method", "@target-uri"]), "verified")
    s.case("digest in sha-512", signed(POST, digest="sha-512"), "verified")
    s.case("body changed", post.but(body='{"n":2}'), "digest_mismatch")
    s.case("body added", get.but(body=BODY), "insufficient_coverage")
    s.case("digest sent but not covered", signed(POST, covers=TARGET), "insufficient_coverage")
    short = parties(acme={"keys_url": URL, "require_components": ["@authority", "@path"]})
    s.case("a shorter list asks only for itself", signed(POST, covers=["@authority", "@path"]), "verified", short)
    s.case("no created", signed(created=None), "malformed", early=True)
    s.sequence("no nonce, sent twice", [step(signed(nonce=None), "verified")] * 2)
    s.case("300 s old", get, "verified", at=T + 300)
    s.case("301 s old", get, "expired", at=T + 301, early=True)
    s.case("301 s old, and not yet expired", signed(expires=T + 3600), "expired", at=T + 301, early=True)
    s.case("its own expires has passed", signed(expires=T + 10), "expired", at=T + 41, early=True)
    s.case("31 s ahead", get, "not_yet_valid", at=T - 31, early=True)


def keys(s, get):
    s.case("alg with a capital", signed(alg="Ed25519"), "verified")
    s.case("alg unknown", signed(alg="none"), "unsupported", early=True)
    s.case("P-256", signed(key=CAROL, alg="ecdsa-p256-sha256"), "verified", parties(acme={"keys": jwks(CAROL)}))
    s.case("a pinned secret", signed(key=SECRET), "verified", parties(acme={"keys": jwks(SECRET)}))
    s.case("a fetched secret", signed(key=SECRET), "unknown_key", sources={"directories": {URL: {"keys": jwks(SECRET)}}})
    for alg in (None, "hmac-sha256"):
        s.case(f"the public key as a secret, with alg {alg}", signed(key=Secret(ALICE.public), alg=alg), "bad_signature")
    s.case("another key", signed(key=BOB), "bad_signature")
    s.case("unknown keyid", signed(keyid="k2"), "unknown_key")
    s.case("the key set cannot be had", get, "key_unavailable", sources={"directories": {}})


def owners(s, get):
    two = parties(bob={"keys": jwks(BOB)}, acme={"keys_url": URL})
    s.sequence("two parties with one keyid", [step(get, "verified"), step(signed(key=BOB), "verified", agent="httpsig:bob")], two)
    twins = parties(acme={"keys": jwks(ALICE)}, twin={"keys": jwks(ALICE)})
    s.case("two parties with one key", get, "identity_mismatch", twins)
    tagged = parties(acme={"keys_url": URL, "tags": ["acme-v1"]})
    s.case("the party's tag", signed(tag="acme-v1"), "verified", tagged)
    s.case("no tag, where the party has one", get, "unsigned", tagged, early=True)
    for name, request in [
        ("a tag, where the party has none", signed(tag="acme-v1")),
        ("Web Bot Auth's tag", signed(tag="web-bot-auth")),
        ("Sigilum's keyid", signed(keyid="did:sigilum:alice#k1")),
        ("UCP's header", signed(GET.header("ucp-agent", 'profile="https://acme.example/ucp"'))),
    ]:
        s.case(name, request, "unsigned", early=True)
