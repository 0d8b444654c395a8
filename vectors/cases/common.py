"""Keys, requests, RFC 9421 signatures and the file format."""

import base64
import hashlib
from dataclasses import dataclass, field, replace
from datetime import datetime, timezone
from typing import Callable, Optional

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature

T = 1_800_000_000
HOST = "api.example.com"
BODY = '{"n":1}'

INVALID = """malformed wrong_origin insufficient_coverage expired not_yet_valid lifetime_too_long
    bad_signature digest_mismatch identity_mismatch key_revoked key_expired replayed""".split()
SHARED_STATUS = {"body_too_large": 413, "body_unreadable": 408, "key_unavailable": 503,
                 "nonce_store_unavailable": 503}
# A verifier has built the base by the time it gives one of these.
WITH_BASE = ("verified", "bad_signature", "digest_mismatch", "replayed", "nonce_store_unavailable")


def b64(data):
    return base64.b64encode(data).decode()


def b64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def sha256(text):
    return hashlib.sha256(text.encode()).digest()


def rfc3339(time):
    return datetime.fromtimestamp(time, timezone.utc).strftime("%Y-%m-%dT%H:%M:%SZ")


def content_digest(body, algorithm="sha-256"):
    return f"{algorithm}=:{b64(hashlib.new(algorithm.replace('-', ''), body.encode()).digest())}:"


class Key:
    """The Ed25519 key whose seed is the SHA-256 of its label."""

    def __init__(self, label):
        self.label, self.seed = label, sha256(label)
        self.private = Ed25519PrivateKey.from_private_bytes(self.seed)
        self.public = self.private.public_key().public_bytes_raw()
        self.jwk = {"kty": "OKP", "crv": "Ed25519", "x": b64url(self.public)}
        self.thumbprint = b64url(sha256('{"crv":"Ed25519","kty":"OKP","x":"%s"}' % self.jwk["x"]))

    def sign(self, message):
        return self.private.sign(message.encode() if isinstance(message, str) else message)


class P256Key:
    """The P-256 key whose scalar is the SHA-256 of its label. It signs deterministically (RFC 6979)."""

    def __init__(self, label):
        self.label, self.seed = label, sha256(label)
        self.private = ec.derive_private_key(int.from_bytes(self.seed), ec.SECP256R1())
        point = self.private.public_key().public_numbers()
        self.jwk = {"kty": "EC", "crv": "P-256", "x": b64url(point.x.to_bytes(32)), "y": b64url(point.y.to_bytes(32))}
        self.thumbprint = b64url(sha256('{"crv":"P-256","kty":"EC","x":"%(x)s","y":"%(y)s"}' % self.jwk))

    def sign(self, message):
        der = self.private.sign(message.encode(), ec.ECDSA(hashes.SHA256(), deterministic_signing=True))
        return b"".join(number.to_bytes(32) for number in decode_dss_signature(der))


ALICE, BOB = Key("agentsig-vectors:alice"), Key("agentsig-vectors:bob")
CAROL = P256Key("agentsig-vectors:carol")


@dataclass(frozen=True)
class Request:
    method: str = "GET"
    target: str = "/items?page=2"
    body: str = ""
    host: str = HOST
    headers: dict = field(default_factory=dict)
    # Gives the signature base of this request, or of a changed copy.
    base: Optional[Callable] = None

    def but(self, **changes):
        return replace(self, **changes)

    def header(self, name, value):
        """A copy with this header set: a list is several lines, and None removes it."""
        headers = {**self.headers, name: value}
        return self.but(headers={k: v for k, v in headers.items() if v is not None})

    def edit(self, name, old, new):
        assert old in self.headers[name], (name, old)
        return self.header(name, self.headers[name].replace(old, new, 1))

    def text(self):
        lines = [f"{self.method} {self.target} HTTP/1.1", f"host: {self.host}"]
        for name, value in self.headers.items():
            lines += [f"{name}: {v}" for v in (value if isinstance(value, list) else [value])]
        if self.body:
            lines.append(f"content-length: {len(self.body.encode())}")
        return "\r\n".join(lines) + "\r\n\r\n" + self.body


GET, POST = Request(), Request("POST", "/orders?dry=1", BODY)
# Neither header is a valid structured field.
FOREIGN = GET.but(headers={"signature-input": 'sig1=("@authority");keyId="k1"', "signature": "sig1=:a-b_c:"})


