"""An ApertoID agent and site, built on PyPI's apertoid."""

import secrets
import time

import apertoid
import dns.resolver
import httpx
import peer
from apertoid import sig
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

AGENT_URL = "https://agent.test/mcp"

key = Ed25519PrivateKey.generate()
nonces = set()
resolver = None


class LoopbackResolver(apertoid.DnsPythonResolver):
    def __init__(self, port):
        self.port = port
        super().__init__(lifetime=60)

    def _make_resolver(self):
        stub = dns.resolver.Resolver(configure=False)
        stub.port, stub.nameservers = self.port, ["127.0.0.1"]
        return stub


def start(identity, authority):
    return {"origin": peer.serve(identity, respond)}


def use_dns(port):
    global resolver
    resolver = LoopbackResolver(port)


def public_key():
    return sig.b64_unpadded(key.public_key().public_bytes_raw())


def send(url, send_to, version, body):
    """Signs a POST to `url` as bot@agent.test, and sends it to `send_to`."""
    tags = "agent.test", "bot", str(int(time.time())), secrets.token_hex(8)
    signature = sig.sign(key, *tags, "POST", httpx.URL(url).raw_path.decode(), body.encode())
    return peer.post(send_to, version, {"apertoid-signature": sig.build_header(*tags, signature)}, body)


def respond(request):
    result = apertoid.verify_request(
        request.headers["apertoid-signature"],
        resolver,
        request.method,
        request.url.raw_path.decode(),
        request.content,
        AGENT_URL,
        current_time=int(time.time()),
        seen_nonces=nonces,
    )
    if result.ok and not result.signature_verified:
        return 403, "pass, unproven"
    return 200 if result.ok else 403, result.outcome.value


peer.run(start, use_dns, public_key, send)
