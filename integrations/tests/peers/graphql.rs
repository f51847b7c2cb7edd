use async_graphql::{EmptyMutation, Object, Schema, Subscription};
use futures_util::{Stream, stream};
use halyard_ws::Server;
use halyard_ws::server::Incoming;
use halyard_ws_integrations::graphql::serve;

use crate::programs::{Process, node, peers};

struct Query;

#[Object]
impl Query {
    async fn answer(&self) -> u8 {
        42
    }
}

struct Counter;

#[Subscription]
impl Counter {
    async fn count(&self, to: u32) -> impl Stream<Item = u32> + use<> {
        stream::iter(1..=to)
    }
}

#[tokio::test]
async fn npm_graphql_ws_gets_a_subscription_and_each_close_code() {
    let Some(mut node) = node() else { return };
    let server = Server::builder().subprotocols(["graphql-transport-ws"]).build().unwrap();
    let listener = server.bind("127.0.0.1:0").await.unwrap();
    let (url, schema) = (format!("ws://{}", listener.local_addr()), Schema::new(Query, EmptyMutation, Counter));
    tokio::spawn(listener.serve(move |incoming: Incoming| {
        let schema = schema.clone();
        async move { serve(incoming.accept().await?, schema, "open sesame".into()).await }
    }));
    let mut client = Process::spawn(node.arg(peers().join("graphql_client.js")).arg(url));
    assert_eq!(client.read_line().await, "counted 500 in order");
    assert_eq!(client.read_line().await, "closed 1000 clean");
    assert_eq!(client.read_line().await, "closed 4401 clean");
    assert_eq!(client.read_line().await, "closed 4400 clean");
    assert_eq!(client.read_line().await, "closed 4429 clean");
    assert!(client.finish().await.status.success());
}
