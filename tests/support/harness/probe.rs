//! A transport that plays a script and counts what is asked of it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use halyard_ws::{Client, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::agreed;

#[derive(Default)]
pub struct Script {
    input: Vec<u8>,
    repeats: bool,
    /// What follows the input: nothing, the end, or an error.
    end: Option<Option<ErrorKind>>,
    refuses_writes: bool,
    never_writable: bool,
}

#[derive(Default)]
pub struct Log {
    pub bytes_read: usize,
    /// For each write, the address and content of each slice.
    pub writes: Vec<Vec<(usize, Vec<u8>)>>,
}

pub struct Probe {
    script: Script,
    log: Arc<Mutex<Log>>,
}

impl Script {
    pub fn once(input: &[u8]) -> Self {
        Self { input: input.to_vec(), ..Self::default() }
    }

    pub fn endless(input: &[u8]) -> Self {
        Self { repeats: true, ..Self::once(&input.repeat(4096usize.div_ceil(input.len()))) }
    }

    pub fn ending_with(self, error: Option<ErrorKind>) -> Self {
        Self { end: Some(error), ..self }
    }

    pub fn refusing_writes(self) -> Self {
        Self { refuses_writes: true, ..self }
    }

    pub fn never_writable(self) -> Self {
        Self { never_writable: true, ..self }
    }
}

impl Probe {
    pub fn new(script: Script) -> (Self, Arc<Mutex<Log>>) {
        let log = Arc::<Mutex<Log>>::default();
        (Self { script, log: log.clone() }, log)
    }

    pub fn client(script: Script) -> (WebSocket<Self>, Arc<Mutex<Log>>) {
        let (probe, log) = Self::new(script);
        (Client::builder().build().unwrap().adopt(probe, &agreed(""), []).unwrap(), log)
    }

    pub fn server(script: Script) -> (WebSocket<Self>, Arc<Mutex<Log>>) {
        let (probe, log) = Self::new(script);
        (Server::builder().build().unwrap().adopt(probe, &agreed(""), []).unwrap(), log)
    }
}

impl AsyncRead for Probe {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let len = self.script.input.len().min(buffer.remaining());
        match self.script.end {
            _ if len > 0 => buffer.put_slice(&self.script.input[..len]),
            None => return Poll::Pending,
            Some(end) => return Poll::Ready(end.map_or(Ok(()), |kind| Err(kind.into()))),
        }
        if !self.script.repeats {
            self.script.input.drain(..len);
        }
        self.log.lock().unwrap().bytes_read += len;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Probe {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.script.refuses_writes {
            return Poll::Ready(Err(ErrorKind::BrokenPipe.into()));
        }
        if self.script.never_writable {
            return Poll::Pending;
        }
        self.log
            .lock()
            .unwrap()
            .writes
            .push(slices.iter().map(|slice| (slice.as_ptr().addr(), slice.to_vec())).collect());
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
