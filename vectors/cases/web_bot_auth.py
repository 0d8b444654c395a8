"""draft-ietf-webbotauth-httpsig-protocol-01 and the drafts before it, on RFC 9421 and RFC 9530."""

from .common import ALICE, BOB, BODY, GET, POST, Suite, T, b64, content_digest, sign_rfc9421, step

BOT, OTHER = "https://bot.example", "https://other-bot.example"
WELL_KNOWN = "/.well-known/http-message-signatures-directory"
URN = "urn:ietf:params:oauth:jwk-thumbprint:sha-256:"
MEMBER = "signature-agent;sig1"
USUAL = ["@authority", "@method", "@path", "@query", MEMBER]
WHOLE = ["@authority", "signature-agent"]
DAY = 86_400


def signed(request=GET, covers=USUAL, agent=f'sig1="{BOT}"', key=ALICE, label="sig1", **changes):
    params = {"created": T, "keyid": key.thumbprint, "alg": "ed25519", "expires": T + 300,
              "nonce": "bm9uY2UtMQ", "tag": "web-bot-auth", **changes}
    return sign_rfc9421(request.header("signature-agent", agent), key, covers, params, label)


def with_digest(digest):
    return signed(POST.header("content-digest", digest), USUAL + ["content-digest"])


def directory(*keys, url=BOT + WELL_KNOWN):
    return {"directories": {url: {"keys": list(keys)}}}


def suite():
    status = lambda reason: {"malformed": 400, "replayed": 429}.get(reason, 403)
    s = Suite("web-bot-auth", BOT, directory(ALICE.jwk), status)
    get, post = signed(), with_digest(content_digest(BODY))
    s.shared(get, post)
    forms(s)
    times(s)
    coverage(s, post)
    syntax(s, get)
    keys(s, get)
    strict(s)
    return s


def forms(s):
    s.case("quoted agent, one hour (ChatGPT)", signed(covers=["@authority", "@method", "signature-agent"], agent=f'"{BOT}"', expires=T + 3600), "verified")
    s.case("member g with the target URI (Google)", signed(covers=["@target-uri", "@method", "signature-agent;g"], agent=f'g="{BOT}"', label="g"), "verified")
    s.case("quoted agent, authority only (AWS AgentCore)", signed(covers=WHOLE, agent=f'"{BOT}"', expires=T + 3600), "verified")
    duck = signed(covers=WHOLE, agent=f'"{BOT}"', expires=T + 600, nonce=None)
    s.sequence("no nonce, sent twice (DuckAssistBot)", [step(duck, "verified")] * 2)
    shop = signed(covers=WHOLE, agent=f'"{BOT}"', expires=T + 90 * DAY, alg=None)
    s.sequence("90 days, no alg, one nonce (Shopify)", [step(shop, "lifetime_too_long", early=True)] * 2)
    s.sequence("the same with that agent's exceptions", [step(shop, "verified"), step(shop, "verified", T + 60 * DAY)],
               {"agents": {BOT: {"max_lifetime": 90 * DAY, "ignore_nonces": True}}})
    s.case("unquoted agent", signed(covers=WHOLE, agent=BOT), "verified")
    s.case("whole dictionary covered, one member", signed(covers=WHOLE, agent=f'x="{BOT}"'), "verified")
    s.case("whole dictionary covered, the label picks", signed(covers=WHOLE, agent=f'x="{OTHER}", sig1="{BOT}"'), "verified")
    s.case("whole dictionary covered, nothing picks", signed(covers=WHOLE, agent=f'x="{OTHER}", y="{BOT}"'), "malformed")
    s.case("the covered member wins over the label", signed(covers=["@authority", "signature-agent;b"], agent=f'a="{OTHER}", b="{BOT}"', label="a"), "verified")
    s.case("agent URL normalised", signed(agent='sig1="HTTPS://Bot.Example:443/"'), "verified")
    s.case("well-known path with a query", signed(agent=f'sig1="{BOT}{WELL_KNOWN}?x=1"'), "verified")
    s.case("type=directory", signed(agent=f'sig1="{BOT}";type=directory'), "verified")
    s.case("type=jwks_uri with a query", signed(agent=f'sig1="{BOT}/keys?v=1";type=jwks_uri'), "verified",
           sources=directory(ALICE.jwk, url=f"{BOT}/keys?v=1"), agent=f"{BOT}/keys")
    s.case("the well-known URL in full", signed(agent=f'sig1="{BOT}{WELL_KNOWN}"'), "verified")
    s.case("another URL with no type", signed(agent=f'sig1="{BOT}/keys"'), "verified", sources=directory(ALICE.jwk, url=f"{BOT}/keys"), agent=f"{BOT}/keys")
    s.case("unknown parameter", signed(agent=f'sig1="{BOT}";x=1'), "unsupported", early=True)
    s.case("unknown parameter beside a type", signed(agent=f'sig1="{BOT}";type=directory;x'), "unsupported", early=True)
    s.case("a parameter on another member", signed(agent=f'a="{OTHER}";x=1, sig1="{BOT}"'), "verified")
    s.case("unknown type", signed(agent=f'sig1="{BOT}";type=other'), "unsupported", early=True)
    s.case("http agent URL", signed(agent='sig1="http://bot.example"'), "unsupported", early=True)
    s.case("agent URL with a user name", signed(agent='sig1="https://a@bot.example"'), "malformed", early=True)
    odd = {"tag": "web-bot-auth", "x": 1, "expires": T + 300, "keyid": ALICE.thumbprint, "created": T}
    s.case("parameters in any order, one unknown", sign_rfc9421(GET.header("signature-agent", f'sig1="{BOT}"'), ALICE, USUAL, odd), "verified")
    s.case("another tag", signed(tag="other"), "unsigned", early=True)
    s.case("no tag", signed(tag=None), "unsigned", early=True)


