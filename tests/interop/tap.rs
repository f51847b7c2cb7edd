//! A relay that records one connection, to show what really crossed the wire.
#![cfg_attr(not(feature = "deflate"), allow(dead_code))]

use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use crate::frames::Frame;

pub(crate) struct Tap {
    address: SocketAddr,
    relay: JoinHandle<(Vec<u8>, Vec<u8>)>,
}

/// What one side sent.
pub(crate) struct Recording {
    pub(crate) head: String,
    pub(crate) messages: Vec<WireMessage>,
}

#[derive(Debug)]
pub(crate) struct WireMessage {
    pub(crate) compressed: bool,
    pub(crate) length: usize,
}

impl Tap {
    pub(crate) async fn before(server: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let address = listener.local_addr().unwrap();
        let relay = tokio::spawn(async move {
            let (mut client, _) = listener.accept().await.unwrap();
            let mut server = TcpStream::connect(server).await.unwrap();
            client.set_nodelay(true).and(server.set_nodelay(true)).unwrap();
            let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
            tokio::join!(record(from_client, to_server), record(from_server, to_client))
        });
        Self { address, relay }
    }

    pub(crate) fn url(&self) -> String {
        format!("ws://{}/", self.address)
    }

    /// What the client and the server sent, once both have ended.
    pub(crate) async fn finish(self) -> (Recording, Recording) {
        let (client, server) = self.relay.await.unwrap();
        (parse(&client), parse(&server))
    }
}

async fn record(mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Ok(length @ 1..) = from.read_buf(&mut bytes).await {
        if to.write_all(&bytes[bytes.len() - length..]).await.is_err() {
            break;
        }
    }
    let _ = to.shutdown().await;
    bytes
}

fn parse(bytes: &[u8]) -> Recording {
    let (head, mut frames) = bytes.split_at(bytes.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4);
    let mut messages = Vec::new();
    while let Some(Frame { first, payload, .. }) = Frame::take(&mut frames) {
        let length = payload.len();
        match first & 0x0F {
            1 | 2 => messages.push(WireMessage { compressed: first & 0x40 != 0, length }),
            0 => messages.last_mut().unwrap().length += length,
            _ => {}
        }
    }
    Recording { head: String::from_utf8(head.to_vec()).unwrap(), messages }
}
