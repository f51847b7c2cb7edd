//! A scripted peer that uses none of the crate's framing, so that tests read as transcripts.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use halyard_ws::client::ClientBuilder;
use halyard_ws::http::HeaderMap;
use halyard_ws::server::ServerBuilder;
use halyard_ws::{Client, Error, Message, Server, WebSocket};
use rand::prelude::*;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};

use crate::clock;

pub type Ws = WebSocket<DuplexStream>;

pub const MORE: u8 = 0x00;
pub const LAST: u8 = 0x80;
pub const TEXT_START: u8 = 0x01;
pub const BINARY_START: u8 = 0x02;
pub const TEXT: u8 = 0x81;
pub const BINARY: u8 = 0x82;
pub const CLOSE: u8 = 0x88;
pub const PING: u8 = 0x89;
pub const PONG: u8 = 0x8A;
#[cfg(feature = "deflate")]
pub const RSV1: u8 = 0x40;

/// More than any test writes at once, unless it is about full buffers.
pub const ROOMY: usize = 16 << 20;

pub struct Peer {
    pub io: DuplexStream,
    masks: bool,
}

pub fn server() -> (Ws, Peer) {
    server_with(Server::builder(), ROOMY, "")
}

pub fn server_with(builder: ServerBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    let (near, far) = duplex(capacity);
    (builder.build().unwrap().adopt(near, &agreed(extensions), []).unwrap(), Peer::client(far))
}

pub fn client() -> (Ws, Peer) {
    client_with(Client::builder(), ROOMY, "")
}

pub fn client_with(builder: ClientBuilder, capacity: usize, extensions: &str) -> (Ws, Peer) {
    let (near, far) = duplex(capacity);
    (builder.build().unwrap().adopt(near, &agreed(extensions), []).unwrap(), Peer::server(far))
}

/// A client and a server of this crate.
pub fn pair(capacity: usize) -> (Ws, Ws) {
    let (client, peer) = client_with(Client::builder(), capacity, "");
    (client, Server::builder().build().unwrap().adopt(peer.io, &agreed(""), []).unwrap())
}

pub fn agreed(extensions: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if !extensions.is_empty() {
        headers.insert("sec-websocket-extensions", extensions.parse().unwrap());
    }
    headers
}

impl Peer {
    pub fn client(io: DuplexStream) -> Self {
        Self { io, masks: true }
    }

    pub fn server(io: DuplexStream) -> Self {
        Self { io, masks: false }
    }

    pub fn header(&self, first: u8, len: u64) -> Vec<u8> {
        let mut bytes = match len {
            0..=125 => vec![first, len as u8],
            126..=0xFFFF => [&[first, 126][..], &(len as u16).to_be_bytes()].concat(),
            _ => [&[first, 127][..], &len.to_be_bytes()].concat(),
        };
        if self.masks {
            bytes[1] |= 0x80;
            bytes.extend(KEY);
        }
        bytes
    }

    pub fn frame(&self, first: u8, payload: impl AsRef<[u8]>) -> Vec<u8> {
        let mut payload = payload.as_ref().to_vec();
        if self.masks {
            xor(&mut payload, KEY);
        }
        [self.header(first, payload.len() as u64), payload].concat()
    }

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
        let (first, second) = (self.io.read_u8().await.unwrap(), self.io.read_u8().await.unwrap());
        assert_eq!(second & 0x80 != 0, !self.masks, "only clients mask");
        let len = match second & 0x7F {
            126 => self.io.read_u16().await.unwrap().into(),
            127 => self.io.read_u64().await.unwrap(),
            len => len.into(),
        };
        let key = if self.masks { 0 } else { self.io.read_u32().await.unwrap() };
        let mut payload = vec![0; len as usize];
        self.io.read_exact(&mut payload).await.unwrap();
        if key != 0 {
            xor(&mut payload, key.to_be_bytes());
        }
        (first, payload)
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

const KEY: [u8; 4] = [0x37, 0xFA, 0x21, 0x3D];

fn xor(bytes: &mut [u8], key: [u8; 4]) {
    bytes.iter_mut().zip(key.iter().cycle()).for_each(|(byte, key)| *byte ^= key);
}

pub async fn poll_once<F: Future>(mut future: Pin<&mut F>) -> Poll<F::Output> {
    tokio::task::yield_now().await;
    poll_fn(|cx| Poll::Ready(future.as_mut().poll(cx))).await
}

/// Runs `future` until nothing more can happen without time passing, then drops it.
pub async fn stays_pending(future: impl Future) {
    assert!(tokio::time::timeout(clock::settling_time(), future).await.is_err(), "it finished");
}

pub async fn message(ws: &mut WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Message {
    ws.recv().await.expect("the stream ended").unwrap()
}

/// The one error that ends the stream.
pub async fn failure(ws: &mut WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Error {
    let error = ws.recv().await.expect("the stream ended cleanly").unwrap_err();
    assert!(ws.recv().await.is_none());
    error
}

pub async fn echo(mut ws: WebSocket<impl AsyncRead + AsyncWrite + Unpin>) -> Result<(), Error> {
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut block = vec![0; len.min(70_001)];
    StdRng::seed_from_u64(len as u64).fill_bytes(&mut block);
    let mut bytes = block.repeat(len.div_ceil(70_001));
    bytes.truncate(len);
    bytes
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