def times(s):
    s.case("created 30 s ahead", signed(created=T + 30), "verified")
    s.case("created 31 s ahead", signed(created=T + 31), "not_yet_valid", early=True)
    s.case("expired 30 s ago", signed(), "verified", at=T + 330)
    s.case("expired 31 s ago", signed(), "expired", at=T + 331, early=True)
    s.case("lasts 24 hours", signed(expires=T + DAY), "verified")
    s.case("lasts 24 hours and a second", signed(expires=T + DAY + 1), "lifetime_too_long", early=True)
    s.case("expires before it was created", signed(expires=T - 1), "malformed", early=True)
    s.sequence("replayed in the last second of skew", [step(signed(), "verified"), step(signed(), "replayed", T + 330)])


def coverage(s, post):
    uncovered = "insufficient_coverage"
    s.case("covers nothing", signed(covers=[]), uncovered, early=True)
    s.case("authority not covered", signed(covers=["@method", MEMBER]), uncovered, early=True)
    s.case("agent sent but not covered", signed(covers=["@authority"]), uncovered, early=True)
    s.case("signed for another site", signed(GET.but(host="other.example")).but(host=GET.host), "bad_signature")
    plain = signed(GET.but(target="/items"))
    s.case("an absent query is covered", plain, "verified")
    s.case("query added", plain.but(target="/items?page=2"), "bad_signature")
    s.case("body changed", post.but(body='{"n":2}'), "digest_mismatch")
    s.case("body removed", post.but(body=""), "digest_mismatch")
    s.case("body and digest changed", post.but(body="{}").header("content-digest", content_digest("{}")), "bad_signature")
    s.case("body not covered", signed(POST), "verified")
    s.case("sha-512 digest", with_digest(content_digest(BODY, "sha-512")), "verified")
    s.case("one of two digests wrong", with_digest(content_digest(BODY) + ", " + content_digest("{}", "sha-512")), "digest_mismatch")
    s.case("only an md5 digest", with_digest(f"md5=:{b64(bytes(16))}:"), "unsupported")


def syntax(s, get):
    for name in ("created", "expires", "keyid"):
        s.case(f"no {name}", signed(**{name: None}), "malformed", early=True)
    s.case("created is a string", signed(created=str(T)), "malformed")
    s.case("no signature header", get.header("signature", None), "malformed")
    s.case("no signature-input header", get.header("signature-input", None), "malformed")
    s.case("labels differ", get.edit("signature", "sig1", "sig2"), "malformed")
    s.case("signature-input is no dictionary", get.edit("signature-input", ")", ""), "malformed")
    s.case("the same with only the tag as a sign", get.edit("signature-input", ")", "").header("signature-agent", None), "malformed")
    s.case("the same with only the agent as a sign", get.header("signature-input", 'sig1=();keyId="k1"'), "malformed")
    s.case("component covered twice", signed(covers=USUAL + ["@method"]), "malformed")
    s.case("covered header absent", signed(covers=USUAL + ["accept"]), "malformed")
    s.case("unknown derived component", signed(covers=USUAL + ["@nope"]), "unsupported")
    s.case("HMAC", signed(alg="hmac-sha256"), "unsupported", early=True)
    s.case("unknown alg", signed(alg="rot13"), "unsupported", early=True)
    s.case("alg disagrees with the key", signed(alg="rsa-pss-sha512"), "bad_signature")


