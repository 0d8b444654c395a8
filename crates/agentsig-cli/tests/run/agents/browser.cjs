// Drives the system's Chromium as the manual says to.
const { execSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const { env, argv } = process;
const site = argv[2];

(async () => {
  const browser = await chromium.launch({
    executablePath: execSync("command -v chromium").toString().trim(),
    proxy: {
      server: env.AGENTSIG_PROXY,
      username: env.AGENTSIG_PROXY_USERNAME,
      password: env.AGENTSIG_PROXY_PASSWORD,
    },
    args: [
      `--ignore-certificate-errors-spki-list=${env.AGENTSIG_CERTIFICATE_PIN}`,
      ...["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"],
      ...["--disable-background-networking", "--disable-component-update"],
    ],
  });
  const page = await browser.newPage();
  page.setDefaultTimeout(0);
  let response = await page.goto(`${site}/start`);
  if (!response.ok()) response = await page.goto(`${site}/start`);
  const text = await response.text();
  await page.goto(`${site}/page`);
  console.log(text, await page.evaluate("report()"));
  await browser.close();
})();
