//! The methods that a whole connection shares with its halves, written once.
//!
//! Each type provides `polling`, `changing` and `inspect`, which lend it the engine.

use std::pin::Pin;
use std::task::{Context, Poll};

macro_rules! reading {
    () => {
        /// The next message. A clean close gives `None`; anything else gives one `Err`, then `None`.
        ///
        /// While it waits, this also writes what is queued, answers pings and keeps the connection alive.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: a message that has partly arrived is kept for the next call.
        #[inline]
        pub fn recv(&mut self) -> impl Future<Output = Option<Result<$crate::Message, $crate::Error>>> {
            $crate::connection::methods::inlined!(self, |engine, wakers| engine.poll_message(wakers))
        }

        /// Like [`recv`](Self::recv), but also shows pings and pongs.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe.
        pub async fn recv_event(&mut self) -> Option<Result<$crate::Event, $crate::Error>> {
            std::future::poll_fn(|cx| self.polling(cx, |engine, wakers| engine.poll_event(wakers))).await
        }

        /// Like [`recv`](Self::recv), but hands over each message in parts while it arrives, even within one frame.
        ///
        /// Parts stay under a few hundred KiB and nothing piles up, so `max_message_size` does not apply: count the
        /// bytes if you need a limit. `recv` in the middle of a message gives the rest of it.
        ///
        /// ```
        /// # async fn upload(mut ws: halyard_ws::WebSocket) -> Result<(), halyard_ws::Error> {
        /// let mut size = 0;
        /// while let Some(chunk) = ws.recv_chunk().await.transpose()? {
        ///     size += chunk.data().as_bytes().len();
        ///     if chunk.is_last() {
        ///         ws.send(format!("got {} bytes", std::mem::take(&mut size))).await?;
        ///     }
        /// }
        /// # Ok(())
        /// # }
        /// ```
        ///
        /// # Cancel safety
        ///
        /// Cancel safe.
        pub async fn recv_chunk(&mut self) -> Option<Result<$crate::Chunk, $crate::Error>> {
            std::future::poll_fn(|cx| self.polling(cx, |engine, wakers| engine.poll_chunk(wakers))).await
        }

        /// Discards incoming messages until the connection ends, and says whether it ended cleanly. This keeps a
        /// connection alive for an application that only writes.
        ///
        /// # Cancel safety
        ///
        /// Cancelling drops `self`.
        pub async fn drain(mut self) -> Result<(), $crate::Error> {
            std::future::poll_fn(|cx| self.polling(cx, |engine, wakers| engine.poll_drain(wakers))).await
        }

        pub(crate) fn mailbox(&mut self) -> std::sync::Arc<$crate::connection::mailbox::Mailbox> {
            self.changing(|engine| engine.mailbox())
        }
    };
}

