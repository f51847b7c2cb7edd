// An echo server on websocket-driver, with the drafts allowed. Prints its port, then each connection's protocol
// version. The text "close" makes it end the connection.
const net = require("node:net");
const websocket = require("websocket-driver");

const server = net.createServer((socket) => {
  const driver = websocket.server({ allowDrafts: true });
  driver.on("connect", () => {
    console.log(driver.version);
    driver.start();
  });
  driver.on("message", ({ data }) => (data === "close" ? socket.end() : driver.text(data)));
  socket.pipe(driver.io).pipe(socket);
});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
