// Plain RFC 9421, built on npm's http-message-signatures. README.md describes the commands.

import crypto from "node:crypto";
import { createInterface } from "node:readline";
import library from "http-message-signatures";

const { createSigner, createVerifier, httpbis } = library;

const TYPES = {
  ed25519: ["ed25519"],
  "ecdsa-p256-sha256": ["ec", { namedCurve: "P-256" }],
  "ecdsa-p384-sha384": ["ec", { namedCurve: "P-384" }],
  "rsa-pss-sha512": ["rsa", { modulusLength: 2048 }, "PS512"],
  "rsa-v1_5-sha256": ["rsa", { modulusLength: 2048 }, "RS256"],
};

const commands = {
  // A new key for any peer: as PEM, or the secret as text, and as a private JWK.
  generate({ algorithm }) {
    if (algorithm === "hmac-sha256") {
      const secret = crypto.randomBytes(32).toString("hex");
      return { algorithm, text: secret, jwk: { kty: "oct", k: Buffer.from(secret).toString("base64url") } };
    }
    const [type, options, alg] = TYPES[algorithm];
    const { privateKey } = crypto.generateKeyPairSync(type, options);
    const text = privateKey.export({ type: "pkcs8", format: "pem" });
    return { algorithm, text, jwk: { ...privateKey.export({ format: "jwk" }), alg } };
  },

  async sign({ key, request, response, components, salt_length }) {
    const signer = createSigner(key.text, key.algorithm, "key");
    if (salt_length) {
      const padding = crypto.constants.RSA_PKCS1_PSS_PADDING;
      signer.sign = async (base) => crypto.sign("sha512", base, { key: key.text, padding, saltLength: salt_length });
    }
    const config = {
      key: signer,
      fields: components,
      params: ["keyid", "alg", "created", "expires", "nonce"],
      paramValues: { nonce: crypto.randomUUID() },
    };
    return (await httpbis.signMessage(config, response ?? request, response && request)).headers;
  },

  async verify({ key, request, response }) {
    const material = key.algorithm === "hmac-sha256" ? key.text : crypto.createPublicKey(key.text);
    const found = { algs: [key.algorithm], verify: createVerifier(material, key.algorithm) };
    const config = { keyLookup: async () => found, tolerance: 5 };
    return httpbis.verifyMessage(config, response ?? request, response && request);
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const { command, ...parameters } = JSON.parse(line);
  console.log(JSON.stringify(await commands[command](parameters)));
}
