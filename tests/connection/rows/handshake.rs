//! Opening handshakes by hyper alone, which leave the bare stream.

use std::convert::Infallible;
use std::sync::Mutex;

use hyper::body::Incoming;
use hyper::upgrade::{self, Upgraded};
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;

use crate::harness::agreed;

/// Serves one request, over HTTP/1.1 or over HTTP/2 with the windows of docs/http2.md.
pub async fn serve<T: Send + 'static>(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    respond: impl FnOnce(Request<Incoming>) -> (Response<String>, T) + Send + 'static,
) -> T {
    let (sender, outcome) = oneshot::channel();
    let once = Mutex::new(Some((respond, sender)));
    let service = hyper::service::service_fn(move |request| {
        let (respond, sender) = once.lock().unwrap().take().expect("a second request");
        let (response, outcome) = respond(request);
        let _ = sender.send(outcome);
        std::future::ready(Ok::<_, Infallible>(response))
    });
    let mut http = auto::Builder::new(TokioExecutor::new());
    http.http2()
        .enable_connect_protocol()
        .initial_connection_window_size(i32::MAX as u32)
        .initial_stream_window_size(250_000);
    tokio::spawn(http.serve_connection_with_upgrades(TokioIo::new(io), service).into_owned());
    outcome.await.unwrap()
}

pub async fn accept(io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static, extensions: &str) -> TokioIo<Upgraded> {
    let mut response = Response::builder();
    response.headers_mut().unwrap().extend(agreed(extensions));
    let upgrading = serve(io, |request| {
        if let Some(key) = request.headers().get("sec-websocket-key") {
            response = response.status(101).header("connection", "upgrade").header("upgrade", "websocket");
            response = response.header("sec-websocket-accept", derive_accept_key(key.as_bytes()));
        }
        (response.body(String::new()).unwrap(), upgrade::on(request))
    });
    TokioIo::new(upgrading.await.await.unwrap())
}

pub async fn connect_http1(
    io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    extensions: &str,
) -> TokioIo<Upgraded> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(io)).await.unwrap();
    tokio::spawn(connection.with_upgrades());
    let request = Request::get("/").header("host", "localhost").header("sec-websocket-key", "dGhlIHNhbXBsZSBub25jZQ==");
    let request = request.header("connection", "upgrade").header("upgrade", "websocket");
    upgraded(sender.send_request(offering(request, extensions)).await.unwrap()).await
}

#[cfg(feature = "hyper")]
pub async fn connect_http2(tcp: tokio::net::TcpStream, extensions: &str) -> TokioIo<Upgraded> {
    let mut http = hyper::client::conn::http2::Builder::new(TokioExecutor::new());
    http.initial_connection_window_size(i32::MAX as u32).initial_stream_window_size(250_000);
    let (mut sender, connection) = http.handshake(TokioIo::new(tcp)).await.unwrap();
    tokio::spawn(connection);
    let request = Request::connect("http://localhost/").extension(hyper::ext::Protocol::from_static("websocket"));
    upgraded(sender.send_request(offering(request, extensions)).await.unwrap()).await
}

fn offering(request: hyper::http::request::Builder, extensions: &str) -> Request<String> {
    let mut request = request.header("sec-websocket-version", "13").body(String::new()).unwrap();
    request.headers_mut().extend(agreed(extensions));
    request
}

async fn upgraded(response: Response<Incoming>) -> TokioIo<Upgraded> {
    TokioIo::new(upgrade::on(response).await.unwrap())
}
