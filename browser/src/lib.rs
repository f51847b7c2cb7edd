//! The server that the tests meet. A request's path says what it does, and its query names the connection, so that
//! `/end/NAME` can later tell how that one ended.
#![cfg(not(target_family = "wasm"))]

use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener};
use std::sync::{LazyLock, Mutex, mpsc};
use std::time::Duration;

use halyard_ws::http::Response;
use halyard_ws::server::Incoming;
use halyard_ws::{Error, Server, WebSocket};
use tokio::time::sleep;

/// The close code that each named connection received.
static ENDS: LazyLock<Mutex<HashMap<String, u16>>> = LazyLock::new(Mutex::default);

/// Serves on loopback, in a thread that lasts as long as the process.
pub fn start() -> SocketAddr {
    let (started, address) = mpsc::channel();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let server = Server::builder().allow_any_origin().subprotocols(["chat"]).build().unwrap();
            let listener = server.bind("127.0.0.1:0").await.unwrap();
            started.send(listener.local_addr()).unwrap();
            listener.serve(answer).await;
        })
    });
    address.recv().unwrap()
}

async fn answer(incoming: Incoming) -> Result<(), Error> {
    let uri = incoming.request().uri().clone();
    let path: Vec<_> = uri.path().split('/').skip(1).collect();
    match path[..] {
        ["refuse", status] => return incoming.refuse(Response::builder().status(status).body("").unwrap()).await,
        ["late", delay] => sleep(Duration::from_millis(delay.parse().unwrap())).await,
        _ => {}
    }
    let mut code = 1006;
    if let Ok(mut ws) = incoming.accept().await {
        let _ = act(&mut ws, &path).await;
        code = ws.close_frame().map_or(code, |frame| frame.code().into());
    }
    ENDS.lock().unwrap().extend(uri.query().map(|name| (name.to_owned(), code)));
    Ok(())
}

async fn act(ws: &mut WebSocket, path: &[&str]) -> Result<(), Error> {
    match *path {
        ["close", code] => {
            ws.send("last").await?;
            return ws.close_with(code.parse::<u16>().unwrap(), "done").await;
        }
        ["vanish"] => return ws.send("last").await,
        ["deaf"] => sleep(Duration::from_secs(60)).await,
        ["slow"] => {
            // About 6 MB a second.
            while let Some(chunk) = ws.recv_chunk().await.transpose()? {
                sleep(Duration::from_micros(chunk.data().as_bytes().len() as u64 / 6)).await;
            }
        }
        ["flood", count, size] => {
            for number in 0..count.parse::<usize>().unwrap() {
                ws.send(vec![number as u8; size.parse().unwrap()]).await?;
            }
        }
        ["closed-port"] => ws.send(TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string()).await?,
        ["end", name] => ws.send(end_of(name).await.to_string()).await?,
        _ => {}
    }
    while let Some(message) = ws.recv().await.transpose()? {
        if message.as_text() == Some("restart") {
            return ws.close_with(1012, "").await;
        }
        ws.feed(message).await?;
    }
    Ok(())
}

async fn end_of(name: &str) -> u16 {
    loop {
        if let Some(code) = ENDS.lock().unwrap().remove(name) {
            return code;
        }
        sleep(Duration::from_millis(10)).await;
    }
}
