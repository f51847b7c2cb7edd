//! The examples `client`, `feed` and `reconnecting_client`, run as a user runs them.

use std::process::{Output, Stdio};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;
use tokio::time::timeout;

use crate::peer::*;
use crate::programs::{PATIENCE, Process, example, free_address};

fn client(arguments: &[&str]) -> Command {
    let mut command = example("client");
    for (name, _) in std::env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")) {
        command.env_remove(name);
    }
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    command
}

/// With no `input`, stdin stays open until the program has ended.
async fn run(command: &mut Command, input: Option<&[u8]>) -> (Option<i32>, String, String) {
    let mut child = command.spawn().unwrap();
    let mut stdin = child.stdin.take();
    let feeding = async {
        if let Some(input) = input {
            let _ = stdin.take().unwrap().write_all(input).await;
        }
    };
    let ended = timeout(PATIENCE, async { tokio::join!(child.wait_with_output(), feeding).0 });
    let Output { status, stdout, stderr } = ended.await.expect("the example hung").unwrap();
    (status.code(), String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap())
}

async fn assert_prints_its_input(command: &mut Command) {
    assert_eq!(run(command, Some("a\r\n\né".as_bytes())).await, (Some(0), "a\n\né\n".into(), String::new()));
}

async fn assert_fails(command: &mut Command, message: &str) {
    let (code, _, stderr) = run(command, None).await;
    assert!(code == Some(1) && stderr.contains(message), "{code:?} {stderr}");
}

#[tokio::test]
async fn client_echoes_more_than_the_buffers_hold() {
    let url = format!("ws://{}", serve(echo).await);
    assert_prints_its_input(&mut client(&[&url])).await;
    let input = format!("{}\n", "x".repeat(50_000)).repeat(600);
    let (code, stdout, stderr) = run(&mut client(&[&url]), Some(input.as_bytes())).await;
    assert!(code == Some(0) && stdout == input, "{stderr}");
}

#[tokio::test]
async fn client_prints_what_arrives_after_its_close() {
    let address = serve(|mut tcp| async move {
        let answer = switching(&read_head(&mut tcp).await);
        tcp.write_all(answer.as_bytes()).await.unwrap();
        let mut close = [0; 8];
        tcp.read_exact(&mut close).await.unwrap();
        assert_eq!(close[0], 0x88);
        tcp.write_all(b"\x82\x01b\x81\x04late\x88\x02\x03\xe8").await.unwrap();
    });
    let (code, stdout, _) = run(&mut client(&[&format!("ws://{}", address.await)]), Some(b"")).await;
    assert_eq!((code, &*stdout), (Some(0), "late\n"));
}

#[tokio::test]
async fn client_exits_with_the_connection_while_stdin_is_open() {
    let (closing, _) = scripted(|request| switching_then_close(request, 1001)).await;
    assert_eq!(run(&mut client(&[&format!("ws://{closing}")]), None).await.0, Some(0));

    let vanishing = serve(|mut tcp| async move {
        let answer = switching(&read_head(&mut tcp).await);
        tcp.write_all(answer.as_bytes()).await.unwrap();
    });
    assert_fails(&mut client(&[&format!("ws://{}", vanishing.await)]), "1006").await;
}

#[tokio::test]
async fn client_explains_its_failures() {
    let nobody = format!("ws://{}", free_address());
    assert_fails(&mut client(&[&nobody]), "the TCP connection to").await;
    assert_fails(&mut client(&[]), "usage:").await;
    assert_fails(&mut client(&[&nobody, &nobody]), "more than one URL").await;
    assert_fails(&mut client(&[&nobody, "--proxy"]), "--proxy needs a value").await;
    assert_fails(&mut client(&[&nobody, "--prox=me:pw@p"]), "unknown option --prox=\n").await;
    assert!(run(&mut client(&["--help"]), None).await.1.starts_with("usage:"));
    let (code, stdout, stderr) = run(&mut client(&[&format!("ws://{}", serve(echo).await)]), Some(b"a\n\xe9\n")).await;
    assert!(code == Some(1) && stdout == "a\n" && stderr.contains("cannot read stdin"), "{stderr}");
}

#[tokio::test]
async fn client_flags_work_or_name_their_feature() {
    for (flag, feature, built, sent) in [
        ("--deflate", "--features deflate", cfg!(feature = "deflate"), "permessage-deflate"),
        ("--hixie", "--features hixie", cfg!(feature = "hixie"), "Upgrade: WebSocket\r\n"),
    ] {
        let (address, mut requests) = scripted(|_| refusal(418, "")).await;
        assert_fails(&mut client(&[flag, &format!("ws://{address}")]), if built { "418" } else { feature }).await;
        assert_eq!(requests.try_recv().is_ok_and(|request| request.contains(sent)), built);
    }
    let message = if cfg!(feature = "tls") { "absent.pem: cannot be read" } else { "--features tls" };
    assert_fails(&mut client(&["wss://127.0.0.1:1", "--ca", "absent.pem"]), message).await;
}

