use halyard_ws::http::{Request, StatusCode};
use halyard_ws::{Client, WebSocket};
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::{ext::Protocol, upgrade::Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Starts HTTP/2 on `tcp`. `url` is any `http` URL of that server.
pub async fn start(tcp: TcpStream, url: &str) -> Result<SendRequest<String>> {
    tcp.set_nodelay(true)?;
    let (mut sender, mut connection) = Builder::new(TokioExecutor::new())
        .initial_connection_window_size(i32::MAX as u32)
        .initial_stream_window_size(250_000)
        .handshake(TokioIo::new(tcp))
        .await?;
    // hyper does not announce the server's SETTINGS, but they come before any response.
    tokio::select! {
        response = sender.send_request(Request::options(url).body(String::new())?) => drop(response?),
        ended = &mut connection => return Err(ended.map_or_else(Into::into, |()| "the server hung up".into())),
    }
    if !connection.is_extended_connect_protocol_enabled() {
        return Err("the server has no WebSockets over HTTP/2".into());
    }
    tokio::spawn(connection);
    Ok(sender)
}

/// Opens one more WebSocket, at an `http` URL. Clone `sender` to call this from several tasks.
pub async fn open(
    sender: &mut SendRequest<String>,
    client: &Client,
    url: &str,
) -> Result<WebSocket<TokioIo<Upgraded>>> {
    let request = Request::connect(url).extension(Protocol::from("websocket")).header("Sec-WebSocket-Version", 13);
    let mut response = sender.send_request(request.body(String::new())?).await?;
    if response.status() != StatusCode::OK {
        return Err(format!("the server answered {}", response.status()).into());
    }
    let stream = hyper::upgrade::on(&mut response).await?;
    Ok(client.adopt(TokioIo::new(stream), response.headers(), [])?)
}
