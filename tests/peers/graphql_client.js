// npm's graphql-ws against the server at the URL in the first argument. Prints what it sees.
const { createClient } = require("graphql-ws");
const WebSocket = require("ws");

const url = process.argv[2];

// Runs a client until its connection closes. `rewrite` turns each message that it sends into any number of others.
function run(token, rewrite, use) {
  class Rewriting extends WebSocket {
    send(text) {
      rewrite(text).forEach((message) => super.send(message));
    }
  }
  return new Promise((resolve) => {
    const closed = (event) => resolve(console.log(`closed ${event.code} ${event.wasClean ? "clean" : "unclean"}`));
    use(createClient({ url, connectionParams: { token }, webSocketImpl: Rewriting, retryAttempts: 0, on: { closed } })).catch(() => {});
  });
}

async function count(client) {
  const counts = [];
  for await (const { data } of client.iterate({ query: "subscription { count(to: 500) }" })) counts.push(data.count);
  console.log(`counted ${counts.length} ${counts.every((count, index) => count === index + 1) ? "in order" : "wrongly"}`);
}

async function main() {
  const ask = (client) => client.iterate({ query: "{ answer }" }).next();
  await run("open sesame", (text) => [text], count);
  await run("wrong", (text) => [text], ask);
  await run("open sesame", () => ["not JSON"], ask);
  await run("open sesame", (text) => [text, text], ask);
}

main();
