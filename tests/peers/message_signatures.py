"""A Web Bot Auth agent and site, and bare RFC 9421, built on PyPI's http-message-signatures."""

import base64
import datetime
import hashlib
import json
import secrets
import ssl

import http_message_signatures as hms
import http_sf
import httpx
import peer
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from http_message_signatures import algorithms

DIRECTORY = "/.well-known/http-message-signatures-directory"
TAG = "web-bot-auth"
ALGORITHMS = {
    algorithm.algorithm_id: (algorithm, generate)
    for algorithm, generate in [
        (algorithms.ED25519, ed25519.Ed25519PrivateKey.generate),
        (algorithms.ECDSA_P256_SHA256, lambda: ec.generate_private_key(ec.SECP256R1())),
        (algorithms.ECDSA_P384_SHA384, lambda: ec.generate_private_key(ec.SECP384R1())),
        (algorithms.RSA_PSS_SHA512, lambda: rsa.generate_private_key(65537, 2048)),
        (algorithms.RSA_V1_5_SHA256, lambda: rsa.generate_private_key(65537, 2048)),
        (algorithms.HMAC_SHA256, lambda: secrets.token_hex(32).encode()),
    ]
}

agent_key = ed25519.Ed25519PrivateKey.generate()
keys = {}
origin = trust = None


def start(identity, authority):
    global origin, trust
    origin, trust = peer.serve(identity, respond), ssl.create_default_context(cafile=authority)
    return {"origin": origin}


def send(url, send_to, version, form, body):
    """Signs a POST to `url`, and sends it to `send_to`."""
    field = f'"{origin}"' if form == "quoted" else f'sig1="{origin}"'
    agent = '"signature-agent";key="sig1"' if form == "member" else "signature-agent"
    request = httpx.Request("POST", url, headers={"signature-agent": field}, content=body)
    key_id = thumbprint(agent_jwk())
    signer(algorithms.ED25519, key_id, agent_key).sign(
        request,
        key_id=key_id,
        label="sig1",
        tag=TAG,
        expires=datetime.datetime.now() + datetime.timedelta(minutes=5),
        nonce=secrets.token_urlsafe(64),
        covered_component_ids=["@method", "@target-uri", agent],
        body=request.content,
    )
    return peer.post(send_to, version, request.headers, body)


def generate(algorithm):
    """Makes the key for `sign` and `verify`, and returns it: a JWK, PEM, or the secret."""
    key = keys[algorithm] = ALGORITHMS[algorithm][1]()
    if isinstance(key, bytes):
        return key.decode()
    if isinstance(key, rsa.RSAPrivateKey):
        # Only a JWK can say which of the two RSA algorithms a key is for.
        secret, public = key.private_numbers(), key.public_key().public_numbers()
        numbers = dict(n=public.n, e=public.e, d=secret.d, p=secret.p, q=secret.q)
        numbers.update(dp=secret.dmp1, dq=secret.dmq1, qi=secret.iqmp)
        jwk = {name: base64url(n.to_bytes((n.bit_length() + 7) // 8)) for name, n in numbers.items()}
        return json.dumps({"kty": "RSA", "alg": "PS512" if "pss" in algorithm else "RS256", **jwk})
    pkcs8 = serialization.PrivateFormat.PKCS8
    return key.private_bytes(serialization.Encoding.PEM, pkcs8, serialization.NoEncryption()).decode()


def sign(algorithm, url, headers, components):
    request = httpx.Request("GET", url, headers=headers)
    signing = signer(ALGORITHMS[algorithm][0], "key", keys[algorithm])
    signing.sign(request, key_id="key", covered_component_ids=components)
    return dict(request.headers)


def verify(algorithm, url, headers):
    key = keys[algorithm]
    public = {"key": key if isinstance(key, bytes) else key.public_key()}
    try:
        verifier(ALGORITHMS[algorithm][0], public).verify(httpx.Request("GET", url, headers=headers))
    except hms.InvalidSignature:
        return False
    return True


def respond(request):
    """The package knows nothing of Web Bot Auth, so directories are this script's work."""
    if request.url.path == DIRECTORY:
        return 200, json.dumps({"keys": [agent_jwk()]})
    field = request.headers["signature-agent"].encode()
    if field.startswith(b'"'):
        agent, _ = http_sf.parse(field, tltype="item")
    else:
        agent, _ = http_sf.parse(field, tltype="dictionary")["sig1"]
    with peer.client(verify=trust) as http:
        listed = http.get(peer.loopback(agent + DIRECTORY)).raise_for_status().json()["keys"]
    load = ed25519.Ed25519PublicKey.from_public_bytes
    public = {thumbprint(jwk): load(base64.urlsafe_b64decode(jwk["x"] + "=")) for jwk in listed}
    try:
        verifier(algorithms.ED25519, public).verify(request, expect_tag=TAG, body=request.content)
    except hms.InvalidSignature as error:
        return 403, repr(error)
    return 200, agent


def signer(algorithm, key_id, key):
    resolver = hms.MappingKeyResolver(public_keys={}, private_keys={key_id: key})
    return hms.HTTPMessageSigner(signature_algorithm=algorithm, key_resolver=resolver)


def verifier(algorithm, public_keys):
    resolver = hms.MappingKeyResolver(public_keys=public_keys, private_keys={})
    return hms.HTTPMessageVerifier(signature_algorithm=algorithm, key_resolver=resolver)


def agent_jwk():
    return {"kty": "OKP", "crv": "Ed25519", "x": base64url(agent_key.public_key().public_bytes_raw())}


def thumbprint(jwk):
    members = json.dumps({name: jwk[name] for name in ["crv", "kty", "x"]}, separators=",:")
    return base64url(hashlib.sha256(members.encode()).digest())


def base64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


peer.run(start, send, generate, sign, verify)
