//! Pages in headless Chromium on two nodes that share a Redis. `CHAT_SCREENSHOT=FILE.png` saves one of the pages.

use std::net::SocketAddr;

use serde_json::{Value, json};

use crate::programs::{self, Process, example, free_address};

const MARKUP: &str = r#"<img src=x onerror="document.title='owned'"> & <b>bold</b>"#;

struct Browser(Process);

impl Browser {
    async fn run(&mut self, command: Value) -> Value {
        self.0.write_line(&command.to_string()).await;
        serde_json::from_str(&self.0.read_line().await).unwrap()
    }

    async fn await_state(&mut self, state: &str) {
        for page in ["first", "second", "elsewhere"] {
            self.run(json!(["awaitState", page, state])).await;
        }
    }

    /// Says `text` on `page`, and checks that `listeners` each show all of their lines so far and then this one.
    async fn say(&mut self, page: &str, name: &str, text: &str, listeners: &mut [&mut (&str, Vec<Value>)]) {
        self.run(json!(["say", page, text])).await;
        for (listener, lines) in listeners.iter_mut().map(|listener| &mut **listener) {
            lines.push(json!([name, text]));
            assert_eq!(self.run(json!(["lines", listener, lines.len()])).await, json!(lines), "on page {listener}");
        }
    }
}

async fn start_redis(address: SocketAddr) -> Option<Process> {
    let mut redis = programs::program("redis-server", "redis-server")?;
    redis.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", "", "--loglevel", "warning"]);
    Some(Process::listening(&mut redis, address).await)
}

async fn start_node(address: SocketAddr, redis: SocketAddr) -> Process {
    Process::listening(example("chat").args([&address.to_string(), "--redis", &format!("redis://{redis}")]), address)
        .await
}

#[tokio::test]
async fn two_nodes_share_rooms_and_recover_when_redis_restarts() {
    let Some(mut node) = programs::node_with_chromium() else { return };
    let redis_address = free_address();
    let Some(redis) = start_redis(redis_address).await else { return };
    let first_address = free_address();
    let _first_node = start_node(first_address, redis_address).await;
    let second_address = free_address();
    let second_node = start_node(second_address, redis_address).await;

    let mut browser = Browser(Process::spawn(node.arg(programs::peers().join("chat_browser.js"))));
    browser.run(json!(["open", "first", format!("http://{first_address}/?name=port&room=deck")])).await;
    browser.run(json!(["open", "elsewhere", format!("http://{second_address}/?name=cook&room=galley")])).await;
    browser.run(json!(["open", "second", format!("http://{second_address}/")])).await;
    let starboard = "<i>starboard</i>";
    browser.run(json!(["join", "second", starboard, "deck"])).await;
    browser.await_state("connected").await;
    let extensions = browser.run(json!(["evaluate", "first", "negotiated"])).await;
    assert!(extensions.as_str().unwrap().starts_with("permessage-deflate"), "{extensions}");

    let (first, second, elsewhere) = (&mut ("first", vec![]), &mut ("second", vec![]), &mut ("elsewhere", vec![]));
    browser.say("first", "port", "Ahoy from the first node", &mut [first, second]).await;
    browser.say("second", starboard, MARKUP, &mut [first, second]).await;
    let markup = "document.querySelectorAll('#log :not(div)').length";
    assert_eq!(browser.run(json!(["evaluate", "first", markup])).await, 0);

    redis.kill().await;
    browser.await_state("isolated").await;
    browser.say("first", "port", "This stays on my node", &mut [first]).await;
    let _redis = start_redis(redis_address).await;
    browser.await_state("connected").await;
    browser.say("second", starboard, "Back again: größer, кадр", &mut [first, second]).await;
    if let Ok(path) = std::env::var("CHAT_SCREENSHOT") {
        browser.run(json!(["screenshot", "first", path])).await;
    }

    second_node.kill().await;
    browser.run(json!(["awaitState", "second", "offline"])).await;
    let _second_node = start_node(second_address, redis_address).await;
    browser.await_state("connected").await;
    browser.say("first", "port", "And after your node restarted", &mut [first, second]).await;

    browser.say("elsewhere", "cook", "The only line in this room", &mut [elsewhere]).await;
    assert!(browser.0.finish().await.status.success());
}
