//! Rolling restarts as docs/deployment.md describes them, in which no attempt to connect may fail.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use halyard_ws::{CloseCode, Server};
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::guide::Proxy;
use crate::programs::PATIENCE;
use crate::wire::*;

const CLIENTS: usize = 30;

/// Serves on a socket until it is told to terminate, and then shuts down.
type Program = fn(TcpListener, Server, oneshot::Receiver<()>) -> JoinHandle<()>;

struct Backend {
    address: SocketAddr,
    server: Server,
    terminate: oneshot::Sender<()>,
    running: JoinHandle<()>,
}

impl Backend {
    fn start(program: Program, address: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).and_then(|()| socket.bind(address)).unwrap();
        let listener = socket.listen(1024).unwrap();
        let builder = Server::builder().shutdown_code(CloseCode::SERVICE_RESTART).proxy_protocol(["127.0.0.1"]);
        let server = builder.shutdown_period(Duration::from_millis(300)).build().unwrap();
        let (address, (terminate, terminated)) = (listener.local_addr().unwrap(), oneshot::channel());
        Self { address, running: program(listener, server.clone(), terminated), server, terminate }
    }

    fn pair(program: Program) -> [Self; 2] {
        [(); 2].map(|()| Self::start(program, ([127, 0, 0, 1], 0).into()))
    }

    fn clients(&self) -> usize {
        self.server.stats().open_connections
    }

    async fn stop(self) {
        self.terminate.send(()).unwrap();
        timeout(PATIENCE, self.running).await.unwrap().unwrap();
        // A proxy that tries the next server would hide these from the clients.
        let refusals = self.server.stats().refusals;
        assert_eq!(refusals.shutting_down, 0, "clients were sent back to a server that was shutting down");
    }
}

async fn restart_both(program: Program, [mut next, mut other]: [Backend; 2], proxy: Proxy) {
    let (url, failures) = (format!("ws://{}", proxy.address), Arc::new(Mutex::new(Vec::new())));
    let mut clients = JoinSet::new();
    for _ in 0..CLIENTS {
        clients.spawn(stay_connected(url.clone(), Arc::clone(&failures)));
    }
    eventually(|| next.clients() + other.clients() == CLIENTS).await;
    for _ in 0..2 {
        let address = next.address;
        assert!(next.clients() > 0);
        next.stop().await;
        eventually(|| other.clients() == CLIENTS).await;

        let restarted = Backend::start(program, address);
        let in_use = async {
            while restarted.server.stats().accepted_handshakes == 0 {
                halyard_ws::connect(&url).await.unwrap().close().await.unwrap();
                sleep(Duration::from_millis(20)).await;
            }
        };
        timeout(PATIENCE, in_use).await.expect("the proxy never used the new process");
        (next, other) = (other, restarted);
    }
    assert_eq!(*failures.lock().unwrap(), [""; 0]);
}

async fn stay_connected(url: String, failures: Arc<Mutex<Vec<String>>>) {
    loop {
        let visit = async { halyard_ws::connect(&url).await?.drain().await };
        if let Err(error) = visit.await {
            failures.lock().unwrap().push(error.to_string());
            sleep(Duration::from_millis(50)).await;
        }
    }
}

#[tokio::test]
async fn listeners_behind_haproxy() {
    let program: Program = |listener, server, terminate| {
        tokio::spawn(server.listen(listener).unwrap().serve(echo));
        tokio::spawn(async move {
            let _ = terminate.await;
            server.shutdown().await;
        })
    };
    let backends = Backend::pair(program);
    let Some(haproxy) = Proxy::haproxy(backends.each_ref().map(|it| it.address), "send-proxy-v2").await else { return };
    restart_both(program, backends, haproxy).await;
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn axum_behind_nginx() {
    use axum::Router;
    use halyard_ws::axum::WebSocketRequest;

    async fn run(listener: TcpListener, router: Router, server: Server, terminate: impl Future) -> std::io::Result<()> {
        let (stop_listening, stopped) = tokio::sync::oneshot::channel::<()>();
        let service = router.into_make_service_with_connect_info::<std::net::SocketAddr>();
        let http = axum::serve(listener, service).with_graceful_shutdown(async { _ = stopped.await });
        let http = tokio::spawn(http.into_future());
        terminate.await;
        drop(stop_listening);
        server.shutdown().await;
        http.await?
    }

    crate::guide::expect_printed("async fn run", include_str!("restarts.rs"));
    let program: Program = |listener, server, terminate| {
        let routed = server.clone();
        let route = move |request: WebSocketRequest| async move { request.on_upgrade(&routed, echo_messages) };
        tokio::spawn(async { run(listener, Router::new().fallback(route), server, terminate).await.unwrap() })
    };
    let backends = Backend::pair(program);
    let Some(nginx) = Proxy::nginx(backends.each_ref().map(|it| it.address)).await else { return };
    restart_both(program, backends, nginx).await;
}
