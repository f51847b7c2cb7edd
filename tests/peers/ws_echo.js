// An echo peer on npm's ws: `ws_echo.js COMPRESSION [URL]`. It behaves as tests/interop/peer.rs describes.
const { WebSocket, WebSocketServer } = require("ws");

const [compression, url] = [JSON.parse(process.argv[2]), process.argv[3]];
const options = {
  perMessageDeflate: compression !== null && {
    threshold: 0,
    serverMaxWindowBits: compression.server_bits ?? undefined,
    clientMaxWindowBits: compression.client_bits ?? undefined,
    serverNoContextTakeover: compression.no_takeover || undefined,
    clientNoContextTakeover: compression.no_takeover || undefined,
  },
};

function echo(socket) {
  socket.on("pong", (payload) => socket.send(`pong ${payload}`));
  socket.on("close", (code, reason) => console.log(`closed ${code} ${reason}`));
  socket.on("message", (data, binary) => {
    if (binary) {
      const half = data.length >> 1;
      socket.send(data.subarray(0, half), { binary, fin: false });
      socket.send(data.subarray(half), { binary, fin: true });
    } else if (`${data}` === "ping") socket.ping("hello");
    else if (`${data}` === "close") socket.close(4001, "asked to");
    else socket.send(data, { binary });
  });
}

if (url) {
  echo(new WebSocket(url, options));
} else {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, ...options });
  server.on("connection", echo).on("listening", () => console.log(server.address().port));
}
