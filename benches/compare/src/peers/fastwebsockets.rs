//! fastwebsockets, with its fragment collector, which is what checks UTF-8.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use fastwebsockets::{FragmentCollector, FragmentCollectorRead, OpCode, Role, WebSocket, after_handshake_split};
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::mpsc;

use super::idioms::CHANNEL_CAPACITY;
use super::{Io, Setup, opening};
use crate::Outcome;

pub async fn echo(mut io: impl Io, setup: &Setup) -> Outcome {
    opening::minimal(&mut io, setup, None).await?;
    let role = if setup.is_client() { Role::Client } else { Role::Server };
    let mut ws = FragmentCollector::new(WebSocket::after_handshake(io, role));
    echo_frames(&mut ws).await
}

pub async fn echo_batched(io: impl Io, setup: &Setup) -> Outcome {
    echo(FlushBeforeRead(BufWriter::new(io)), setup).await
}

pub async fn echo_behind_hyper(io: impl Io) -> Outcome {
    opening::behind_hyper(io, |request| {
        let (response, upgraded) = fastwebsockets::upgrade::upgrade(request)?;
        tokio::spawn(async { echo_frames(&mut FragmentCollector::new(upgraded.await?)).await });
        Ok::<_, fastwebsockets::WebSocketError>(response)
    })
    .await
}

pub async fn split(mut tcp: TcpStream, setup: &Setup) -> Outcome {
    opening::minimal(&mut tcp, setup, None).await?;
    let (read, write) = tcp.into_split();
    // A `BufWriter` with no capacity passes every write straight through.
    let write = BufWriter::with_capacity(if setup.is_tuned() { setup.fitting_buffer_size() } else { 0 }, write);
    let (reader, mut writer) = after_handshake_split(read, write, Role::Server);
    let (sender, mut receiver) = mpsc::channel(CHANNEL_CAPACITY);
    tokio::spawn(async move {
        while let Some(frame) = receiver.recv().await {
            writer.write_frame(frame).await?;
            if receiver.is_empty() {
                writer.flush().await?;
            }
        }
        Outcome::Ok(())
    });
    let mut reader = FragmentCollectorRead::new(reader);
    let mut forward = |frame| async { sender.send(frame).await.map_err(|_| "the writer ended") };
    loop {
        let frame = reader.read_frame(&mut forward).await?;
        match frame.opcode {
            OpCode::Close => return Ok(()),
            OpCode::Text | OpCode::Binary => forward(frame).await?,
            _ => {}
        }
    }
}

async fn echo_frames(ws: &mut FragmentCollector<impl Io>) -> Outcome {
    loop {
        let frame = ws.read_frame().await?;
        match frame.opcode {
            OpCode::Close => return Ok(()),
            OpCode::Text | OpCode::Binary => ws.write_frame(frame).await?,
            _ => {}
        }
    }
}

/// This crate writes each frame straight to its transport, so the batching has to happen there.
struct FlushBeforeRead<S>(BufWriter<S>);

impl<S: Io> AsyncRead for FlushBeforeRead<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.0).poll_flush(cx))?;
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<S: Io> AsyncWrite for FlushBeforeRead<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
