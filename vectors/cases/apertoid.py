"""draft-ferro-httpbis-apertoid-sig-02 and draft-ferro-dnsop-apertoid-03."""

from .common import ALICE, BOB, GET, POST, Key, Request, Suite, T, b64, sha256, step

HEADER = "apertoid-signature"
POLICY, AGENT = "_apertoid.example.com", "bot._apertoid.example.com"
V, URL = "v=APERTOID1", "https://agent.example.com/mcp"
EXAMPLE = Key("apertoid-sig-example:leadhunter")
CODES = {"malformed": "malformed", "expired": "timestamp_invalid", "not_yet_valid": "timestamp_invalid",
         "replayed": "nonce_reused", "bad_signature": "sig_invalid", "body_too_large": "body_too_large",
         "key_revoked": "revoked", "key_expired": "expired", "key_unavailable": "temperror"}


def unpadded(data):
    return b64(data).rstrip("=")


def signed(request=GET, key=ALICE, d="example.com", s="bot", t=T, n="a1b2c3d4e5f60718"):
    def base(sent):
        lines = [d.lower(), s.lower(), t, n, sent.method.upper(), sent.target, sha256(sent.body).hex()]
        return "".join(f"{line}\n" for line in lines)

    value = f"d={d}; s={s}; t={t}; n={n}; sig={unpadded(key.sign(base(request)))}"
    return request.header(HEADER, value).but(base=base)


def record(key=ALICE, **changes):
    tags = {"url": URL, "k": "ed25519", "pk": unpadded(key.public), "type": "ai", "exp": T + 86_400, **changes}
    return "; ".join([V] + [f"{tag}={value}" for tag, value in tags.items() if value is not None])


def dns(*records, policy=(f"{V}; p=reject",), name=AGENT, more=None):
    return {"dns": {POLICY: policy, name: records, **(more or {})}}


def chain(hops, last):
    """The agent's record leads through `hops` includes to the records `last`."""
    names = [AGENT] + [f"hop{n + 1}._apertoid.vendor.example" for n in range(hops)]
    links = {name: [f"{V}; include={target}"] for name, target in zip(names, names[1:])}
    return dns(more={**links, names[-1]: last})


def suite():
    status = lambda reason: 400 if reason == "malformed" else 403
    s = Suite("apertoid", "apertoid:bot@example.com", dns(record()), status, CODES, (ALICE, BOB, EXAMPLE))
    get = signed()
    s.shared(get, signed(POST))
    header(s, get)
    records(s, get)
    rotation(s, get)
    return s


def header(s, get):
    example = Request("POST", "/mcp/tools/search", '{"query": "find leads in tech sector", "limit": 10}')
    example = signed(example, EXAMPLE, s="leadhunter", t=1711100000, n="a1b2c3d4e5f6")
    assert example.headers[HEADER].endswith("kTOCgtcjU5mdFDTLgEkGXmjRfhaIAkj3unDQ"), "the draft's example"
    s.case("the example of section 3.3", example, "verified", at=1711100000, agent="apertoid:leadhunter@example.com",
           sources=dns(record(EXAMPLE), name="leadhunter." + POLICY))
    s.case("padded signature", get.header(HEADER, get.headers[HEADER] + "=="), "verified")
    s.case("no spaces", get.header(HEADER, get.headers[HEADER].replace(" ", "")), "verified")
    s.case("spaces and a tab around a semicolon", get.edit(HEADER, "; ", " \t;  "), "verified")
    s.case("domain and selector in upper case", signed(d="EXAMPLE.com", s="Bot"), "verified")
    s.case("selector starts with a digit", signed(s="42"), "verified", sources=dns(record(), name="42." + POLICY), agent="apertoid:42@example.com")
    s.case("nonce of 1 digit", signed(n="a"), "verified")
    s.case("nonce of 32 digits", signed(n="a" * 32), "verified")
    s.case("target signed as sent", signed(GET.but(target="/a/../b%2f?")), "verified")
    s.case("OPTIONS *", signed(Request("OPTIONS", "*")), "verified")
    s.case("CONNECT", signed(Request("CONNECT", GET.host + ":443")), "unsupported", early=True)
    s.case("query left out of the signature", signed(GET.but(target="/items")).but(target=GET.target), "bad_signature")
    s.case("body changed", signed(POST).but(body='{"n":2}'), "bad_signature")
    s.case("signed by another key", signed(key=BOB), "bad_signature")
    for name, request in {
        "nonce of 33 digits": signed(n="a" * 33),
        "nonce not hex": signed(n="nonsense"),
        "nonce missing": get.edit(HEADER, "n=a1b2c3d4e5f60718; ", ""),
        "tag repeated": get.edit(HEADER, "s=bot", "s=bot; s=bot"),
        "time with a leading zero": signed(t=f"0{T}"),
        "time with a sign": signed(t=f"+{T}"),
        "selector with a dot": signed(s="a.bot"),
        "selector ends in a hyphen": signed(s="bot-"),
        "domain with an empty label": signed(d="example..com"),
        "signature cut short": get.header(HEADER, get.headers[HEADER][:-2]),
        "header sent twice": get.header(HEADER, [get.headers[HEADER]] * 2),
    }.items():
        s.case(name, request, "malformed", early=True)
    s.case("300 s old", get, "verified", at=T + 300)
    s.case("301 s old", get, "expired", at=T + 301, early=True)
    s.case("300 s ahead", get, "verified", at=T - 300)
    s.case("301 s ahead", get, "not_yet_valid", at=T - 301, early=True)
    ahead = signed(t=T + 250)
    s.sequence("dated ahead and repeated until its window closes",
               [step(ahead, "verified"), step(ahead, "replayed", T + 400), step(ahead, "replayed", T + 550), step(ahead, "expired", T + 551)])
    recased = get.edit(HEADER, "d=example", "d=EXAMPLE").edit(HEADER, "s=bot", "s=BOT").edit(HEADER, "n=a1b2", "n=A1B2")
    s.sequence("replayed in another letter case", [step(get, "verified"), step(recased, "replayed")])


