//! `compare peer SUBJECT WORKLOAD ADDRESS CERTIFICATES`: the floor or another crate, doing one workload's job. A server
//! prints the address that it has bound.
//!
//! Each job of each crate is a future type of its own, so that a task is only as large as that crate needs.

mod fastwebsockets;
mod floor;
mod idioms;
mod opening;
mod sockudo;
mod tokio_websockets;
mod tungstenite;
mod yawc;

use std::net::SocketAddr;
use std::path::Path;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream};
use tokio::runtime::Builder;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use crate::subjects::{Idiom, Library, Subject};
use crate::workloads::{Job, Workload};
use crate::{Outcome, certificate};

trait Io: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Io for T {}

/// What a peer is to do, and how.
struct Setup {
    subject: &'static Subject,
    workload: &'static Workload,
    address: SocketAddr,
}

impl Setup {
    fn is_client(&self) -> bool {
        self.workload.job == Job::Client
    }

    fn is_tuned(&self) -> bool {
        self.subject.idiom != Idiom::Plain
    }

    /// A buffer that just holds one batch.
    fn fitting_buffer_size(&self) -> usize {
        (self.workload.batch * (self.workload.size + 14)).next_power_of_two().clamp(512, 128 << 10)
    }
}

pub fn main(arguments: &[String]) -> Outcome {
    let [subject, workload, address, certificates] = arguments else {
        return Err("usage: compare peer SUBJECT WORKLOAD ADDRESS CERTIFICATES".into());
    };
    let setup =
        Setup { subject: Subject::named(subject)?, workload: Workload::named(workload)?, address: address.parse()? };
    if setup.subject.is_halyard() {
        return Err("halyard-server is the program of that subject".into());
    }
    let setup = Box::leak(Box::new(setup));
    let runtime = match setup.workload.threads {
        1 => Builder::new_current_thread().enable_all().build()?,
        threads => Builder::new_multi_thread().worker_threads(threads).enable_all().build()?,
    };
    runtime.block_on(async {
        if setup.is_client() { connect(setup).await } else { listen(setup, certificates.as_ref()).await }
    })
}

async fn connect(setup: &'static Setup) -> Outcome {
    for _ in 0..setup.workload.connections {
        let tcp = TcpStream::connect(setup.address).await?;
        tcp.set_nodelay(true)?;
        spawn_plain(tcp, setup);
    }
    std::future::pending().await
}

async fn listen(setup: &'static Setup, certificates: &Path) -> Outcome {
    let tls =
        setup.workload.is_tls.then(|| certificate::server_config(certificates)).transpose()?.map(TlsAcceptor::from);
    let socket = TcpSocket::new_v4()?;
    socket.bind(setup.address)?;
    let listener = socket.listen(4096)?;
    println!("{}", listener.local_addr()?);
    loop {
        let (tcp, _) = listener.accept().await?;
        tcp.set_nodelay(true)?;
        match &tls {
            Some(tls) => {
                let handshake = tls.accept(tcp);
                tokio::spawn(async move { handshake.await.map(|tls| spawn_echo(tls, setup)) });
            }
            None => drop(spawn_plain(tcp, setup)),
        }
    }
}

fn spawn_plain(tcp: TcpStream, setup: &'static Setup) -> JoinHandle<Outcome> {
    match (setup.subject.library, setup.workload.job) {
        (Library::Tungstenite, Job::Split | Job::Spawned) => tokio::spawn(tungstenite::split(tcp, setup)),
        (Library::Tungstenite, Job::FanOut) => tokio::spawn(tungstenite::fan_out(tcp, setup)),
        (Library::TokioWebSockets, Job::Split | Job::Spawned) => tokio::spawn(tokio_websockets::split(tcp, setup)),
        (Library::FastWebSockets, Job::Split | Job::Spawned) => tokio::spawn(fastwebsockets::split(tcp, setup)),
        (Library::FastWebSockets, Job::Handshakes) => tokio::spawn(fastwebsockets::echo_behind_hyper(tcp)),
        (Library::Yawc, Job::Split | Job::Spawned) => tokio::spawn(yawc::split(tcp, setup)),
        (Library::Yawc, Job::FanOut) => tokio::spawn(yawc::fan_out(tcp, setup)),
        (Library::Yawc, Job::Handshakes) => tokio::spawn(yawc::echo_behind_hyper(tcp, setup)),
        (Library::Sockudo, Job::Split | Job::Spawned) => tokio::spawn(sockudo::split(tcp, setup)),
        (Library::Sockudo, _) if setup.workload.is_compressed() => tokio::spawn(sockudo::echo_compressed(tcp, setup)),
        _ => spawn_echo(tcp, setup),
    }
}

fn spawn_echo(io: impl Io, setup: &'static Setup) -> JoinHandle<Outcome> {
    match setup.subject.library {
        Library::Halyard | Library::HalyardCopy | Library::HalyardBaseline | Library::HalyardUntrimmed => {
            unreachable!("refused at the start")
        }
        Library::Floor => tokio::spawn(floor::echo(io, setup)),
        Library::WholeFloor => tokio::spawn(floor::echo_whole(io, setup)),
        Library::Tungstenite => tokio::spawn(tungstenite::echo(io, setup)),
        Library::TokioWebSockets => tokio::spawn(tokio_websockets::echo(io, setup)),
        Library::FastWebSockets if setup.is_tuned() => tokio::spawn(fastwebsockets::echo_batched(io, setup)),
        Library::FastWebSockets => tokio::spawn(fastwebsockets::echo(io, setup)),
        Library::Yawc => tokio::spawn(yawc::echo(io, setup)),
        Library::Sockudo => tokio::spawn(sockudo::echo(io, setup)),
    }
}
