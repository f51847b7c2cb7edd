//! What idle connections cost, in the server and in the kernel.
//!
//! A process has only so many descriptors, so the connections are shared among as many pairs of processes as it takes.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpSocket;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::echo::{Limits, exchange};
use crate::support::{Outcome, ServerProcess, memory_mib};

/// One address has about 28,000 ports, and finding a free one is slow once half are taken.
const PER_ADDRESS: usize = 10_000;

/// Longer than a keepalive ping and its timeout, so a connection that is still there has passed one.
const HOLD: Duration = Duration::from_secs(45);

pub async fn run(connections: usize) -> Outcome {
    let per_process = (descriptor_limit()? - 100).min(connections);
    println!("| connections | limits | processes | server's bytes each | kernel's bytes for each socket |");
    println!("| ---: | --- |{}", " ---: |".repeat(3));
    for limits in [Limits::Off, Limits::On] {
        let (mut pairs, mut resident, kernel) = (Vec::new(), 0.0, kernel_bytes()?);
        for first in (0..connections).step_by(per_process) {
            let (server, count) = (limits.start().await?, per_process.min(connections - first));
            resident -= memory_mib(server.id()?, "VmRSS")?;
            // The clients print a line when all are connected, as a server does when it listens.
            let clients =
                ServerProcess::start(1024, &format!("hold {} {} {count}", server.address, pairs.len())).await?;
            pairs.push((server, clients));
        }
        sleep(HOLD).await;
        for (server, clients) in &mut pairs {
            if let Some(status) = clients.child.try_wait()? {
                return Err(format!("a connection was lost: {status}").into());
            }
            resident += memory_mib(server.id()?, "VmRSS")?;
        }
        let user = resident * f64::from(1 << 20) / connections as f64;
        // Both ends of each connection are on this machine.
        let kernel = kernel_bytes()?.saturating_sub(kernel) / (2 * connections);
        println!("| {connections} | {limits:?} | {} | {user:.0} | {kernel} |", pairs.len());
        for (mut server, mut clients) in pairs {
            clients.child.kill().await.and(server.child.kill().await)?;
        }
        // The kernel frees sockets a little later.
        sleep(Duration::from_secs(5)).await;
    }
    Ok(())
}

/// Opens connections from the loopback addresses `127.1.source.*`, and fails if one ends.
pub async fn hold(server: SocketAddr, source: u8, count: usize) -> Outcome {
    let (client, mut open) = (halyard_ws::Client::default(), JoinSet::new());
    for index in 0..count {
        let (socket, local) = (TcpSocket::new_v4()?, Ipv4Addr::new(127, 1, source, 1 + (index / PER_ADDRESS) as u8));
        socket.bind((IpAddr::from(local), 0).into())?;
        // A reset leaves nothing behind in the kernel for the next measurement.
        socket.set_zero_linger()?;
        let mut ws = client.connect_over(socket.connect(server).await?, format!("ws://{server}")).await?;
        exchange(&mut ws, &["hello".into()]).await?;
        open.spawn(ws.drain());
    }
    println!("connected");
    Err(format!("{:?}", open.join_next().await).into())
}

fn descriptor_limit() -> Outcome<usize> {
    let limits = std::fs::read_to_string("/proc/self/limits")?;
    let row = limits.lines().find_map(|line| line.strip_prefix("Max open files")).ok_or("no limit on files")?;
    Ok(row.split_whitespace().next().ok_or("no soft limit")?.parse()?)
}

/// The kernel's objects, and the pages of its TCP buffers.
fn kernel_bytes() -> Outcome<usize> {
    let number_after = |path: &str, word: &str| -> Outcome<usize> {
        let text = std::fs::read_to_string(path)?;
        Ok(text.split_whitespace().skip_while(|found| *found != word).nth(1).ok_or("no such figure")?.parse()?)
    };
    Ok(number_after("/proc/meminfo", "Slab:")? * 1024 + number_after("/proc/net/sockstat", "mem")? * 4096)
}