macro_rules! writing {
    () => {
        /// Queues a message and flushes.
        ///
        /// # Cancel safety
        ///
        /// The message goes whole or not at all. If it was queued, any later call that reads or writes completes it.
        #[inline]
        pub fn send(&mut self, message: impl Into<$crate::Message>) -> impl Future<Output = Result<(), $crate::Error>> {
            let mut message = Some(message.into());
            $crate::connection::methods::inlined!(self, |engine, wakers| {
                std::task::ready!(engine.poll_feed(wakers, &mut message))?;
                engine.poll_flush(wakers)
            })
        }

        /// Queues a message. It leaves on [`flush`](Self::flush), when the queue fills, or before a read waits, so
        /// the replies to one burst share one write.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: if cancelled, the message was not queued.
        #[inline]
        pub fn feed(&mut self, message: impl Into<$crate::Message>) -> impl Future<Output = Result<(), $crate::Error>> {
            let mut message = Some(message.into());
            $crate::connection::methods::inlined!(self, |engine, wakers| engine.poll_feed(wakers, &mut message))
        }

        /// Waits until the transport has taken everything that is queued.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe.
        pub async fn flush(&mut self) -> Result<(), $crate::Error> {
            std::future::poll_fn(|cx| self.polling(cx, |engine, wakers| engine.poll_flush(wakers))).await
        }

        /// Like [`send`](Self::send), but never compressed and kept out of the compressor's history. Use it for a
        /// secret on a connection that also carries text an attacker can choose.
        ///
        /// # Cancel safety
        ///
        /// As for `send`.
        pub async fn send_uncompressed(&mut self, message: impl Into<$crate::Message>) -> Result<(), $crate::Error> {
            self.queue(message.into(), $crate::protocol::Protocol::send_uncompressed).await?;
            self.flush().await
        }

        /// Like [`send`](Self::send), for a message that many connections share.
        ///
        /// # Cancel safety
        ///
        /// As for `send`.
        pub async fn send_prepared(&mut self, message: &$crate::Prepared) -> Result<(), $crate::Error> {
            self.feed_prepared(message).await?;
            self.flush().await
        }

        /// Like [`feed`](Self::feed), for a message that many connections share.
        ///
        /// # Cancel safety
        ///
        /// As for `feed`.
        pub async fn feed_prepared(&mut self, message: &$crate::Prepared) -> Result<(), $crate::Error> {
            self.queue(message, $crate::protocol::Protocol::send_prepared).await
        }

        /// Begins a text message of unknown length.
        pub fn stream_text(&mut self) -> $crate::MessageWriter<'_, S> {
            $crate::MessageWriter::new(self.owner(), $crate::frame::OpCode::Text)
        }

        /// Begins a binary message of unknown length.
        pub fn stream_binary(&mut self) -> $crate::MessageWriter<'_, S> {
            $crate::MessageWriter::new(self.owner(), $crate::frame::OpCode::Binary)
        }

        /// Sends a ping of up to 125 bytes. Once the pong has been read, [`round_trip_time`](Self::round_trip_time)
        /// has the time that it took; [`Event::Pong`](crate::Event::Pong) has it for each ping.
        ///
        /// # Cancel safety
        ///
        /// As for [`send`](Self::send).
        pub async fn ping(&mut self, payload: impl Into<$crate::Bytes>) -> Result<(), $crate::Error> {
            self.control($crate::frame::OpCode::Ping, payload.into()).await
        }

        /// Sends a pong of up to 125 bytes as a one-way heartbeat. Pings are answered without this.
        ///
        /// # Cancel safety
        ///
        /// As for [`send`](Self::send).
        pub async fn pong(&mut self, payload: impl Into<$crate::Bytes>) -> Result<(), $crate::Error> {
            self.control($crate::frame::OpCode::Pong, payload.into()).await
        }

        /// Closes with code 1000. See [`close_with`](Self::close_with).
        ///
        /// # Cancel safety
        ///
        /// As for `close_with`.
        pub async fn close(&mut self) -> Result<(), $crate::Error> {
            self.close_with($crate::CloseCode::NORMAL, "").await
        }

        /// Runs the closing handshake: sends what is queued and a Close frame, and waits for the peer's, all within
        /// `close_timeout`. Messages that arrive meanwhile are discarded; use [`start_close`](Self::start_close) to
        /// read them. Gives `Ok` if the connection ended cleanly, however often it is called.
        ///
        /// A [`Writer`](crate::Writer) whose [`Reader`](crate::Reader) still exists returns once the Close is
        /// written. The reader then gets the remaining messages and completes the handshake.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: reading, or closing again, resumes the handshake under the same deadline.
        pub async fn close_with(
            &mut self,
            code: impl Into<$crate::CloseCode>,
            reason: &str,
        ) -> Result<(), $crate::Error> {
            self.changing(|engine| engine.start_close(code.into(), reason))?;
            std::future::poll_fn(|cx| self.poll_closed(cx)).await
        }

        /// Sends what is queued and a Close frame, without waiting for the peer's. Reading then gives the messages
        /// that were still on their way, and ends with the handshake.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: reading, or closing again, resumes the handshake under the same deadline.
        pub async fn start_close(
            &mut self,
            code: impl Into<$crate::CloseCode>,
            reason: &str,
        ) -> Result<(), $crate::Error> {
            self.changing(|engine| engine.start_close(code.into(), reason))?;
            std::future::poll_fn(|cx| self.polling(cx, |engine, wakers| engine.poll_close_sent(wakers))).await
        }

        fn poll_closed(&mut self, cx: &mut std::task::Context<'_>) -> std::task::Poll<Result<(), $crate::Error>> {
            let has_other_reader = self.has_other_reader();
            self.polling(cx, |engine, wakers| {
                if has_other_reader { engine.poll_close_sent(wakers) } else { engine.poll_drain(wakers) }
            })
        }

        async fn control(&mut self, opcode: $crate::frame::OpCode, payload: $crate::Bytes) -> Result<(), $crate::Error> {
            self.queue(payload, |protocol, payload, clock| protocol.send_control(opcode, payload, clock)).await?;
            self.flush().await
        }

        /// Waits for room, then lets `put` queue `item`.
        pub(in crate::connection) async fn queue<T>(
            &mut self,
            item: T,
            put: impl Fn(&mut $crate::protocol::Protocol, T, &$crate::connection::timer::Timer) -> Result<(), $crate::Error>
            + Copy,
        ) -> Result<(), $crate::Error> {
            let mut item = Some(item);
            std::future::poll_fn(move |cx| self.polling(cx, |engine, wakers| engine.poll_queue(wakers, &mut item, put)))
                .await
        }
    };
}

