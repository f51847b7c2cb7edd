//! A program that forwards into a `Writer`, reads nothing, and ends.

use futures_util::SinkExt;
use halyard_ws::{Client, Server};
use tokio::time::sleep;

use crate::harness::*;

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

#[test]
fn a_writer_without_reader_delivers_although_the_program_ends() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let near = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let far = listener.accept().unwrap().0;
    let to_tokio = |socket: std::net::TcpStream| {
        socket.set_nonblocking(true).unwrap();
        tokio::net::TcpStream::from_std(socket).unwrap()
    };
    let client = std::thread::spawn(move || {
        runtime().block_on(async {
            let (mut writer, _) = adopt_client(Client::builder(), to_tokio(near)).split();
            for _ in 0..100 {
                writer.feed("job").await.unwrap();
            }
            SinkExt::close(&mut writer).await
        })
    });
    let done = runtime().block_on(async {
        let (mut ws, mut done) = (adopt_server(Server::builder(), to_tokio(far)), 0);
        while let Some(Ok(_)) = ws.recv().await {
            sleep(millis(if done == 0 { 50 } else { 2 })).await;
            done += 1;
            if ws.send("ack").await.is_err() {
                break;
            }
        }
        done
    });
    let outcome = client.join().unwrap();
    assert!(outcome.is_ok() && done == 100, "{outcome:?}, {done} of 100");
}
