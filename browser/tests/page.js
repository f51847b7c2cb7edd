// Prints the example's first four lines as a page shows them: `node page.js SERVER_URL`.
const path = require("node:path");

(async () => {
  const browser = await require("chromium").launch(["--allow-file-access-from-files"]);
  try {
    const page = await browser.newPage();
    page.on("pageerror", (error) => console.error(error));
    await page.goto(`${require("node:url").pathToFileURL(path.join(__dirname, "../index.html"))}#${process.argv[2]}`);
    await page.waitForFunction(() => document.body.textContent.includes("tick"));
    console.log((await page.textContent("body")).trim().split("\n").slice(0, 4).join("\n"));
  } finally {
    await browser.close();
  }
})();
