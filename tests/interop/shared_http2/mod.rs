//! Several WebSockets on one HTTP/2 connection. tests/manual.rs checks that docs/http2.md shows `recipe.rs`.

mod recipe;

use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use halyard_ws::http::{Method, Request, Response, StatusCode};
use halyard_ws::hyper::Upgrade;
use halyard_ws::{Client, Error, Server};
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::time::{sleep, timeout};

use crate::programs::PATIENCE;

async fn sockets() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).await.unwrap(), listener.accept().await.unwrap().0)
}

fn echo_or_refuse(mut request: Request<hyper::body::Incoming>) -> Response<String> {
    match Upgrade::new(&Server::default(), &mut request) {
        Ok(_) if request.uri().path() == "/private" => {
            Response::builder().status(StatusCode::FORBIDDEN).body(String::new()).unwrap()
        }
        Ok(upgrade) => {
            let (response, opening) = upgrade.accept();
            tokio::spawn(async move {
                let mut ws = opening.await?;
                while let Some(message) = ws.recv().await {
                    ws.feed(message?).await?;
                }
                Ok::<_, Error>(())
            });
            response
        }
        Err(refusal) => refusal.into_response(),
    }
}

/// A socket whose server is late with its SETTINGS, and the method of each request that the server gets.
async fn slow_server(has_websockets: bool) -> (TcpStream, UnboundedReceiver<Method>) {
    let ((near, far), (record, methods)) = (sockets().await, unbounded_channel());
    let mut http = Builder::new(TokioExecutor::new());
    if has_websockets {
        http.enable_connect_protocol();
    }
    let service = service_fn(move |request: Request<_>| {
        let _ = record.send(request.method().clone());
        ready(Ok::<_, Infallible>(echo_or_refuse(request)))
    });
    tokio::spawn(async move {
        sleep(Duration::from_millis(200)).await;
        http.serve_connection(TokioIo::new(far), service).await
    });
    (near, methods)
}

#[tokio::test]
async fn websockets_share_a_socket_and_end_one_by_one() {
    let test = async {
        let (client, (tcp, _)) = (Client::default(), slow_server(true).await);
        let mut sender = recipe::start(tcp, "http://localhost/").await.unwrap();
        let refusal = recipe::open(&mut sender, &client, "http://localhost/private").await.unwrap_err();
        assert!(refusal.to_string().contains("403"), "{refusal}");

        let mut all = Vec::new();
        for index in 0..3 {
            let mut ws = recipe::open(&mut sender, &client, "http://localhost/echo").await.unwrap();
            ws.send(index.to_string()).await.unwrap();
            all.push(ws);
        }
        drop(sender);
        for (index, mut ws) in all.into_iter().enumerate().rev() {
            assert_eq!(ws.recv().await.unwrap().unwrap(), index.to_string().into());
            ws.send("again").await.unwrap();
            assert_eq!(ws.recv().await.unwrap().unwrap(), "again".into());
            ws.close().await.unwrap();
        }
    };
    timeout(PATIENCE, test).await.unwrap();
}

#[tokio::test]
async fn a_server_without_websockets_is_not_asked_for_one() {
    let (tcp, mut methods) = slow_server(false).await;
    let error = timeout(PATIENCE, recipe::start(tcp, "http://localhost/")).await.unwrap().unwrap_err();
    assert!(error.to_string().contains("no WebSockets"), "{error}");
    assert_eq!((methods.try_recv().ok(), methods.try_recv().ok()), (Some(Method::OPTIONS), None));
}

#[tokio::test]
async fn a_server_that_hangs_up_before_its_settings_is_an_error() {
    let (tcp, _) = sockets().await;
    assert!(timeout(PATIENCE, recipe::start(tcp, "http://localhost/")).await.unwrap().is_err());
}