#[cfg(feature = "tls")]
#[tokio::test]
async fn client_trusts_the_systems_roots_and_those_given() {
    let (ca, stranger) = (crate::certs::TestCa::new(), crate::certs::TestCa::new());
    let url = format!("wss://{}", secure_echo_server(&ca).await);
    let with = |system: &std::path::Path, given: Option<&crate::certs::TestCa>| {
        let mut command = client(&[&url]);
        command.env("SSL_CERT_FILE", system).env_remove("SSL_CERT_DIR");
        command.args(given.iter().flat_map(|ca| ["--ca".as_ref(), ca.path.as_os_str()]));
        command
    };
    assert_prints_its_input(&mut with(&ca.path, None)).await;
    assert_prints_its_input(&mut with(&ca.path, Some(&stranger))).await;
    assert_prints_its_input(&mut with(&stranger.path, Some(&ca))).await;
    assert_prints_its_input(&mut with("absent.pem".as_ref(), Some(&ca))).await;
    assert_fails(&mut with(&stranger.path, None), "issuer is not trusted").await;
    for words in ["the system has no root certificates", "`platform-verifier`"] {
        assert_fails(&mut with("absent.pem".as_ref(), None), words).await;
    }
}

#[cfg(all(feature = "tls", feature = "deflate", feature = "hixie"))]
#[tokio::test]
async fn client_talks_to_echo_server_in_every_mode() {
    let ca = crate::certs::TestCa::new();
    let issued = ca.localhost();
    for scheme in ["ws", "wss"] {
        let (mut server, address) = (example("echo_server"), free_address());
        server.args([&address.to_string(), "--deflate", "--hixie"]);
        if scheme == "wss" {
            server.arg("--cert").arg(&issued.cert_path).arg("--key").arg(&issued.key_path);
        }
        let _server = Process::listening(&mut server, address).await;
        for flags in [&[][..], &["--deflate"], &["--hixie"]] {
            assert_prints_its_input(client(flags).arg(format!("{scheme}://{address}")).arg("--ca").arg(&ca.path)).await;
        }
    }
}

#[tokio::test]
async fn client_honours_the_proxy_variables() {
    let proxy = serve(tunnel_to_echo);
    let (proxy, dead) = (format!("http://{}", proxy.await), format!("http://{}", free_address()));
    let (remote, local) = (format!("ws://{UNRESOLVABLE}"), format!("ws://{}", serve(echo).await));
    assert_prints_its_input(client(&[&remote]).env("http_proxy", &proxy)).await;
    assert_prints_its_input(client(&[&local]).env("http_proxy", &dead)).await;
    assert_prints_its_input(client(&[&remote, "--proxy", &proxy]).env("http_proxy", &dead).env("NO_PROXY", "*")).await;
    assert_fails(client(&[&remote]).env("http_proxy", &proxy).env("NO_PROXY", ".invalid"), "DNS lookup").await;
    assert_fails(client(&[&remote]).env("ALL_PROXY", "ftp://p"), "the variable ALL_PROXY").await;
}

#[tokio::test]
async fn reconnecting_client_subscribes_again_after_a_restart_and_reports_the_gap() {
    let address = free_address();
    let mut follower = Process::spawn(example("reconnecting_client").args([&format!("ws://{address}"), "prices"]));
    for greeting in ["-- connected", "-- reconnected after"] {
        let server = Process::listening(example("echo_server").arg(address.to_string()), address).await;
        assert!(follower.read_line().await.starts_with(greeting));
        assert_eq!(follower.read_line().await, "prices");
        server.kill().await;
    }
}

#[tokio::test]
async fn reconnecting_client_sends_its_token_and_stops_at_a_final_refusal() {
    let token = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&token, "stale\r\n").unwrap();
    let (address, mut requests) = scripted(|_| refusal(401, "")).await;
    let mut command = example("reconnecting_client");
    command.stderr(Stdio::piped()).kill_on_drop(true);
    assert_fails(&mut command, "usage:").await;
    assert_fails(command.arg(format!("ws://{address}")).env("TOKEN_FILE", token.path()), "401").await;
    assert_eq!(field(&requests.recv().await.unwrap(), "Authorization"), Some("Bearer stale"));
}

#[tokio::test]
async fn feed_survives_a_restart_and_sends_what_was_typed_meanwhile_after_its_subscription() {
    let address = free_address();
    // Built first, or the waits of the feed would grow meanwhile.
    example("echo_server");
    let mut feed = Process::spawn(example("feed").args([&format!("ws://{address}"), "prices"]));
    let mut server = None::<Process>;
    for greeting in ["-- connected", "-- reconnected after"] {
        if let Some(server) = server.take() {
            server.kill().await;
        }
        assert!(feed.read_line().await.contains("trying again"));
        feed.write_line("typed in the gap").await;
        server = Some(Process::listening(example("echo_server").arg(address.to_string()), address).await);
        let mut line = feed.read_line().await;
        while line.contains("trying again") {
            line = feed.read_line().await;
        }
        assert!(line.starts_with(greeting), "{line}");
        assert_eq!([feed.read_line().await, feed.read_line().await], ["prices", "typed in the gap"]);
    }
    feed.write_line("last").await;
    let output = feed.finish().await;
    assert_eq!((output.status.code(), &*output.stdout), (Some(0), &b"last\n"[..]));
}

#[tokio::test]
async fn feed_stops_at_a_final_refusal_while_stdin_is_open() {
    let mut command = example("feed");
    command.stdin(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    assert_fails(&mut command, "usage:").await;
    assert_fails(command.arg(format!("ws://{}", scripted(|_| refusal(401, "")).await.0)), "401").await;
}
