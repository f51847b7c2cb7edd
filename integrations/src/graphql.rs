//! async-graphql's subscriptions, which close with codes of their own.

use std::future::ready;

use async_graphql::http::{WebSocket as Session, WebSocketProtocols, WsMessage};
use async_graphql::{Data, Executor};
use futures_util::StreamExt;
use halyard_ws::{CloseFrame, Error, Event, WebSocket};

/// Speaks `graphql-transport-ws` to a client that knows `token`, until either side closes.
pub async fn serve(ws: WebSocket, schema: impl Executor, token: String) -> Result<(), Error> {
    let (sink, events) = ws.into_events().split();
    let requests = events.filter_map(|event| match event {
        Ok(Event::Message(message)) => ready(Some(message.into_bytes())),
        _ => ready(None),
    });
    let session = Session::new(schema, requests, WebSocketProtocols::GraphQLWS).on_connection_init(move |login| {
        ready(if login["token"] == token { Ok(Data::default()) } else { Err("Unauthorized".into()) })
    });
    let replies = session.map(|reply| match reply {
        WsMessage::Text(text) => Ok(Event::Message(text.into())),
        // async-graphql gives 1002 for both of these, where the protocol has codes of its own.
        WsMessage::Close(1002, reason) if reason == "Unauthorized" => CloseFrame::new(4401, &reason).map(Event::Close),
        WsMessage::Close(1002, _) => CloseFrame::new(4400, "Bad request").map(Event::Close),
        WsMessage::Close(code, reason) => CloseFrame::new(code, &reason).map(Event::Close),
    });
    replies.forward(sink).await
}
