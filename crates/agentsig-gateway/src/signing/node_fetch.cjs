// `agentsig run` has Node load this first. It sends fetch through the proxy where
// NODE_USE_ENV_PROXY does not.
"use strict";

// A copy, since a program may change its own.
const env = { ...process.env };
const [major, minor] = process.versions.node.split(".").map(Number);
const readsVariables = major >= 24 || (major === 22 && minor >= 21);
// Every copy of undici, the library behind fetch, finds its connection pool under one of these names.
const POOL = Symbol.for("undici.globalDispatcher.1");
const POOL_SINCE_8 = Symbol.for("undici.globalDispatcher.2");

function isDirect(name, port) {
  const listed = (env.no_proxy ?? env.NO_PROXY ?? "").split(",").filter(Boolean);
  return listed.some((entry) => [name, `${name}:${port}`].some((it) => `.${it}`.endsWith(`.${entry}`)));
}

function connect({ protocol, hostname, port }, callback) {
  const net = require("node:net");
  const secure = protocol === "https:";
  const host = hostname.replace(/^\[|\]$/g, "");
  const name = host.includes(":") ? `[${host}]` : host;
  port ||= secure ? 443 : 80;
  const done = (error, socket) => {
    callback?.(error, socket);
    callback = null;
  };
  const opened = (socket) => {
    socket.setNoDelay(true);
    if (!secure) return done(null, socket);
    const servername = net.isIP(host) ? undefined : host;
    const tls = require("node:tls").connect({ socket, host, servername, ALPNProtocols: ["http/1.1"] });
    tls.on("error", done).once("secureConnect", () => done(null, tls));
  };
  if (isDirect(name, port)) {
    const socket = net.connect({ host, port }, () => opened(socket)).on("error", done);
    return;
  }
  const path = `${name}:${port}`;
  const credentials = Buffer.from(`${env.AGENTSIG_PROXY_USERNAME}:${env.AGENTSIG_PROXY_PASSWORD}`);
  const headers = { host: path, "proxy-authorization": `Basic ${credentials.toString("base64")}` };
  const answered = ({ statusCode }, socket) => {
    socket.on("error", done);
    if (statusCode === 200) opened(socket);
    else socket.destroy(new Error(`agentsig run answered ${statusCode} for ${path}`));
  };
  const options = { method: "CONNECT", path, headers, agent: false };
  require("node:http").request(env.AGENTSIG_PROXY, options).on("connect", answered).on("error", done).end();
}

// If undici 8 finds no pool under its own name, it at once defines a direct one under both. No pool
// of an older undici can stand in, so that one is made to use the proxy as it is defined.
function awaitUndici8() {
  const define = Object.defineProperty;
  const set = (value) => define(globalThis, POOL_SINCE_8, { value, writable: true });
  const restore = () => Object.defineProperty === intercept && Reflect.set(Object, "defineProperty", define);
  function intercept(target, name, property) {
    if (target === globalThis && name === POOL_SINCE_8) {
      restore();
      const proxied = new property.value.constructor({ connect });
      for (const method of ["dispatch", "close", "destroy"]) {
        property.value[method] = proxied[method].bind(proxied);
      }
    }
    return define(target, name, property);
  }
  const get = () => {
    if (Object.defineProperty === define) Reflect.set(Object, "defineProperty", intercept);
    queueMicrotask(restore);
  };
  define(globalThis, POOL_SINCE_8, { get, set, configurable: true });
}

// Naming Response loads Node's copy, which makes the default pool.
if (env.AGENTSIG_PROXY && globalThis.Response && globalThis[POOL]) {
  if (!readsVariables) globalThis[POOL] = new globalThis[POOL].constructor({ connect });
  if (!(POOL_SINCE_8 in globalThis)) awaitUndici8();
}
