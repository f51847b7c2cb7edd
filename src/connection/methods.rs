//! The public methods that a whole connection shares with its halves, so that each is documented once.
//!
//! They only forward to the type's [`Handle`](super::handle::Handle), in its field `engine`. They use the
//! imports of the file that they are expanded in.

macro_rules! reading {
    () => {
        /// The next message. A clean close gives `None`; anything else gives one `Err`, then `None`.
        ///
        /// While it waits, this also writes what is queued, answers pings and keeps the connection alive.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: a message that has partly arrived is kept for the next call.
        pub fn recv(&mut self) -> impl Future<Output = Option<Result<Message, Error>>> {
            self.engine.operation(
                #[inline(always)]
                |engine, waker| engine.poll_message(waker),
            )
        }

        /// Like [`recv`](Self::recv), but also shows pings and pongs.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe.
        pub async fn recv_event(&mut self) -> Option<Result<$crate::Event, Error>> {
            self.engine.operation(|engine, waker| engine.poll_item(waker, Want::Events, Received::into_event)).await
        }

        /// Like [`recv`](Self::recv), but hands over each message in parts while it arrives, even within one frame.
        ///
        /// Parts stay under a few hundred KiB and nothing piles up, so `max_message_size` does not apply: count the
        /// bytes if you need a limit. `recv` in the middle of a message gives the rest of it. If the peer closes
        /// there, the call gives [`Error::TruncatedMessage`](crate::Error::TruncatedMessage).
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
        pub async fn recv_chunk(&mut self) -> Option<Result<$crate::Chunk, Error>> {
            self.engine.operation(|engine, waker| engine.poll_item(waker, Want::Chunks, Received::into_chunk)).await
        }

        /// Discards incoming messages until the connection ends, and says whether it ended cleanly. This keeps a
        /// connection alive for an application that only writes.
        ///
        /// # Cancel safety
        ///
        /// Cancelling drops `self`.
        pub async fn drain(mut self) -> Result<(), Error> {
            self.engine.operation(|engine, waker| engine.poll_drain(waker)).await
        }

        pub(crate) fn mailbox(&self) -> std::sync::Arc<$crate::mailbox::Mailbox> {
            self.engine.inspect(|engine| engine.mailbox.clone())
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
        pub fn send(&mut self, message: impl Into<Message>) -> impl Future<Output = Result<(), Error>> {
            let mut message = Some(message.into().copied_by_words());
            self.engine.operation(move |engine, waker| engine.poll_send(waker, &mut message))
        }

        /// Queues a message. It leaves on [`flush`](Self::flush), when the queue fills, or before a read waits, so
        /// the replies to one burst share one write.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: if cancelled, the message was not queued.
        pub fn feed(&mut self, message: impl Into<Message>) -> impl Future<Output = Result<(), Error>> {
            let mut message = Some(message.into().copied_by_words());
            self.engine.operation(
                #[inline(always)]
                move |engine, waker| engine.poll_feed(waker, &mut message),
            )
        }

        /// Waits until the transport has taken everything that is queued.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe.
        pub async fn flush(&mut self) -> Result<(), Error> {
            self.engine.operation(|engine, waker| engine.poll_flush(waker)).await
        }

        /// Like [`send`](Self::send), but never compressed and kept out of the compressor's history. Use it for a
        /// secret on a connection that also carries text an attacker can choose.
        ///
        /// # Cancel safety
        ///
        /// As for `send`.
        pub async fn send_uncompressed(&mut self, message: impl Into<Message>) -> Result<(), Error> {
            self.engine.queue(Outgoing::Uncompressed(message.into()), true).await
        }

        /// Like [`send`](Self::send), for a message that many connections share.
        ///
        /// # Cancel safety
        ///
        /// As for `send`.
        pub async fn send_prepared(&mut self, message: &$crate::Prepared) -> Result<(), Error> {
            self.engine.queue(Outgoing::Prepared(message.clone()), true).await
        }

        /// Like [`feed`](Self::feed), for a message that many connections share.
        ///
        /// # Cancel safety
        ///
        /// As for `feed`.
        pub async fn feed_prepared(&mut self, message: &$crate::Prepared) -> Result<(), Error> {
            self.engine.queue(Outgoing::Prepared(message.clone()), false).await
        }

        /// Begins a text message of unknown length.
        pub fn stream_text(&mut self) -> $crate::MessageWriter<'_, S> {
            $crate::MessageWriter::new((&mut self.engine).into(), OpCode::Text)
        }

        /// Begins a binary message of unknown length.
        pub fn stream_binary(&mut self) -> $crate::MessageWriter<'_, S> {
            $crate::MessageWriter::new((&mut self.engine).into(), OpCode::Binary)
        }

        /// Sends a ping of up to 125 bytes. Once the pong has been read, [`round_trip_time`](Self::round_trip_time)
        /// has the time that it took; [`Event::Pong`](crate::Event::Pong) has it for each ping.
        ///
        /// # Cancel safety
        ///
        /// As for [`send`](Self::send).
        pub async fn ping(&mut self, payload: impl Into<$crate::Bytes>) -> Result<(), Error> {
            self.engine.queue(Outgoing::Control(OpCode::Ping, payload.into()), true).await
        }

        /// Sends a pong of up to 125 bytes as a one-way heartbeat. Pings are answered without this.
        ///
        /// # Cancel safety
        ///
        /// As for [`send`](Self::send).
        pub async fn pong(&mut self, payload: impl Into<$crate::Bytes>) -> Result<(), Error> {
            self.engine.queue(Outgoing::Control(OpCode::Pong, payload.into()), true).await
        }

        /// Closes with code 1000. See [`close_with`](Self::close_with).
        ///
        /// # Cancel safety
        ///
        /// As for `close_with`.
        pub async fn close(&mut self) -> Result<(), Error> {
            self.close_with(CloseCode::NORMAL, "").await
        }

        /// Runs the closing handshake: sends what is queued and a Close frame, and waits for the peer's. It gives up
        /// when the peer has taken none of our data for `close_timeout`. Messages that arrive meanwhile are discarded;
        /// use [`start_close`](Self::start_close) to read them. Gives `Ok` if everything was written and the connection
        /// ended cleanly, however often it is called.
        ///
        /// A [`Writer`](crate::Writer) whose [`Reader`](crate::Reader) still exists returns once the Close is
        /// written. The reader then gets the remaining messages and completes the handshake.
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: reading, or closing again, resumes the handshake under the same deadline.
        pub async fn close_with(&mut self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
            self.engine.close(code.into(), reason, true).await
        }

        /// Sends what is queued and a Close frame, without waiting for the peer's. Reading then gives the messages
        /// that were still on their way, and ends with the handshake. Your own slowness does not count against the
        /// peer: up to 16 MiB of its messages are handed over, however long you take.
        ///
        /// ```
        /// # async fn leave(mut ws: halyard_ws::WebSocket) -> Result<(), halyard_ws::Error> {
        /// ws.start_close(halyard_ws::CloseCode::NORMAL, "done").await?;
        /// while let Some(message) = ws.recv().await {
        ///     println!("still on its way: {:?}", message?);
        /// }
        /// println!("the peer closed with {:?}", ws.close_frame());
        /// # Ok(())
        /// # }
        /// ```
        ///
        /// # Cancel safety
        ///
        /// Cancel safe: reading, or closing again, resumes the handshake under the same deadline.
        pub async fn start_close(&mut self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
            self.engine.close(code.into(), reason, false).await
        }
    };
}

