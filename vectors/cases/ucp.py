"""The Universal Commerce Protocol's profile of RFC 9421."""

from .common import ALICE, BOB, BODY, CAROL, GET, POST, Suite, T, content_digest, sign_rfc9421, step

PROFILE = "https://platform.example/.well-known/ucp"
HEAD = ["@method", "@authority", "@path", "@query", "ucp-agent"]
WITH_BODY = HEAD + ["idempotency-key", "content-digest", "content-type"]
INVALID = "malformed wrong_origin insufficient_coverage expired not_yet_valid lifetime_too_long bad_signature identity_mismatch replayed"
CODES = {**dict.fromkeys(INVALID.split(), "signature_invalid"), "unknown_key": "key_not_found",
         "digest_mismatch": "digest_mismatch", "unsupported": "algorithm_unsupported",
         "not_allowed": "profile_not_trusted", "key_unavailable": "profile_unreachable"}
STATUS = {"digest_mismatch": 400, "algorithm_unsupported": 400, "invalid_profile_url": 400,
          "profile_not_trusted": 403, "profile_unreachable": 424}


def signed(request=GET, key=CAROL, covers=None, agent=f'profile="{PROFILE}"', **params):
    request = request.header("ucp-agent", agent)
    if request.body:
        request = request.header("idempotency-key", "550e8400-e29b-41d4-a716-446655440000")
        request = request.header("content-type", "application/json").header("content-digest", content_digest(request.body))
    return sign_rfc9421(request, key, covers or (WITH_BODY if request.body else HEAD), {"keyid": "p256", **params})


def profile(*keys):
    return {"directories": {PROFILE: {"keys": list(keys)}}}


def suite():
    keys = [{**CAROL.jwk, "kid": "p256"}, {**ALICE.jwk, "kid": "ed"}, {**ALICE.jwk, "kid": ALICE.thumbprint},
            {"kty": "AKP", "alg": "ML-DSA-44", "kid": "future"}, {**BOB.jwk, "kid": "enc", "use": "enc"},
            {**BOB.jwk, "kid": "ops", "key_ops": ["sign"]}]
    s = Suite("ucp", f"ucp:{PROFILE}", profile(*keys), lambda reason: 401, CODES, (ALICE, BOB, CAROL), by_code=STATUS)
    s.shared(signed(created=T, nonce="n-1"), signed(POST, created=T, nonce="n-1"))
    signatures(s, signed(), signed(POST))
    profiles(s, signed())
    two_audiences(s)
    return s


def signatures(s, get, post):
    s.sequence("no created and no nonce: a retry a year later", [step(post, "verified"), step(post, "verified", T + 31_536_000)])
    s.case("ucp-agent with no signature", GET.header("ucp-agent", f'profile="{PROFILE}"'), "unsigned", early=True)
    s.case("another tag", signed(tag="other"), "unsigned", early=True)
    s.case("no keyid", signed(keyid=None), "malformed", code="signature_missing", early=True)
    s.case("no signature header", get.header("signature", None), "malformed", code="signature_missing", early=True)
    for name in WITH_BODY:
        s.case(f"{name} not covered", signed(POST, covers=[c for c in WITH_BODY if c != name]), "insufficient_coverage")
    s.case("idempotency-key added", get.header("idempotency-key", "k"), "insufficient_coverage", early=True)
    s.case("signature-agent added", get.header("signature-agent", '"https://a.example"'), "insufficient_coverage", early=True)
    s.case("idempotency-key changed", post.header("idempotency-key", "k"), "bad_signature")
    s.case("body added", get.but(body=BODY), "insufficient_coverage")
    s.case("body serialised again", post.but(body='{"n": 1}'), "digest_mismatch")
    s.case("300 s old", signed(created=T), "verified", at=T + 300)
    s.case("301 s old", signed(created=T), "expired", at=T + 301, early=True)
    s.case("31 s ahead", signed(created=T), "not_yet_valid", at=T - 31, early=True)
    s.case("an hour old, and not yet expired", signed(created=T, expires=T + 3600), "verified", at=T + 3600)
    s.case("expires alone, and passed", signed(expires=T), "expired", at=T + 31, early=True)
    s.case("lasts over a day", signed(created=T, expires=T + 86_401), "lifetime_too_long", early=True)


def profiles(s, get):
    s.case("Ed25519", signed(key=ALICE, keyid="ed"), "verified")
    s.case("another key", signed(key=BOB, keyid="ed"), "bad_signature")
    s.case("a key of an unknown type", signed(keyid="future"), "unsupported")
    for kid in ("absent", "enc", "ops"):
        s.case(f"the key {kid} is not for verifying", signed(key=BOB, keyid=kid), "unknown_key")
    s.case("a thumbprint that is no kid", signed(keyid=CAROL.thumbprint), "unknown_key")
    s.case("the profile cannot be had", get, "key_unavailable", sources={"directories": {}})
    s.case("profile with a parameter", signed(agent=f'profile="{PROFILE}";version="2026-04-08"'), "verified")
    for name, agent in [("over http", 'profile="http://platform.example/ucp"'), ("not quoted", f"profile={PROFILE}"), ("absent", "v=1")]:
        s.case(f"profile {name}", signed(agent=agent), "malformed", code="invalid_profile_url", early=True)


def two_audiences(s):
    def dual(covers=HEAD, **changes):
        request = GET.header("signature-agent", f'sig1="{PROFILE}";type=jwks_uri')
        params = {"keyid": ALICE.thumbprint, "created": T, "expires": T + 300, "nonce": "n-1", "tag": "web-bot-auth", **changes}
        return signed(request, ALICE, covers + ["signature-agent;sig1"], **params)

    s.sequence("for Web Bot Auth too, sent twice", [step(dual(), "verified"), step(dual(), "replayed")])
    s.case("for Web Bot Auth too, with a keyid that is no thumbprint", dual(keyid="ed"), "identity_mismatch")
    s.case("for Web Bot Auth too, with no expires", dual(expires=None), "malformed", early=True)
    s.case("only what Web Bot Auth demands", dual(["@authority"]), "insufficient_coverage", early=True)
