// npm's graphql-ws against the server at the URL in the first argument. Prints what it sees.
const { createClient } = require("graphql-ws");
const WebSocket = require("ws");

const url = process.argv[2];

// Runs a client until its connection closes. `rewrite` turns each message that it sends into any number of others.
function run(rewrite, use) {
  class Rewriting extends WebSocket {
    send(text) {
      rewrite(text).forEach((message) => super.send(message));
    }
  }
  return new Promise((resolve) => {
    const closed = (event) => resolve(console.log(`closed ${event.code} ${event.wasClean ? "clean" : "unclean"}`));
    use(createClient({ url, webSocketImpl: Rewriting, retryAttempts: 0, on: { closed } })).catch(() => {});
  });
}

async function count(client) {
  const counts = [];
  for await (const { data } of client.iterate({ query: "subscription { count(to: 500) }" })) counts.push(data.count);
  console.log(`counted ${counts.length} ${counts.every((count, index) => count === index + 1) ? "in order" : "wrongly"}`);
}

async function main() {
  const early = JSON.stringify({ type: "subscribe", id: "early", payload: { query: "{ answer }" } });
  await run((text) => [text], count);
  await run(() => [early], count);
  await run((text) => [text, text], (client) => client.iterate({ query: "{ answer }" }).next());
}

main();
