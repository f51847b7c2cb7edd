//! TCP through both ends of the `tunnel` example.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{interval, timeout};

use crate::programs::{PATIENCE, Process, example, free_address};

async fn start(end: &str, next_hop: String) -> (Process, SocketAddr) {
    start_with(end, next_hop, &[]).await
}

async fn start_with(end: &str, next_hop: String, flags: &[&str]) -> (Process, SocketAddr) {
    let mut process = Process::spawn(example("tunnel").args([end, "127.0.0.1:0", &next_hop]).args(flags));
    let address = process.read_line().await.strip_prefix("listening on ").unwrap().parse().unwrap();
    (process, address)
}

/// Each side in turn speaks only after the other has shut its direction, so a half-close must cross the tunnel.
#[tokio::test]
async fn bytes_and_half_closes_cross_in_both_directions() {
    let target = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (_exit, exit) = start("exit", target.local_addr().unwrap().to_string()).await;
    let (_entry, entry) = start("entry", format!("ws://{exit}")).await;
    let bytes: Vec<u8> = (0..1_000_000_u32).flat_map(u32::to_le_bytes).collect();

    for caller_speaks_first in [true, false] {
        let caller = TcpStream::connect(entry).await.unwrap();
        let (callee, _) = timeout(PATIENCE, target.accept()).await.unwrap().unwrap();
        let (mut first, mut second) = if caller_speaks_first { (caller, callee) } else { (callee, caller) };
        assert!(transfer(&bytes, &mut first, &mut second).await == bytes);
        assert!(transfer(&bytes[1..], &mut second, &mut first).await == bytes[1..]);
    }
}

#[tokio::test]
async fn an_unreachable_target_is_a_502_and_resets_the_callers_connection() {
    let (_exit, exit) = start("exit", free_address().to_string()).await;
    let error = halyard_ws::connect(format!("ws://{exit}")).await.unwrap_err();
    assert!(error.to_string().contains("502"), "{error}");

    let (_entry, entry) = start("entry", format!("ws://{exit}")).await;
    expect_reset(async { TcpStream::connect(entry).await?.read(&mut [0]).await }).await;
}

#[tokio::test]
async fn the_caller_is_reset_when_the_exit_dies() {
    let Tunnel { exit, entry: _entry, mut caller, callee: _callee } = Tunnel::open().await;
    exit.kill().await;
    expect_reset(caller.read(&mut [0])).await;
}

#[tokio::test]
async fn the_target_is_reset_when_the_entry_dies() {
    let Tunnel { exit: _exit, entry, caller: _caller, mut callee } = Tunnel::open().await;
    entry.kill().await;
    expect_reset(callee.read(&mut [0])).await;
}

#[tokio::test]
async fn a_reset_crosses_in_both_directions() {
    for caller_resets in [false, true] {
        let Tunnel { exit: _exit, entry: _entry, caller, callee } = Tunnel::open().await;
        let (first, mut second) = if caller_resets { (caller, callee) } else { (callee, caller) };
        socket2::SockRef::from(&first).set_linger(Some(Duration::ZERO)).unwrap();
        drop(first);
        expect_reset(second.read(&mut [0])).await;
    }
}

#[tokio::test]
#[ignore = "takes over two minutes: it must outlast the example's write timeout, and the kernel's buffers set the pace"]
async fn a_download_that_is_read_at_10_kb_a_second_arrives_whole() {
    let Tunnel { exit: _exit, entry: _entry, mut caller, mut callee } = Tunnel::open().await;
    let bytes: Vec<u8> = (0..7_500_000_u32).flat_map(u32::to_le_bytes).collect();
    let sending = async {
        callee.write_all(&bytes).await?;
        callee.shutdown().await
    };
    let mut received = vec![0; 1_300_000];
    let reading = async {
        let mut pace = interval(Duration::from_millis(100));
        for part in received.chunks_mut(1000) {
            pace.tick().await;
            caller.read_exact(part).await?;
        }
        // Two write timeouts have passed, so the rest may go quickly.
        timeout(PATIENCE, caller.read_to_end(&mut received)).await?
    };
    let (sent, read) = tokio::join!(sending, reading);
    assert!(received == bytes, "{} bytes came, then {read:?}; sending gave {sent:?}", received.len());
    sent.and(read).unwrap();
}

/// A browser knows no half close, and waits for the answer to its Close.
#[tokio::test]
async fn without_half_closes_a_close_is_answered_although_the_target_stays_quiet() {
    let target = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (_exit, exit) = start_with("exit", target.local_addr().unwrap().to_string(), &["--no-half-close"]).await;
    let client = halyard_ws::Client::builder().close_timeout(Duration::from_secs(15)).build().unwrap();
    let mut ws = client.connect(format!("ws://{exit}")).await.unwrap();
    let ((mut callee, _), mut received) = (target.accept().await.unwrap(), Vec::new());
    ws.send(&b"last"[..]).await.unwrap();
    ws.close().await.unwrap();
    timeout(PATIENCE, callee.read_to_end(&mut received)).await.unwrap().unwrap();
    assert_eq!(received, b"last");
}

/// Both ends, and one connection through them that has carried a byte each way.
struct Tunnel {
    exit: Process,
    entry: Process,
    caller: TcpStream,
    callee: TcpStream,
}

impl Tunnel {
    async fn open() -> Self {
        let target = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (exit, address) = start("exit", target.local_addr().unwrap().to_string()).await;
        let (entry, address) = start("entry", format!("ws://{address}")).await;
        let mut caller = TcpStream::connect(address).await.unwrap();
        let (mut callee, _) = timeout(PATIENCE, target.accept()).await.unwrap().unwrap();
        tokio::try_join!(caller.write_u8(0), callee.write_u8(0)).unwrap();
        timeout(PATIENCE, async { tokio::try_join!(caller.read_u8(), callee.read_u8()) }).await.unwrap().unwrap();
        Self { exit, entry, caller, callee }
    }
}

async fn expect_reset(read: impl Future<Output = io::Result<usize>>) {
    assert_eq!(timeout(PATIENCE, read).await.unwrap().map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
}

async fn transfer(bytes: &[u8], from: &mut TcpStream, to: &mut TcpStream) -> Vec<u8> {
    let mut received = Vec::new();
    let send = async {
        from.write_all(bytes).await?;
        from.shutdown().await
    };
    timeout(PATIENCE, async { tokio::try_join!(send, to.read_to_end(&mut received)) }).await.unwrap().unwrap();
    received
}