def keys(s, get):
    s.case("signed by another key", signed(key=BOB, keyid=ALICE.thumbprint), "bad_signature")
    s.case("key not listed", signed(key=BOB), "unknown_key")
    both = {"directories": {BOT + WELL_KNOWN: {"keys": [ALICE.jwk]}, OTHER + WELL_KNOWN: {"keys": [BOB.jwk]}}}
    s.sequence("one agent's key under another's URL", [step(get, "verified"), step(signed(agent=f'sig1="{OTHER}"'), "unknown_key")], sources=both)
    s.sequence("two agents use one nonce", [step(get, "verified"), step(signed(agent=f'sig1="{OTHER}"', key=BOB), "verified", agent=OTHER)], sources=both)
    s.case("directory cannot be fetched", get, "key_unavailable", sources={"directories": {}})
    s.case("key found by kid", signed(keyid="mhxuPw"), "verified", sources=directory({**ALICE.jwk, "kid": "mhxuPw", "alg": "EdDSA"}))
    s.case("a thumbprint wins over a kid", get, "verified", sources=directory({**BOB.jwk, "kid": ALICE.thumbprint}, ALICE.jwk))
    shared = [{**key.jwk, "kid": "k1"} for key in (BOB, ALICE)]
    s.case("two keys share a kid", signed(keyid="k1"), "verified", sources=directory(*shared))
    s.case("the key that signed has expired, and its kid has not", signed(keyid="k1"), "bad_signature", sources=directory(shared[0], {**shared[1], "exp": T - 1}))
    s.case("one key listed as expired and as renewed", get, "verified", sources=directory({**ALICE.jwk, "exp": T - 1}, {**ALICE.jwk, "exp": T + DAY}))
    for key in (BOB, ALICE):
        s.case(f"pinned keys share a kid, {key.label} signs", signed(covers=["@authority"], agent=None, key=key, keyid="k1"), "verified",
               {"pinned_keys": shared}, agent=URN + key.thumbprint, early=True)
    s.case("a bad entry is skipped", get, "verified", sources=directory({"kty": "OKP", "crv": "Ed25519", "x": "!"}, ALICE.jwk))
    s.case("keys is one object", get, "verified", sources={"directories": {BOT + WELL_KNOWN: {"keys": ALICE.jwk}}})
    s.case("directory is a bare JWK", get, "verified", sources={"directories": {BOT + WELL_KNOWN: ALICE.jwk}})
    s.case("nbf in milliseconds", get, "verified", sources=directory({**ALICE.jwk, "nbf": 1_700_000_000_000}))
    s.case("exp in milliseconds", get, "key_expired", sources=directory({**ALICE.jwk, "exp": 1_600_000_000_000}))
    s.case("key expired", get, "key_expired", sources=directory({**ALICE.jwk, "exp": T - 1}))
    s.case("key not yet in force", get, "not_yet_valid", sources=directory({**ALICE.jwk, "nbf": T + 3600}))
    bare = signed(covers=["@authority"], agent=None)
    s.case("no agent, key pinned", bare, "verified", {"pinned_keys": [ALICE.jwk]}, agent=URN + ALICE.thumbprint, early=True)
    s.case("no agent, key not pinned", bare, "unknown_key", {"pinned_keys": [BOB.jwk]}, early=True)


def strict(s):
    url, uncovered = BOT + WELL_KNOWN, "insufficient_coverage"

    def case(name, request, result, **options):
        s.case(f"strict: {name}", request, result, {"strict": True}, **options)

    case("the well-known URL in full", signed(agent=f'sig1="{url}"'), "verified")
    case("the least that may be covered", signed(covers=["@authority", MEMBER], agent=f'sig1="{url}"', alg=None, nonce=None), "verified")
    case("an origin does not mean the well-known URL", signed(), "key_unavailable")
    case("an origin is fetched as it stands", signed(), "verified", sources=directory(ALICE.jwk, url=BOT + "/"))
    case("quoted agent", signed(covers=WHOLE, agent=f'"{url}"'), "unsupported", early=True)
    case("unquoted agent", signed(covers=WHOLE, agent=url), "unsupported", early=True)
    case("the URL is a token", signed(agent=f"sig1={url}"), "unsupported", early=True)
    case("a type", signed(agent=f'sig1="{url}";type=jwks_uri'), "unsupported", early=True)
    case("no agent", signed(covers=["@authority"], agent=None), uncovered, early=True)
    case("whole dictionary covered", signed(covers=WHOLE, agent=f'sig1="{url}"'), uncovered, early=True)
    case("member not named like the label", signed(agent=f'sig1="{url}"', label="a"), uncovered, early=True)
    case("keyid is a kid", signed(agent=f'sig1="{BOT}/keys"', keyid="k1"), "unknown_key", sources=directory({**ALICE.jwk, "kid": "k1"}, url=f"{BOT}/keys"))
