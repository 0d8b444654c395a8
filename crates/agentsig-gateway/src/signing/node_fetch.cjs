// `agentsig run` has Node load this first. It sends fetch through the proxy in the versions that do
// not read NODE_USE_ENV_PROXY, which are those before 22.21, and 23.
"use strict";

const [major, minor] = process.versions.node.split(".").map(Number);
const readsVariables = major >= 24 || (major === 22 && minor >= 21);
// Every copy of undici, the library behind fetch, finds its connection pool under this name.
const POOL = Symbol.for("undici.globalDispatcher.1");

// Naming Response loads Node's copy, which makes the default pool.
if (!readsVariables && process.env.AGENTSIG_PROXY && globalThis.Response && globalThis[POOL]) {
  const { AGENTSIG_PROXY, AGENTSIG_PROXY_USERNAME, AGENTSIG_PROXY_PASSWORD } = process.env;
  const credentials = Buffer.from(`${AGENTSIG_PROXY_USERNAME}:${AGENTSIG_PROXY_PASSWORD}`);

  const connect = ({ protocol, hostname, port }, callback) => {
    const secure = protocol === "https:";
    const host = hostname.replace(/^\[|\]$/g, "");
    const path = `${host.includes(":") ? `[${host}]` : host}:${port || (secure ? 443 : 80)}`;
    const headers = { host: path, "proxy-authorization": `Basic ${credentials.toString("base64")}` };
    const done = (error, socket) => {
      callback?.(error, socket);
      callback = null;
    };
    const opened = ({ statusCode }, socket) => {
      socket.setNoDelay(true).on("error", done);
      if (statusCode !== 200) {
        socket.destroy(new Error(`agentsig run answered ${statusCode} for ${path}`));
      } else if (secure) {
        const servername = require("node:net").isIP(host) ? undefined : host;
        const tls = require("node:tls").connect({ socket, host, servername, ALPNProtocols: ["http/1.1"] });
        tls.on("error", done).once("secureConnect", () => done(null, tls));
      } else {
        done(null, socket);
      }
    };
    const options = { method: "CONNECT", path, headers, agent: false };
    require("node:http").request(AGENTSIG_PROXY, options).on("connect", opened).on("error", done).end();
  };
  globalThis[POOL] = new globalThis[POOL].constructor({ connect });
}
