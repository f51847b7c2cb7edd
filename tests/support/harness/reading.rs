//! The smallest programs that read a connection.

use halyard_ws::{Error, Message, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite};

pub async fn message(ws: &mut WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Message {
    ws.recv().await.expect("the stream ended").unwrap()
}

/// The one error that ends the stream.
pub async fn failure(ws: &mut WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Error {
    let error = ws.recv().await.expect("the stream ended cleanly").unwrap_err();
    assert!(ws.recv().await.is_none());
    error
}

pub async fn receive(ws: &mut WebSocket<impl AsyncRead + AsyncWrite + Unpin>, count: usize) {
    for _ in 0..count {
        ws.recv().await.unwrap().unwrap();
    }
}

pub async fn echo(mut ws: WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}
