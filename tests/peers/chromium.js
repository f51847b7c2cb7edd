// Starts the headless Chromium that the variable CHROMIUM names: `await require("chromium").launch()`.
const { chromium } = require("playwright-core");

exports.launch = (extraArguments = []) =>
  chromium.launch({
    executablePath: process.env.CHROMIUM,
    args: ["--disable-gpu", "--disable-quic", "--no-proxy-server", ...extraArguments],
  });
