// Drives pages of the chat example in Chromium. Each line of stdin is a JSON array [command, page, ...arguments],
// and is answered with one line of JSON.
const readline = require("node:readline");

const commands = {
  open: async (page, url) => void (await page.goto(url)),
  join: async (page, name, room) => {
    await page.getByLabel("Name").fill(name);
    await page.getByLabel("Room").fill(room);
    await Promise.all([page.waitForEvent("load"), page.getByRole("button", { name: "Join" }).click()]);
  },
  say: async (page, text) => {
    await page.getByLabel("Message").fill(text);
    await page.getByRole("button", { name: "Send" }).click();
  },
  awaitState: (page, state) => page.locator(`#status[data-state="${state}"]`).waitFor(),
  // Every line on the page, once there are `count` of them.
  lines: async (page, count) => {
    await page.locator(".line").nth(count - 1).waitFor();
    return page.locator(".line").evaluateAll((lines) => lines.map((line) => [...line.children].map((part) => part.textContent)));
  },
  evaluate: (page, expression) => page.evaluate(expression),
  screenshot: async (page, path) => void (await page.screenshot({ path })),
};

(async () => {
  const browser = await require("chromium").launch();
  const pages = {};
  try {
    for await (const line of readline.createInterface({ input: process.stdin })) {
      const [command, name, ...rest] = JSON.parse(line);
      pages[name] ??= await newPage(browser);
      console.log(JSON.stringify((await commands[command](pages[name], ...rest)) ?? null));
    }
  } finally {
    await browser.close();
  }
})();

async function newPage(browser) {
  const page = await browser.newPage({ viewport: { width: 760, height: 560 } });
  page.setDefaultTimeout(60_000);
  // Shows the test what each of the page's sockets negotiated.
  await page.addInitScript(() => {
    window.WebSocket = class extends WebSocket {
      constructor(url) {
        super(url);
        this.addEventListener("open", () => (window.negotiated = this.extensions));
      }
    };
  });
  return page;
}
