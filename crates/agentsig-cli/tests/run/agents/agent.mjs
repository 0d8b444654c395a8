// Follows a redirect, retries once and posts. It knows of no proxy.
const site = process.argv[2];

let page = await fetch(`${site}/start`);
if (!page.ok) page = await fetch(`${site}/start`);
const echo = await fetch(`${site}/echo`, { method: "POST", body: "order" });
console.log(await page.text(), await echo.text());
