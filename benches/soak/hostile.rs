//! A healthy client must be served while many peers misbehave in one way.

use std::sync::LazyLock;
use std::time::Duration;

use flate2::{Compress, Compression, FlushCompress};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::echo::{Limits, exchange};
use crate::support::{Outcome, memory_mib};

/// The first frame of a compressed message: about 60 KB that inflate to 60 MiB.
static BOMB: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut packed = Vec::with_capacity(u16::MAX.into());
    let mut compressor = Compress::new(Compression::best(), false);
    compressor.compress_vec(&vec![0; 60 << 20], &mut packed, FlushCompress::Sync).expect("zeros compress");
    [&[0x42, 0xFE][..], &(packed.len() as u16).to_be_bytes(), &[0; 4], &packed].concat()
});

pub async fn run() -> Outcome {
    println!("| peers | that | limits | server's peak MiB | healthy connections | median | slowest |");
    println!("| ---: | --- | --- |{}", " ---: |".repeat(4));
    let attacks = [Attack::DeclareAndStall, Attack::TrickleHandshake, Attack::FloodPings];
    let cases = attacks.into_iter().flat_map(|attack| [(1000, attack, Limits::Off), (1000, attack, Limits::On)]);
    for (count, attack, limits) in cases.chain([(48, Attack::InflateAndStall, Limits::On)]) {
        let (server, mut peers) = (limits.start().await?, JoinSet::new());
        for _ in 0..count {
            peers.spawn(attack.run(server.address.clone()));
        }
        let (start, mut times) = (Instant::now(), Vec::new());
        while start.elapsed() < Duration::from_secs(15) {
            sleep(Duration::from_millis(100)).await;
            let began = Instant::now();
            let mut ws = halyard_ws::connect(format!("ws://{}", server.address)).await?;
            exchange(&mut ws, &["healthy".into()]).await?;
            times.push(began.elapsed());
        }
        if let Some(ended) = peers.try_join_next() {
            return Err(format!("an attack stopped early: {ended:?}").into());
        }
        times.sort();
        let (peak, median, slowest) =
            (memory_mib(server.id()?, "VmHWM")?, times[times.len() / 2], times[times.len() - 1]);
        println!("| {count} | {attack:?} | {limits:?} | {peak:.1} | {} | {median:.1?} | {slowest:.1?} |", times.len());
        peers.shutdown().await;
    }
    Ok(())
}

#[derive(Clone, Copy, Debug)]
enum Attack {
    DeclareAndStall,
    TrickleHandshake,
    FloodPings,
    InflateAndStall,
}

impl Attack {
    const REQUEST: &[u8] = b"GET / HTTP/1.1\r\nHost: soak\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
        Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\
        Sec-WebSocket-Extensions: permessage-deflate\r\n\r\n";

    async fn run(self, address: String) -> Outcome {
        loop {
            // Small buffers put the pressure on the server rather than on the kernel.
            let socket = TcpSocket::new_v4()?;
            socket.set_recv_buffer_size(4096)?;
            socket.set_send_buffer_size(16 << 10)?;
            let mut tcp = socket.connect(address.parse()?).await?;
            if let Self::TrickleHandshake = self {
                let mut bytes = Self::REQUEST.chunks(1);
                while tcp.write_all(bytes.next().ok_or("the deadline did not hold")?).await.is_ok() {
                    sleep(Duration::from_millis(200)).await;
                }
                continue;
            }
            tcp.write_all(Self::REQUEST).await?;
            tcp.read_u8().await?;
            if let Self::DeclareAndStall = self {
                tcp.write_all(&[&[0x82, 0xFF][..], &(64u64 << 20).to_be_bytes(), &[0; 4 + 1000]].concat()).await?;
                std::future::pending::<()>().await;
            }
            if let Self::InflateAndStall = self {
                // The server may close before it has read all of this.
                let _ = tcp.write_all(&BOMB).await;
                std::future::pending::<()>().await;
            }
            let pings = [&[0x89, 0xFD][..], &[0; 4 + 125]].concat().repeat(64);
            loop {
                tcp.write_all(&pings).await?;
                tokio::task::yield_now().await;
            }
        }
    }
}
