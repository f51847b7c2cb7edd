//! The server examples, run as their users run them.

use std::net::SocketAddr;

use tokio::process::Command;

use crate::programs::{Process, example};
use crate::wire::*;

async fn start(command: &mut Command) -> (Process, SocketAddr) {
    let mut process = Process::spawn(command.arg("127.0.0.1:0"));
    let address = process.read_line().await.strip_prefix("listening on ").unwrap().parse().unwrap();
    (process, address)
}

#[tokio::test]
async fn echo_server_echoes_on_every_runtime() {
    for flags in [&[][..], &["--threads", "1"], &["--threads", "2", "--flush-each"]] {
        let (_process, address) = start(example("echo_server").args(flags)).await;
        open(address).await;
        assert_eq!(ask(address, with("Origin: https://app.example")).await.0.status(), 403);
        assert_eq!(ask(address, HIXIE_REQUEST).await.0.status(), 400);
    }
}

#[tokio::test]
async fn echo_server_turns_on_what_its_flags_name() {
    let mut command = example("echo_server");
    command.args(["--allow-origin", "https://app.example"]);
    command.args(cfg!(feature = "deflate").then_some("--deflate")).args(cfg!(feature = "hixie").then_some("--hixie"));
    let (_process, address) = start(&mut command).await;
    let (head, _) =
        ask(address, with("Origin: https://app.example\r\nSec-WebSocket-Extensions: permessage-deflate")).await;
    assert_eq!((head.status(), head.0.contains("permessage-deflate")), (101, cfg!(feature = "deflate")));
    assert_eq!(ask(address, HIXIE_REQUEST).await.0.status() == 101, cfg!(feature = "hixie"));
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn echo_server_serves_wss() {
    let ca = crate::certs::TestCa::new();
    let issued = ca.localhost();
    let (_process, address) =
        start(example("echo_server").arg("--cert").arg(&issued.cert_path).arg("--key").arg(&issued.key_path)).await;
    let mut tls =
        crate::tls::send_over_tls(tokio::net::TcpStream::connect(address).await.unwrap(), &ca, None, REQUEST).await;
    assert_eq!(Head::read(&mut tls).await.status(), 101);
    expect_echo(&mut tls).await;
}

#[tokio::test]
async fn echo_server_explains_a_bad_command_line() {
    let mistakes = [
        (&["--threads", "0"][..], "--threads needs a number"),
        (&["--threads"], "needs a value"),
        (&["--cert", "a.pem"], "go together"),
        (&["--nope"], "usage:"),
        (&["--allow-origin", "*"], "allow_origin"),
        (
            &["--cert", "missing.pem", "--key", "missing.pem"],
            if cfg!(feature = "tls") { "missing.pem" } else { "--features tls" },
        ),
        #[cfg(not(feature = "deflate"))]
        (&["--deflate"], "--features deflate"),
        #[cfg(not(feature = "hixie"))]
        (&["--hixie"], "--features hixie"),
    ];
    for (flags, message) in mistakes {
        let output = example("echo_server").arg("127.0.0.1:0").args(flags).output().await.unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && stderr.contains(message), "{flags:?}: {stderr}");
    }
}

#[cfg(unix)]
mod with_few_descriptors {
    use std::time::Duration;

    use tokio::io::AsyncWriteExt;
    use tokio::net::TcpStream;
    use tokio::time::timeout;

    use super::*;
    use crate::listener::stalled;

    const DESCRIPTORS: usize = 32;

    async fn start_limited() -> (Process, SocketAddr) {
        let script = format!(r#"ulimit -n {DESCRIPTORS} && exec "$0" "$@""#);
        start(Command::new("sh").args(["-c", &script]).arg(example("echo_server").as_std().get_program())).await
    }

    #[tokio::test]
    async fn the_loop_waits_and_then_accepts_again() {
        let (_process, address) = start_limited().await;
        let mut established = open(address).await;
        let mut crowd = Vec::new();
        for _ in 0..DESCRIPTORS {
            crowd.push(TcpStream::connect(address).await.unwrap());
            crowd.last_mut().unwrap().write_all(REQUEST.as_bytes()).await.unwrap();
        }
        let mut last = crowd.pop().unwrap();
        timeout(Duration::from_millis(300), last.readable()).await.expect_err("there is no descriptor for it");
        expect_echo(&mut established).await;

        drop(crowd);
        assert_eq!(Head::read(&mut last).await.status(), 101);
        expect_echo(&mut last).await;
    }

    #[tokio::test]
    async fn stalled_handshakes_give_up_their_descriptors() {
        let (_process, address) = start_limited().await;
        let mut crowd = futures_util::future::join_all((0..DESCRIPTORS).map(|_| stalled(address))).await;
        // Sooner than the opening deadline of 10 s, which would free them too.
        timeout(Duration::from_secs(9), open(address)).await.unwrap();
        crate::listener::expect_dropped(&mut crowd[0]).await;
    }
}

#[cfg(feature = "axum")]
#[tokio::test]
async fn axum_server_echoes_over_both_http_versions() {
    use crate::hyper::{connect_http2, extended_connect, send};

    let (_process, address) = start(&mut example("axum_server")).await;
    assert_eq!(ask(address, "GET / HTTP/1.1\r\nHost: a\r\n\r\n").await.0.status(), 200);
    expect_echo(&mut ask(address, edited("/chat", "/ws")).await.1).await;
    let mut sender = connect_http2(address).await;
    let response = send(&mut sender, extended_connect("/ws").header("sec-websocket-version", "13")).await;
    expect_echo(&mut hyper_util::rt::TokioIo::new(hyper::upgrade::on(response).await.unwrap())).await;
}

/// The second wave matters: after the first, glibc serves large blocks from a heap that it does not give back.
#[cfg(all(feature = "deflate", target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#[tokio::test]
async fn echo_server_stays_near_its_memory_budget_through_waves_of_bombs() {
    use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

    let mut deflater = flate2::Compress::new(flate2::Compression::default(), false);
    let mut bomb = Vec::with_capacity(u16::MAX.into());
    deflater.compress_vec(&vec![0; 30 << 20], &mut bomb, flate2::FlushCompress::Sync).unwrap();
    let frame = [&[0x42, 0xfe][..], &(bomb.len() as u16).to_be_bytes(), &[0; 4], &bomb].concat();
    let mut command = example("echo_server");
    command.args(["127.0.0.1:0", "--threads", "1", "--deflate", "--memory-budget", "128"]);
    let mut process = command.stdout(std::process::Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let line = BufReader::new(process.stdout.as_mut().unwrap()).lines().next_line().await.unwrap().unwrap();
    let address = line.strip_prefix("listening on ").unwrap().parse().unwrap();
    for _ in 0..3 {
        let request = with("Sec-WebSocket-Extensions: permessage-deflate");
        let peers = futures_util::future::join_all((0..32).map(|_| ask(address, &request))).await;
        futures_util::future::join_all(peers.into_iter().map(async |(_, mut tcp)| {
            // A pong or a Close says that the server is done with the bomb.
            tcp.write_all(&[&frame[..], b"\x89\x80\0\0\0\0"].concat()).await.unwrap();
            tcp.read_u8().await.unwrap();
            tcp
        }))
        .await;
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id().unwrap())).unwrap();
    let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
    assert!(peak.parse::<usize>().unwrap() < 200 << 10, "{peak} KiB");
}