def records(s, get):
    revoked = f"{V}; status=revoked"
    spki = bytes.fromhex("302a300506032b6570032100") + ALICE.public
    for name, sources in {
        "other TXT records ignored": dns("v=spf1 -all", record(), policy=["hello", f"{V}; p=none"]),
        "tag names in upper case": dns(record().replace("v=", " V=", 1).replace("pk=", "PK=")),
        "unknown tag, repeated": dns(record() + "; x=1; x=2"),
        "pk without k or exp": dns(record(k=None, exp=None)),
        "pk as SubjectPublicKeyInfo": dns(record(pk=b64(spki))),
        "last second of exp": dns(record(exp=T)),
        "one include": chain(1, [record()]),
        "two includes": chain(2, [record()]),
    }.items():
        s.case(name, get, "verified", sources=sources)
    s.case("no policy record", get, "unknown_key", sources=dns(record(), policy=[]), code="none")
    s.case("v is not the policy's first tag", get, "unknown_key", sources=dns(record(), policy=[f"p=reject; {V}"]), code="none")
    for name, sources in {
        "no agent record": dns(),
        "policy without p": dns(record(), policy=[V]),
        "policy repeats p": dns(record(), policy=[f"{V}; p=none; p=reject"]),
        "record repeats pk": dns(record() + f"; pk={unpadded(BOB.public)}"),
        "two agent records": dns(record(), record(BOB)),
        "url and include": dns(record(include="a._apertoid.vendor.example")),
        "neither url nor include": dns(record(url=None)),
        "http url": dns(record(url="http://agent.example.com")),
        "k without exp": dns(record(exp=None)),
        "unknown key type": dns(record(k="rsa")),
        "pk of 31 bytes": dns(record(pk=unpadded(ALICE.public[:31]))),
        "pk of small order": dns(record(pk=unpadded(b"\x01" + bytes(31)))),
        "record with no pk": dns(record(k=None, pk=None, exp=None)),
    }.items():
        s.case(name, get, "unknown_key", sources=sources, code="permerror")
    for name, sources in {
        "policy lookup fails": dns(record(), policy=None),
        "agent lookup fails": chain(0, None),
        "three includes": chain(3, [record()]),
        "include loop": chain(1, [f"{V}; include={AGENT}"]),
        "include target missing": chain(1, []),
    }.items():
        s.case(name, get, "key_unavailable", sources=sources)
    s.case("revoked", get, "key_revoked", sources=dns(revoked))
    s.case("revoked with its key still there", get, "key_revoked", sources=dns(record(status="revoked", exp=T - 1)))
    s.case("revoked beside the old record", get, "key_revoked", sources=dns(record(), revoked))
    s.case("revoked at the second include", get, "key_revoked", sources=chain(2, [revoked]))
    s.case("exp has passed", get, "key_expired", sources=dns(record(exp=T - 1)))
    s.case("p=none does not excuse a forgery", signed(key=BOB), "bad_signature", sources=dns(record(), policy=[f"{V}; p=none"]))
    s.case("caller's URL matches", get, "verified", {"caller_url": "https://AGENT.example.com:443/mcp//?a#b"})
    for url in ("https://agent.example.com/MCP", "https://agent.example.com:8443/mcp", "http://agent.example.com/mcp", "https://example.com/mcp"):
        s.case(f"caller's URL is {url}", get, "identity_mismatch", {"caller_url": url}, code="url_mismatch")


def rotation(s, get):
    new = signed(key=BOB, n="0123456789abcdef")
    vouched = lambda by: dns(record(BOB, prev="sig:" + unpadded(by.sign(BOB.public))))
    first = step(get, "verified")
    s.sequence("prev signed by the old key", [first, step(new, "verified", sources=vouched(ALICE))])
    s.sequence("prev signed by another key", [first, step(new, "identity_mismatch", code="key_mismatch", sources=vouched(BOB))])
    s.sequence("new key without prev", [first, step(new, "verified", sources=dns(record(BOB))), step(signed(n="ffffffff"), "bad_signature")])
    s.case("prev when the old key was never seen", new, "verified", sources=vouched(BOB))
