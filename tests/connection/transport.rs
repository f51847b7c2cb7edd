//! A transport that plays a script and counts what is asked of it.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use halyard_ws::broadcast::Hub;
use halyard_ws::error::Timeout;
use halyard_ws::{Client, CloseCode, Error, Server, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::peer::*;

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

#[tokio::test(start_paused = true)]
async fn the_replies_to_one_read_leave_in_one_write() {
    let (mut ws, log) = Probe::server(Script::once(&b"\x81\x81\0\0\0\0a".repeat(64)));
    for _ in 0..64 {
        let message = ws.recv().await.unwrap().unwrap();
        ws.feed(message).await.unwrap();
    }
    assert!(log.lock().unwrap().writes.is_empty());
    stays_pending(ws.recv()).await;
    let writes = &log.lock().unwrap().writes;
    assert_eq!((writes.len(), &writes[0][0].1), (1, &b"\x81\x01a".repeat(64)));
}

#[tokio::test(start_paused = true)]
async fn a_server_writes_a_large_payload_by_reference() {
    let (mut ws, log) = Probe::server(Script::default());
    let payload = halyard_ws::Bytes::from(noise(200_000));
    ws.send(payload.clone()).await.unwrap();
    assert_eq!(log.lock().unwrap().writes[0][1].0, payload.as_ptr().addr());
}

#[tokio::test(start_paused = true)]
async fn one_poll_does_bounded_work_under_any_flood() {
    for (start, flood) in [(&b""[..], &b"\x89\x00"[..]), (b"", b"\x8A\x00"), (b"\x01\x00", b"\x00\x00")] {
        let (probe, log) = Probe::new(Script::endless(flood).never_writable());
        let mut ws = Client::builder().build().unwrap().adopt(probe, &agreed(""), start).unwrap();
        assert!(poll_once(pin!(ws.recv())).await.is_pending());
        assert!((1..1 << 20).contains(&log.lock().unwrap().bytes_read));
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_leaves_in_one_write_from_memory_that_subscribers_share() {
    let hub = Hub::new();
    let mut subscribers = [Probe::server(Script::default()), Probe::server(Script::default())];
    let _subscriptions = subscribers.each_mut().map(|(ws, _)| ws.subscribe(&hub, "news"));
    for index in 0..16 {
        assert_eq!(hub.publish("news", vec![index; 2048]), 2);
    }
    for (ws, _) in &mut subscribers {
        stays_pending(ws.recv()).await;
    }
    let [first, second] = subscribers.map(|(_, log)| log.lock().unwrap().writes.clone());
    assert_eq!((first.len(), first[0].len()), (1, 16));
    assert!(first == second, "addresses and contents are the same");
}

#[tokio::test(start_paused = true)]
async fn the_closing_deadline_holds_when_input_never_pauses() {
    let mut ws = Probe::client(Script::endless(b"\x81\x01a")).0;
    let closing = tokio::spawn(async move { ws.close().await });
    tokio::task::yield_now().await;
    tokio::time::advance(secs(5)).await;
    assert!(matches!(closing.await.unwrap(), Err(Error::Timeout(Timeout::Closing))));
}

#[tokio::test(start_paused = true)]
async fn an_end_of_the_transport_is_clean_only_after_the_peers_close() {
    for end in [None, Some(ErrorKind::UnexpectedEof), Some(ErrorKind::ConnectionReset)] {
        let mut ws = Probe::client(Script::once(b"\x81\x01a\x88\x02\x03\xE8").ending_with(end).refusing_writes()).0;
        assert!(matches!(ws.send("too late").await, Err(Error::Io(error)) if error.kind() == ErrorKind::BrokenPipe));
        assert_eq!(ws.recv().await.unwrap().unwrap(), "a".into());
        assert!(ws.recv().await.is_none());
        assert_eq!(ws.close_frame().unwrap().code(), CloseCode::NORMAL);

        for before in [&b""[..], b"\x81", b"\x81\x02a", b"\x01\x01a"] {
            let mut ws = Probe::client(Script::once(before).ending_with(end)).0;
            let error = ws.recv().await.unwrap().unwrap_err();
            assert_eq!(matches!(error, Error::ConnectionLost), end != Some(ErrorKind::ConnectionReset));
            assert_eq!([error.close_code().unwrap(), ws.close_frame().unwrap().code()], [CloseCode::ABNORMAL; 2]);
            assert!(ws.recv().await.is_none());
            assert!(ws.close().await.is_err());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn leftover_bytes_come_first() {
    let (near, mut far) = tokio::io::duplex(64);
    let mut ws = Client::builder().build().unwrap().adopt(near, &agreed(""), *b"\x81\x01a\x81\x02b").unwrap();
    tokio::io::AsyncWriteExt::write_all(&mut far, b"c").await.unwrap();
    assert_eq!([message(&mut ws).await, message(&mut ws).await], ["a".into(), "bc".into()]);
}

#[tokio::test(start_paused = true)]
async fn draining_a_flood_after_a_violation_is_bounded() {
    let mut ws = Probe::client(Script::endless(&[0xFF; 4096])).0;
    assert!(matches!(ws.recv().await, Some(Err(Error::Protocol(_)))));
}