/// The getters that `Events` and `ByteStream` have too. They pass the name of the field that holds their `WebSocket`.
macro_rules! peer_getters {
    ($($ws:ident)?) => {
        /// The peer's close code and reason, once it has closed or the connection has ended without that.
        pub fn close_frame(&self) -> Option<&$crate::CloseFrame> {
            self$(.$ws)?.engine.close_frame()
        }

        /// The agreed subprotocol.
        pub fn subprotocol(&self) -> Option<&str> {
            self$(.$ws)?.negotiated.subprotocol()
        }

        /// The peer's address, if it is known. For a client that connected through a proxy, it is the proxy's.
        pub fn peer_addr(&self) -> Option<std::net::SocketAddr> {
            self$(.$ws)?.engine.inspect(|engine| engine.peer_addr())
        }
    };
}

macro_rules! getters {
    () => {
        methods::peer_getters!();

        /// For a client that opened the connection, the server's response. A server reads the request before it
        /// accepts, from [`Incoming`](crate::server::Incoming).
        pub fn response(&self) -> Option<&$crate::http::Response<()>> {
            self.negotiated.response()
        }

        /// This end's address, if the connection runs over a TCP socket that the library can see.
        pub fn local_addr(&self) -> Option<std::net::SocketAddr> {
            self.engine.inspect(|engine| engine.local_addr())
        }

        /// Whether permessage-deflate was agreed.
        pub fn is_compressed(&self) -> bool {
            self.engine.inspect(|engine| engine.protocol.framing.is_compressed())
        }

        /// The protocol in use.
        pub fn wire_protocol(&self) -> $crate::WireProtocol {
            self.engine.inspect(|engine| engine.protocol.framing.wire)
        }

        /// The time from the last answered ping, keepalive's included, until its pong was read.
        pub fn round_trip_time(&self) -> Option<std::time::Duration> {
            self.engine.inspect(|engine| engine.protocol.round_trip())
        }
    };
}

macro_rules! stream {
    ($form:ident) => {
        impl<S: AsyncRead + AsyncWrite + Unpin> futures_core::Stream for $form<S> {
            type Item = Result<Message, Error>;

            #[inline]
            fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                self.engine.with(|engine| engine.poll_message(cx.waker()))
            }
        }

        impl<S: AsyncRead + AsyncWrite + Unpin> futures_core::FusedStream for $form<S> {
            fn is_terminated(&self) -> bool {
                self.engine.inspect(|engine| engine.has_reported_end)
            }
        }
    };
}

/// `$may_read` says whether closing stays for the peer's answer.
macro_rules! sink {
    ($form:ident, $may_read:expr) => {
        impl<S: AsyncRead + AsyncWrite + Unpin> futures_sink::Sink<Message> for $form<S> {
            type Error = Error;

            fn poll_ready(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.engine.with(|engine| engine.poll_ready(cx.waker()))
            }

            fn start_send(mut self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
                self.engine.with(|engine| engine.start_send(message))
            }

            fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.engine.with(|engine| engine.poll_flush(cx.waker()))
            }

            fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.engine.with(|engine| engine.poll_close_sink(cx.waker(), $may_read(&*engine)))
            }
        }
    };
}

macro_rules! debug {
    ($form:ident, $($engine:ident).+) => {
        impl<S> std::fmt::Debug for $form<S> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.$($engine).+.inspect(|engine| engine.describe(stringify!($form), f))
            }
        }
    };
}

pub(super) use {debug, getters, peer_getters, reading, sink, stream, writing};
