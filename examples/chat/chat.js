// What users type reaches the page only through `textContent` and `value`, so it stays text.
const KEPT_LINES = 500;
const STATES = {
  connected: "Connected",
  isolated: "Connected to this node only",
  offline: "Reconnecting…",
};

const byId = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);
const chosen = (key) => [...(query.get(key) ?? "")].slice(0, 32).join("").trim();
const room = chosen("room") || "lobby";
const name = chosen("name") || `guest-${Math.floor(Math.random() * 9000) + 1000}`;

let socket;
let state;
let failures = 0;

function connect() {
  const url = new URL(`socket?${new URLSearchParams({ room, name })}`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  socket = new WebSocket(url);
  socket.onmessage = ({ data }) => {
    const event = JSON.parse(data);
    failures = 0;
    if (event.type === "status") setState(event.isolated ? "isolated" : "connected");
    else showLine(event);
  };
  socket.onclose = () => {
    setState("offline");
    setTimeout(connect, Math.min(500 * 2 ** failures++, 10_000) * (0.5 + Math.random()));
  };
}

function setState(next) {
  if (next === state) return;
  if (next === "isolated") show(element("notice", "Other nodes are out of reach. Only people on this one can hear you."));
  if (next === "connected" && state) show(element("notice", "Connected again. You may have missed messages."));
  state = byId("status").dataset.state = next;
  byId("status").textContent = STATES[next];
  byId("send").disabled = next === "offline";
}

function showLine(event) {
  const line = element(event.name === name ? "line own" : "line");
  line.append(element("name", event.name), element("text", event.text));
  show(line);
}

function show(entry) {
  const log = byId("log");
  const following = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
  log.append(entry);
  if (log.childElementCount > KEPT_LINES) log.firstElementChild.remove();
  if (following) log.scrollTop = log.scrollHeight;
}

function element(className, textContent = "") {
  return Object.assign(document.createElement("div"), { className, textContent });
}

byId("say").onsubmit = (event) => {
  event.preventDefault();
  const input = byId("text");
  if (!input.value.trim() || socket.readyState !== WebSocket.OPEN) return;
  socket.send(input.value);
  input.value = "";
};

document.title = `#${room} · Halyard chat`;
byId("title").textContent = `#${room}`;
byId("room").value = room;
byId("name").value = name;
connect();