macro_rules! facts {
    () => {
        /// The peer's close code and reason, once it has closed or the connection has ended without that.
        pub fn close_frame(&self) -> Option<&$crate::CloseFrame> {
            self.peer_close()
        }

        /// The agreed subprotocol.
        pub fn subprotocol(&self) -> Option<&str> {
            self.handshake()?.subprotocol.as_deref()
        }

        /// For a client that opened the connection, the server's response. A server reads the request before it
        /// accepts, from [`Incoming`](crate::server::Incoming).
        pub fn response(&self) -> Option<&$crate::http::Response<()>> {
            self.handshake()?.response.as_deref()
        }

        /// Whether permessage-deflate was agreed.
        pub fn is_compressed(&self) -> bool {
            self.inspect(|engine| engine.protocol.shared.is_compressed())
        }

        /// The protocol in use.
        pub fn wire_protocol(&self) -> $crate::WireProtocol {
            self.inspect(|engine| engine.protocol.shared.wire)
        }

        /// The time from the last answered ping, keepalive's included, until its pong was read.
        pub fn round_trip_time(&self) -> Option<std::time::Duration> {
            self.inspect(|engine| engine.protocol.round_trip())
        }
    };
}

macro_rules! impl_stream {
    ($type:ident) => {
        impl<S: AsyncRead + AsyncWrite + Unpin> futures_core::Stream for $type<S> {
            type Item = Result<$crate::Message, $crate::Error>;

            #[inline]
            fn poll_next(self: std::pin::Pin<&mut Self>, cx: &mut Context<'_>) -> std::task::Poll<Option<Self::Item>> {
                self.get_mut().polling(cx, |engine, wakers| engine.poll_message(wakers))
            }
        }
    };
}

macro_rules! impl_sink {
    ($type:ident) => {
        impl<S: AsyncRead + AsyncWrite + Unpin> futures_sink::Sink<$crate::Message> for $type<S> {
            type Error = $crate::Error;

            fn poll_ready(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
            ) -> std::task::Poll<Result<(), Self::Error>> {
                self.get_mut().polling(cx, |engine, wakers| engine.poll_ready(wakers))
            }

            fn start_send(self: std::pin::Pin<&mut Self>, message: $crate::Message) -> Result<(), Self::Error> {
                self.get_mut().changing(|engine| {
                    if engine.protocol.send_simple(&message) {
                        Ok(())
                    } else {
                        engine.protocol.send(message, &engine.timer)
                    }
                })
            }

            fn poll_flush(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
            ) -> std::task::Poll<Result<(), Self::Error>> {
                self.get_mut().polling(cx, |engine, wakers| engine.poll_flush(wakers))
            }

            fn poll_close(
                self: std::pin::Pin<&mut Self>,
                cx: &mut Context<'_>,
            ) -> std::task::Poll<Result<(), Self::Error>> {
                let this = self.get_mut();
                this.changing(|engine| engine.start_close($crate::CloseCode::NORMAL, ""))?;
                this.poll_closed(cx)
            }
        }
    };
}

macro_rules! impl_debug {
    ($type:ident) => {
        impl<S> std::fmt::Debug for $type<S> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let (role, phase) = self.inspect(|engine| (engine.protocol.shared.role, engine.protocol.phase()));
                f.debug_struct(stringify!($type)).field("role", &role).field("phase", &phase).finish_non_exhaustive()
            }
        }
    };
}

/// `poll_fn` over the engine, compiled into the caller. A message then goes from `recv` to `feed` in registers;
/// passing it through memory costs more than parsing it.
macro_rules! inlined {
    ($handle:ident, |$engine:ident, $wakers:ident| $poll:expr) => {
        $crate::connection::methods::Inlined(
            #[inline(always)]
            move |cx: &mut std::task::Context<'_>| {
                $handle.polling(
                    cx,
                    #[inline(always)]
                    |$engine, $wakers| $poll,
                )
            },
        )
    };
}

pub(super) struct Inlined<F>(pub(super) F);

impl<T, F: FnMut(&mut Context<'_>) -> Poll<T> + Unpin> Future for Inlined<F> {
    type Output = T;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        (self.get_mut().0)(cx)
    }
}

pub(super) use {facts, impl_debug, impl_sink, impl_stream, inlined, reading, writing};
