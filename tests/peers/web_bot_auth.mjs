// An agent and a site, built on npm's web-bot-auth.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import { createInterface } from "node:readline";
import { json, text } from "node:stream/consumers";
import { parseDictionary, parseItem } from "structured-headers";
import * as wba from "web-bot-auth";
import { signerFromJWK, verifierFromJWK } from "web-bot-auth/crypto";

const pair = await crypto.subtle.generateKey("Ed25519", true, ["sign", "verify"]);
const signer = await signerFromJWK(await crypto.subtle.exportKey("jwk", pair.privateKey));
const publicJwk = await crypto.subtle.exportKey("jwk", pair.publicKey);
let origin, ca;

const commands = {
  async start({ identity, authority }) {
    const pem = readFileSync(identity);
    const server = http2.createSecureServer({ cert: pem, key: pem, allowHTTP1: true }, respond);
    await once(server.listen(0, "127.0.0.1"), "listening");
    [origin, ca] = [`https://127.0.0.1:${server.address().port}`, readFileSync(authority)];
    return { origin };
  },

  // Signs a POST to `url`, and sends it to `send_to`.
  async send({ url, send_to, version, form, body }) {
    const headers = { "signature-agent": form === "quoted" ? `"${origin}"` : `sig1="${origin}"` };
    const member = { name: "signature-agent", parameters: new Map([["key", "sig1"]]) };
    const agent = form === "member" ? member : "signature-agent";
    const components = ["@authority", "@method", "@path", "@query", agent];
    const message = { method: "POST", url, headers };
    Object.assign(headers, await wba.signatureHeaders(message, signer, { ...now(), components }));
    return (version === "2" ? postHttp2 : postHttp1)(loopback(send_to), headers, body);
  },
};

for await (const line of createInterface({ input: process.stdin })) {
  const { command, ...parameters } = JSON.parse(line);
  console.log(JSON.stringify(await commands[command](parameters)));
}
process.exit();

async function respond(request, response) {
  const url = `https://${request.authority ?? request.headers.host}${request.url}`;
  const message = { method: request.method, url, headers: request.headers };
  await text(request);
  if (request.url === wba.HTTP_MESSAGE_SIGNATURES_DIRECTORY) {
    const headers = { "content-type": wba.MediaType.HTTP_MESSAGE_SIGNATURES_DIRECTORY };
    const exchange = { request: message, response: { status: 200, headers } };
    Object.assign(headers, await wba.directoryResponseHeaders(exchange, [signer], now()));
    return response.writeHead(200, headers).end(JSON.stringify({ keys: [publicJwk] }));
  }
  try {
    const agent = await verify(message);
    response.writeHead(200).end(agent);
  } catch (error) {
    response.writeHead(403).end(error.message);
  }
}

// The package leaves finding the key to its caller.
async function verify(message) {
  const field = message.headers["signature-agent"];
  const [agent] = field.startsWith('"') ? parseItem(field) : parseDictionary(field).get("sig1");
  const directory = loopback(agent + wba.HTTP_MESSAGE_SIGNATURES_DIRECTORY);
  const [response] = await once(https.get(directory, { ca }), "response");
  const verifiers = new Map();
  for (const key of (await json(response)).keys) {
    const id = await wba.jwkToKeyID(key, wba.helpers.WEBCRYPTO_SHA256, wba.helpers.BASE64URL_DECODE);
    verifiers.set(id, await verifierFromJWK(key));
  }
  await wba.verify(message, (base, bytes, params) => verifiers.get(params.keyid)(base, bytes, params));
  return agent;
}

async function postHttp1(url, headers, body) {
  const [response] = await once(http.request(url, { method: "POST", headers }).end(body), "response");
  return { status: response.statusCode, body: await text(response) };
}

async function postHttp2(url, headers, body) {
  const session = http2.connect(url.origin);
  const stream = session.request({ ":method": "POST", ":path": url.pathname + url.search, ...headers });
  const [head] = await once(stream.end(body), "response");
  const reply = { status: head[":status"], body: await text(stream) };
  session.close();
  return reply;
}

function now() {
  return { created: new Date(), expires: new Date(Date.now() + 300_000) };
}

function loopback(address) {
  const url = new URL(address);
  if (url.hostname !== "127.0.0.1") throw new Error(`${address} is not on loopback`);
  return url;
}
