//! TCP through both ends of the `tunnel` example.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::programs::{PATIENCE, Process, example, free_address};

async fn start(end: &str, next_hop: String) -> (Process, SocketAddr) {
    let mut process = Process::spawn(example("tunnel").args([end, "127.0.0.1:0", &next_hop]));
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
async fn an_unreachable_target_is_a_502_and_ends_the_callers_connection() {
    let (_exit, exit) = start("exit", free_address().to_string()).await;
    let error = halyard_ws::connect(format!("ws://{exit}")).await.unwrap_err();
    assert!(error.to_string().contains("502"), "{error}");

    let (_entry, entry) = start("entry", format!("ws://{exit}")).await;
    let mut caller = TcpStream::connect(entry).await.unwrap();
    assert_eq!(timeout(PATIENCE, caller.read(&mut [0])).await.unwrap().unwrap(), 0);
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
