"""Plain RFC 9421, built on PyPI's http-message-signatures. README.md describes the commands."""

import json
import secrets
import sys

import http_message_signatures as hms
import httpx
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from http_message_signatures import algorithms


def sign(key, request, components, response=None):
    signed = message(request, response)
    hms.HTTPMessageSigner(**settings(key)).sign(
        signed,
        key_id="key",
        nonce=secrets.token_urlsafe(),
        covered_component_ids=components,
        use_existing_digest=True,
    )
    return {name: signed.headers[name] for name in ("signature", "signature-input")}


def verify(key, request, response=None):
    try:
        hms.HTTPMessageVerifier(**settings(key)).verify(message(request, response))
    except hms.InvalidSignature:
        return False
    return True


def message(request, response):
    request = httpx.Request(request["method"], request["url"], headers=request["headers"])
    return httpx.Response(response["status"], headers=response["headers"], request=request) if response else request


def settings(key):
    private = public = key["text"].encode()
    if key["algorithm"] != "hmac-sha256":
        private = load_pem_private_key(private, None)
        public = private.public_key()
    return {
        "signature_algorithm": getattr(algorithms, key["algorithm"].upper().replace("-", "_")),
        "key_resolver": hms.MappingKeyResolver(public_keys={"key": public}, private_keys={"key": private}),
    }


for line in sys.stdin:
    parameters = json.loads(line)
    print(json.dumps({"sign": sign, "verify": verify}[parameters.pop("command")](**parameters)), flush=True)
