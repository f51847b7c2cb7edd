//! A node with one room on Redis, which `.ci/released node` builds from the library of the latest release.
//!
//! It takes the URL of Redis, and prints its own. It sends `joined` to each member, and publishes what members send.

use halyard_ws::broadcast::{Hub, Redis};
use halyard_ws::server::Incoming;
use halyard_ws::{Error, Server};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let url = std::env::args().nth(1).expect("usage: released_node REDIS_URL");
    // A busy machine must not look like an outage.
    let hub = Hub::builder().redis(Redis::new(url).timeout(std::time::Duration::from_secs(30))).build()?;
    let listener = Server::default().bind("127.0.0.1:0").await?;
    println!("ws://{}", listener.local_addr());
    listener.serve(move |incoming| serve_member(incoming, hub.clone())).await;
    Ok(())
}

async fn serve_member(incoming: Incoming, hub: Hub) -> Result<(), Error> {
    let mut ws = incoming.accept().await?;
    let subscription = ws.subscribe(&hub, "room");
    subscription.ready().await?;
    ws.send("joined").await?;
    while let Some(message) = ws.recv().await {
        hub.publish("room", message?);
    }
    Ok(())
}
