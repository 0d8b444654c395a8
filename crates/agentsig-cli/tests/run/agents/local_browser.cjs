// Starts Chromium, and connects to it as to one that something else had started.
const { execSync } = require("node:child_process");
const { readFileSync } = require("node:fs");
const { chromium } = require("playwright-core");

(async () => {
  const started = await chromium.launchPersistentContext("profile", {
    executablePath: execSync("command -v chromium").toString().trim(),
    args: ["--remote-debugging-port=0", "--disable-gpu", "--disable-background-networking"],
  });
  const [port] = readFileSync("profile/DevToolsActivePort", "utf8").split("\n");
  const browser = await chromium.connectOverCDP(`http://127.0.0.1:${port}`, { timeout: 0 });
  console.log(await browser.contexts()[0].pages()[0].evaluate("6 * 7"));
  await started.close();
})();
