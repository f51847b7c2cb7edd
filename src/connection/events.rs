//! A connection as a stream and a sink of everything that it carries, Close included.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use futures_sink::Sink;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{WebSocket, methods};
use crate::close::CloseCode;
use crate::error::{Error, Misuse};
use crate::frame::OpCode;
use crate::message::Event;
use crate::protocol::{Mode, Outgoing, Received, Want};

/// A connection as a [`Stream`] and a [`Sink`] of [`Event`]s, from [`into_events`](crate::WebSocket::into_events).
///
/// Code that knows only these two traits can then see and send close codes. The stream's last item is the peer's
/// [`Event::Close`], or an error if the connection failed.
///
/// ```
/// use futures_util::StreamExt;
/// use halyard_ws::{Error, WebSocket};
///
/// /// Passes on each message, and then the Close with its code and reason.
/// async fn pass_on(from: WebSocket, to: WebSocket) -> Result<(), Error> {
///     from.into_events().forward(to.into_events()).await
/// }
/// ```
///
/// This handler closes with a code of its own:
///
/// ```
/// use futures_util::{SinkExt, StreamExt};
/// use halyard_ws::{CloseFrame, Error, Event, WebSocket};
///
/// async fn turn_away(ws: WebSocket) -> Result<(), Error> {
///     let mut events = ws.into_events();
///     while let Some(event) = events.next().await {
///         match event? {
///             Event::Message(_) => events.send(Event::Close(CloseFrame::new(4401, "log in first")?)).await?,
///             Event::Close(frame) => println!("closed with {}", frame.code()),
///             _ => {}
///         }
///     }
///     Ok(())
/// }
/// ```
///
/// Sending a Close when the connection is closing already does nothing. Closing the sink sends Close 1000 if you have
/// sent none.
#[must_use = "streams and sinks do nothing unless polled"]
pub struct Events<S = TcpStream> {
    ws: Box<WebSocket<S>>,
    end: End,
}

enum End {
    NotReached,
    /// The peer's Close has been handed over. The connection may have failed after it.
    Reported(Option<Error>),
}

impl<S> Events<S> {
    /// Leaves the control frames to the two ends of a relay. The connection then sends no keepalive pings, and answers
    /// neither pings nor the peer's Close: you send it the pongs and the Close that the far end answers with.
    ///
    /// Without keepalive, a peer that vanishes is noticed only by the far end's own pings.
    pub fn transparent(mut self) -> Self {
        self.ws.engine.protocol.set_mode(Mode::Relay);
        self
    }

    methods::peer_getters!(ws);

    pub(super) fn new(ws: WebSocket<S>) -> Self {
        Self { ws: Box::new(ws), end: End::NotReached }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for Events<S> {
    type Item = Result<Event, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let End::Reported(error) = &mut this.end {
            return Poll::Ready(error.take().map(Err));
        }
        let error = match ready!(this.ws.engine.poll_item(cx.waker(), Want::Events, Received::into_event)) {
            Some(Ok(event)) => return Poll::Ready(Some(Ok(event))),
            end => end.and_then(Result::err),
        };
        let Some(frame) = this.ws.engine.close_frame().filter(|frame| frame.code() != CloseCode::ABNORMAL) else {
            return Poll::Ready(error.map(Err));
        };
        this.end = End::Reported(error);
        Poll::Ready(Some(Ok(Event::Close(frame.clone()))))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> FusedStream for Events<S> {
    fn is_terminated(&self) -> bool {
        self.ws.engine.has_reported_end && !matches!(self.end, End::Reported(Some(_)))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Sink<Event> for Events<S> {
    type Error = Error;

    fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        match ready!(self.ws.engine.poll_ready(cx.waker())) {
            // A Close is still welcome, and `start_send` refuses anything else.
            Err(Error::Closed) => Poll::Ready(Ok(())),
            ready => Poll::Ready(ready),
        }
    }

    fn start_send(mut self: Pin<&mut Self>, event: Event) -> Result<(), Error> {
        let engine = &mut self.ws.engine;
        match event {
            Event::Message(message) => engine.start_send(message)?,
            Event::Ping(payload) => engine.start_send_item(Outgoing::Control(OpCode::Ping, payload))?,
            Event::Pong { payload, .. } => engine.start_send_item(Outgoing::Control(OpCode::Pong, payload))?,
            Event::Close(frame) if frame.code() == CloseCode::ABNORMAL => Err(Misuse::CloseCode(frame.code()))?,
            Event::Close(frame) => engine.start_close(&frame),
        }
        Ok(())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.ws.engine.poll_flush(cx.waker())
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.ws.engine.poll_close_sink(cx.waker(), true)
    }
}

methods::debug!(Events, ws.engine);
