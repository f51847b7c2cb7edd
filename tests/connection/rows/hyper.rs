//! A server behind hyper, as axum has it, and the library's client against such a server.

use halyard_ws::WebSocket;
use halyard_ws::client::ClientBuilder;
use halyard_ws::hyper::Upgrade;
use halyard_ws::server::ServerBuilder;
use tokio::net::TcpStream;

use super::{Bare, OverSocket, handshake};

pub type Http1 = Hyper<false>;
pub type Http2 = Hyper<true>;

pub struct Hyper<const HTTP2: bool>;

impl<const HTTP2: bool> OverSocket for Hyper<HTTP2> {
    async fn accept(builder: ServerBuilder, tcp: TcpStream, _: &str) -> WebSocket {
        let server = builder.build().unwrap();
        let opening = handshake::serve(tcp, move |mut request| Upgrade::new(&server, &mut request).unwrap().accept());
        opening.await.await.unwrap()
    }

    async fn connect(builder: ClientBuilder, tcp: TcpStream, _: &str) -> WebSocket {
        let builder = if HTTP2 { builder.http2() } else { builder };
        builder.build().unwrap().connect_over(tcp, "ws://localhost").await.unwrap()
    }

    async fn accept_bare(tcp: TcpStream, extensions: &str) -> impl Bare {
        handshake::accept(tcp, extensions).await
    }

    async fn connect_bare(tcp: TcpStream, extensions: &str) -> impl Bare {
        if HTTP2 {
            handshake::connect_http2(tcp, extensions).await
        } else {
            handshake::connect_http1(tcp, extensions).await
        }
    }
}
