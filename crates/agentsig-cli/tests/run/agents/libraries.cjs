// Follows a redirect, retries once and posts, in the way that is named. It knows of no proxy.
const [way, site] = process.argv.slice(2);

const fetching = (fetch) => async (url, body) => {
  const response = await fetch(url, { method: body ? "POST" : "GET", body });
  return response.text();
};
const ways = {
  // As a program does that uses jsdom.
  "fetch-after-undici": () => (require("undici"), fetching(fetch)),
  undici: () => fetching(require("undici").fetch),
  axios: () => async (url, data) => {
    const options = { url, method: data ? "POST" : "GET", data, validateStatus: null };
    return (await require("axios").request(options)).data;
  },
};

(async (send) => {
  await send(`${site}/start`);
  console.log(await send(`${site}/start`), await send(`${site}/echo`, "order"));
})(ways[way]());
