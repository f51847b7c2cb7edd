//! The methods that `WebSocket`, its halves and its spawned handles share. Each only forwards to the `Rc<Socket>` in
//! the type's field `socket`.

macro_rules! reading {
    ($form:ident) => {
        impl $form {
            /// The next message. A clean close gives `None`; anything else gives one `Err`, then `None`.
            ///
            /// # Cancel safety
            ///
            /// Cancel safe.
            pub async fn recv(&mut self) -> Option<Result<Message, Error>> {
                std::future::poll_fn(|cx| self.socket.poll_message(cx)).await
            }
        }

        impl futures_core::Stream for $form {
            type Item = Result<Message, Error>;

            fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
                self.socket.poll_message(cx)
            }
        }

        impl futures_core::FusedStream for $form {
            fn is_terminated(&self) -> bool {
                self.socket.is_read_to_end()
            }
        }
    };
}

macro_rules! writing {
    ($form:ident) => {
        impl $form {
            /// Queues a message and flushes.
            ///
            /// # Cancel safety
            ///
            /// The message goes whole or not at all.
            pub async fn send(&mut self, message: impl Into<Message>) -> Result<(), Error> {
                self.socket.feed(message.into()).await?;
                self.socket.flush().await
            }

            /// Gives a message to the browser, and waits only while that holds `write_queue_size` bytes.
            ///
            /// # Cancel safety
            ///
            /// Cancel safe: if cancelled, the message was not queued.
            pub async fn feed(&mut self, message: impl Into<Message>) -> Result<(), Error> {
                self.socket.feed(message.into()).await
            }

            /// Waits until the browser has passed on everything that is queued.
            ///
            /// # Cancel safety
            ///
            /// Cancel safe.
            pub async fn flush(&mut self) -> Result<(), Error> {
                self.socket.flush().await
            }

            /// Closes with code 1000. See [`close_with`](Self::close_with).
            pub async fn close(&mut self) -> Result<(), Error> {
                self.close_with(CloseCode::NORMAL, "").await
            }

            /// Sends what is queued and a Close frame, and waits for the peer's. Gives `Ok` if everything was written
            /// and the connection ended cleanly. The browser discards messages that arrive meanwhile.
            ///
            /// # Errors
            ///
            /// [`Error::Misuse`] for a code other than 1000 and 3000 to 4999, or a reason of more than 123 bytes, which
            /// ends nothing. Otherwise the error that ended the connection.
            ///
            /// # Cancel safety
            ///
            /// Once this has been polled, the connection closes whether or not you wait.
            pub async fn close_with(&mut self, code: impl Into<CloseCode>, reason: &str) -> Result<(), Error> {
                self.socket.start_close(code.into(), reason)?;
                // Only a reading half would still want the messages that have arrived.
                if Rc::strong_count(&self.socket) == 1 {
                    self.socket.discard_input();
                }
                std::future::poll_fn(|cx| self.socket.poll_closed(cx)).await
            }
        }
    };
}

macro_rules! sink {
    ($form:ident) => {
        impl futures_sink::Sink<Message> for $form {
            type Error = Error;

            fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.socket.poll_room(cx)
            }

            fn start_send(self: Pin<&mut Self>, message: Message) -> Result<(), Error> {
                self.socket.start_send(&message)
            }

            fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.socket.poll_written(cx, self.socket.sent())
            }

            fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
                self.socket.start_close(CloseCode::NORMAL, "")?;
                self.socket.poll_closed(cx)
            }
        }
    };
}

macro_rules! close_frame {
    ($($form:ident),+) => {$(
        impl $form {
            /// The peer's close code and reason, once it has closed or the connection has ended without that.
            pub fn close_frame(&self) -> Option<&CloseFrame> {
                self.socket.close_frame()
            }
        }
    )+};
}

macro_rules! drain {
    ($($form:ident),+) => {$(
        impl $form {
            /// Discards incoming messages until the connection ends, and says whether it ended cleanly.
            ///
            /// # Cancel safety
            ///
            /// Cancelling drops `self`.
            pub async fn drain(self) -> Result<(), Error> {
                self.socket.discard_input();
                std::future::poll_fn(|cx| self.socket.poll_end(cx)).await.map(drop)
            }
        }
    )+};
}

macro_rules! getters {
    ($form:ident) => {
        impl $form {
            /// The agreed subprotocol.
            pub fn subprotocol(&self) -> Option<&str> {
                self.socket.subprotocol()
            }
        }

        impl std::fmt::Debug for $form {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($form)).finish_non_exhaustive()
            }
        }
    };
}

pub(super) use {close_frame, drain, getters, reading, sink, writing};