def sign_rfc9421(request, key, components, params, label="sig1", method_case=str):
    """A component is a name, or `name;key` for one member of a dictionary of strings."""

    def identifier(component):
        name, _, member = component.partition(";")
        return f'"{name}";key="{member}"' if member else f'"{name}"'

    def value(sent, component):
        name, _, member = component.partition(";")
        if member:
            return dict(m.split("=", 1) for m in sent.headers[name].split(", "))[member]
        path, _, query = sent.target.partition("?")
        authority = sent.host.lower().removesuffix(":443")
        derived = {"@method": method_case(sent.method), "@authority": authority, "@path": path,
                   "@query": "?" + query, "@target-uri": f"https://{authority}{sent.target}"}
        return {**derived, **sent.headers}.get(name, "")

    inner = "(" + " ".join(map(identifier, components)) + ")"
    for name, item in params.items():
        if item is not None:
            inner += f";{name}={item}" if isinstance(item, int) else f';{name}="{item}"'

    def base(sent):
        lines = [f"{identifier(c)}: {value(sent, c)}" for c in components]
        return "\n".join(lines + [f'"@signature-params": {inner}'])

    signed = request.header("signature-input", f"{label}={inner}")
    return signed.header("signature", f"{label}=:{b64(key.sign(base(request)))}:").but(base=base)


def step(request, result, at=T, code=None, agent=None, early=False, **extra):
    """One request and its result. `early` says that no key may be looked up for it."""
    return request, result, at, code, agent, early, extra


class Suite:
    def __init__(self, scheme, agent, sources, status, codes=None, keys=(ALICE, BOB), config=None, by_code=None):
        """`config` holds for every case. `by_code` gives statuses that go before all others."""
        self.config, self.by_code = config or {}, by_code or {}
        self.scheme, self.agent, self.sources, self.keys = scheme, agent, sources, keys
        self.status, self.codes, self.cases = status, codes or {}, []

    def case(self, name, request, result, config=None, sources=None, **options):
        self.sequence(name, [step(request, result, **options)], config, sources)

    def sequence(self, name, steps, config=None, sources=None):
        self.cases.append({
            "name": name,
            "config": {"origin": f"https://{HOST}", **self.config, **(config or {})},
            "sources": sources or self.sources,
            "steps": [self._step(*s) for s in steps],
        })

    def shared(self, get, post, foreign="unsigned"):
        """What every scheme does alike, given a good request without a body and one with."""
        self.case("GET", get, "verified")
        self.case("POST with a body", post, "verified")
        self.case("no signature", GET, "unsigned", early=True)
        self.case("host in upper case with port 443", get.but(host="API.Example.com:443"), "verified")
        self.case("method changed", get.but(method="DELETE"), "bad_signature")
        self.case("path changed", get.but(target="/admin?page=2"), "bad_signature")
        self.case("query changed", get.but(target="/items?page=3"), "bad_signature")
        self.case("query removed", get.but(target="/items"), "bad_signature")
        self.case("another protocol's signature-input", FOREIGN, foreign, early=True)
        self.case("sent with another site's host", get.but(host="other.example"), "wrong_origin", early=True)
        self.case("on the allow-list", get, "verified", {"allow": [self.agent]})
        self.case("not on the allow-list", get, "not_allowed", {"allow": []}, early=True)
        self.case("body at the limit", post, "verified", {"max_body_bytes": len(BODY)})
        self.case("body over the limit", post, "body_too_large", {"max_body_bytes": len(BODY) - 1})
        self.case("body stalls", post, "body_unreadable", body_stalls=True)
        self.case("nonce store down", get, "nonce_store_unavailable", {"nonce_store_down": True})
        self.sequence("sent twice", [step(get, "verified"), step(get, "replayed", T + 1)])
        self.sequence("a forgery does not use up the nonce",
                      [step(get.but(target="/forged"), "bad_signature"), step(get, "verified")])

    def document(self):
        keys = [{"label": k.label, **k.jwk, "d": b64url(k.seed)} for k in self.keys]
        return {"scheme": self.scheme, "keys": keys, "cases": self.cases}

    def _step(self, request, result, at, code, agent, early, extra):
        if result == "verified":
            expect = {"outcome": result, "agent": agent or self.agent}
        elif result == "unsigned":
            expect = {"outcome": result}
        else:
            expect = {"outcome": "invalid" if result in INVALID else "unverified", "reason": result,
                      "code": code or self.codes.get(result)}
        if result != "verified":
            expect["status"] = self.by_code.get(expect.get("code")) or SHARED_STATUS.get(result) or self.status(result)
        base = {"base": request.base(request)} if result in WITH_BASE else {}
        flags = {"no_lookup": True} if early else {}
        expect = {k: v for k, v in expect.items() if v is not None}
        return {"now": at, **extra, "request": request.text(), **base, **flags, "expect": expect}
