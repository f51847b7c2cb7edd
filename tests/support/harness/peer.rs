//! A scripted peer that uses none of the crate's framing, so that tests read as transcripts.

use std::pin::pin;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream};

use super::{CLOSE, Frame, clock, encode_frame, encode_header, poll_once};

pub struct Peer<Io = DuplexStream> {
    pub io: Io,
    masks: bool,
}

impl<Io> Peer<Io> {
    pub fn client(io: Io) -> Self {
        Self { io, masks: true }
    }

    pub fn server(io: Io) -> Self {
        Self { io, masks: false }
    }

    pub fn header(&self, first: u8, len: u64) -> Vec<u8> {
        encode_header(first, len, self.masks)
    }

    pub fn frame(&self, first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
        encode_frame(first, payload.as_ref(), self.masks)
    }

    /// The first byte and the payload of a frame that the connection wrote.
    pub(super) fn accept(&self, frame: Frame) -> (u8, Vec<u8>) {
        assert_eq!(frame.is_masked, !self.masks, "only clients mask");
        (frame.first, frame.payload)
    }
}

impl<Io: AsyncRead + AsyncWrite + Unpin> Peer<Io> {
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.io.write_all(bytes.as_ref()).await.unwrap();
    }

    pub async fn send(&mut self, first: u8, payload: impl AsRef<[u8]>) {
        self.write(self.frame(first, payload)).await;
    }

    pub async fn send_close(&mut self, code: u16, reason: &str) {
        self.send(CLOSE, [&code.to_be_bytes(), reason.as_bytes()].concat()).await;
    }

    /// The next frame's first byte and payload.
    pub async fn next(&mut self) -> (u8, Vec<u8>) {
        let frame = Frame::read(&mut self.io).await;
        self.accept(frame)
    }

    pub async fn expect(&mut self, first: u8, payload: impl AsRef<[u8]>) {
        assert_eq!(self.next().await, (first, payload.as_ref().to_vec()));
    }

    pub async fn expect_close(&mut self, code: u16) {
        let (first, payload) = self.next().await;
        assert_eq!((first, &payload[..2]), (CLOSE, &code.to_be_bytes()[..]));
    }

    pub async fn expect_end(&mut self) {
        assert_eq!(self.io.read(&mut [0; 16]).await.unwrap(), 0, "bytes came instead of the end");
    }

    pub async fn expect_nothing(&mut self) {
        if clock::is_paced() {
            tokio::time::sleep(clock::settling_time()).await;
        }
        assert!(poll_once(pin!(self.io.read_u8())).await.is_pending(), "something was written");
    }
}
