//! async-graphql's subscriptions, which close with codes of their own.

use std::future::ready;

use async_graphql::Executor;
use async_graphql::http::{WebSocket as Session, WebSocketProtocols, WsMessage};
use futures_util::StreamExt;
use halyard_ws::{CloseFrame, Error, Event, WebSocket};

/// Speaks `graphql-transport-ws` until either side closes.
pub async fn serve(ws: WebSocket, schema: impl Executor) -> Result<(), Error> {
    let (sink, events) = ws.into_events().split();
    let requests = events.filter_map(|event| match event {
        Ok(Event::Message(message)) => ready(Some(message.into_bytes())),
        _ => ready(None),
    });
    let replies = Session::new(schema, requests, WebSocketProtocols::GraphQLWS).map(|reply| match reply {
        WsMessage::Text(text) => Ok(Event::Message(text.into())),
        // A reason can quote the request, and a Close has room for only 123 bytes.
        WsMessage::Close(code, reason) => {
            CloseFrame::new(code, &reason).or_else(|_| CloseFrame::new(code, "")).map(Event::Close)
        }
    });
    replies.forward(sink).await
}
