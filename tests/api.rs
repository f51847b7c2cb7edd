//! The auto traits of the public types and futures. Compiling this file is the test.

use std::panic::{RefUnwindSafe, UnwindSafe};

use halyard_ws::broadcast::{Hub, HubBuilder, HubStats, Receipt, Subscription};
use halyard_ws::client::{ClientBuilder, Handshake, Interruption, Reconnecting, Target, Update};
use halyard_ws::http::{Request, Response, Uri};
use halyard_ws::server::{Closes, Incoming, Listener, Refusals, ServerBuilder, Stats};
use halyard_ws::{
    ByteStream, Chunk, Client, CloseCode, CloseFrame, Error, Event, Events, Message, MessageWriter, Prepared,
    RawStream, Reader, Receiver, ReuniteError, Role, Sender, Server, Text, WebSocket, WireProtocol, Writer, error,
    frame,
};
use tokio::io::{AsyncRead, AsyncWrite};

fn movable<T: Send + Unpin + 'static>() {}
fn shareable<T: Send + Sync + Unpin + 'static>() {}
fn unwind_safe<T: UnwindSafe + RefUnwindSafe>() {}
fn boxable<T: std::error::Error + Send + Sync + 'static>() {}
fn sendable(_: impl Future + Send) {}
fn spawnable(_: impl Future + Send + 'static) {}

/// Not `Sync`, which many transports are not.
trait Transport: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl Transport for tokio::net::TcpStream {}

#[test]
fn handles_can_cross_threads() {
    fn over<S: Transport>() {
        movable::<(WebSocket<S>, Events<S>, ByteStream<S>, Incoming<S>, MessageWriter<'static, S>, RawStream<S>)>();
        shareable::<(Reader<S>, Writer<S>)>();
    }
    over::<tokio::net::TcpStream>();
    shareable::<(WebSocket, Events, ByteStream, Incoming, MessageWriter<'static>, Sender, Receiver)>();
    shareable::<(Client, ClientBuilder, Target, Handshake, Server, ServerBuilder)>();
    shareable::<(Hub, HubBuilder, Subscription, Receipt, frame::Codec, RawStream)>();
    movable::<(Listener, Reconnecting)>();
    #[cfg(unix)]
    movable::<Listener<std::os::unix::net::SocketAddr>>();
}

#[test]
fn values_can_cross_threads() {
    shareable::<ReuniteError>();
    shareable::<(Message, Text, Chunk, Event, Prepared, CloseCode, CloseFrame, Role, WireProtocol)>();
    shareable::<(Update, Interruption, Stats, Refusals, Closes, HubStats, frame::Frame, frame::OpCode, error::Stage)>();
    #[cfg(feature = "deflate")]
    shareable::<halyard_ws::Deflate>();
}

#[test]
fn no_feature_takes_unwind_safety_away() {
    unwind_safe::<(Client, ClientBuilder, Target, Handshake, error::HandshakeError)>();
    unwind_safe::<(Hub, HubBuilder, Subscription, Receipt)>();
}

#[test]
fn errors_can_be_boxed_and_cross_threads() {
    boxable::<Error>();
    boxable::<error::ConfigError>();
    boxable::<error::ConnectError>();
    boxable::<error::ExtensionError>();
    boxable::<error::HandshakeError>();
    boxable::<error::Misuse>();
    boxable::<error::Timeout>();
    boxable::<error::TrySendError>();
    boxable::<error::Violation>();
    shareable::<error::ConnectCause>();
}

/// The calls are awaited, because the compiler can fail to prove `Send` for a future only once it is inside another.
#[test]
fn the_futures_of_a_connection_are_send() {
    macro_rules! read {
        ($handle:ident) => {
            _ = ($handle.recv().await, $handle.recv_event().await, $handle.recv_chunk().await, $handle.drain().await);
        };
    }
    macro_rules! write_and_close {
        ($handle:ident, $prepared:ident) => {
            _ = ($handle.send("").await, $handle.feed("").await, $handle.send_uncompressed("").await);
            _ = ($handle.send_prepared(&$prepared).await, $handle.feed_prepared(&$prepared).await);
            _ = ($handle.ping("").await, $handle.pong("").await, $handle.flush().await);
            _ = $handle.stream_text().write("").await;
            _ = $handle.stream_binary().finish().await;
            _ = ($handle.start_close(1000, "").await, $handle.close_with(1000, "").await, $handle.close().await);
        };
    }
    fn over<S: Transport>(mut ws: WebSocket<S>, mut writer: Writer<S>, mut reader: Reader<S>, prepared: Prepared) {
        spawnable(async move {
            write_and_close!(ws, prepared);
            write_and_close!(writer, prepared);
            read!(ws);
            read!(reader);
        });
    }
    let _ = over::<tokio::net::TcpStream>;
    let _ = |sender: Sender, mut receiver: Receiver| {
        spawnable(async move {
            _ = (sender.send("").await, sender.flush().await, receiver.recv().await);
            _ = (sender.close_with(1000, "").await, sender.close().await, sender.closed().await);
        });
    };
}

#[test]
fn the_futures_of_a_client_are_send() {
    fn over<S: Transport>(client: Client, io: [S; 2], mut feed: Reconnecting) {
        spawnable(halyard_ws::connect(""));
        spawnable(async move {
            let [first, second] = io;
            _ = (halyard_ws::connect("").await, halyard_ws::connect(Request::new(())).await);
            _ = (client.connect("").await, client.connect(Target::new("")).await, feed.recv().await);
            _ = (client.connect_framed("").await, client.connect(&Uri::default()).await);
            _ = (client.connect_over(first, "").await, client.connect_over(second, Request::new(())).await);
        });
    }
    let _ = over::<tokio::net::TcpStream>;
}

#[test]
fn the_future_of_connect_is_sync() {
    fn is_sync(_: impl Future + Sync) {}
    is_sync(halyard_ws::connect(""));
    is_sync(Client::default().connect(""));
}

#[test]
fn the_futures_of_a_server_are_send() {
    fn over<S: Transport>(server: &Server, io: fn() -> S, incoming: fn() -> Incoming<S>, listener: Listener) {
        sendable(server.bind(""));
        spawnable(halyard_ws::accept(io()));
        spawnable(server.accept(io()));
        spawnable(server.read_request(io()));
        spawnable(server.shutdown());
        spawnable(incoming().accept());
        spawnable(incoming().accept_framed());
        spawnable(incoming().refuse(Response::new("")));
        spawnable(listener.serve(async |incoming| incoming.accept().await.map(drop)));
    }
    let _ = over::<tokio::net::TcpStream>;
}

#[test]
fn the_futures_of_a_hub_are_send() {
    let _ = |hub: Hub, subscription: Subscription, receipt: Receipt| {
        spawnable(async move { _ = (hub.publish_wait("", "").await, subscription.ready().await, receipt.await) });
    };
}

#[test]
fn a_type_that_converts_into_a_target_is_one() {
    struct Feed;
    impl From<Feed> for Target {
        fn from(_: Feed) -> Self {
            Self::new("ws://localhost/feed")
        }
    }
    spawnable(halyard_ws::connect(Feed));
}

/// A glob import hides the prelude's `Result` behind the crate's.
#[test]
fn the_result_alias_can_stand_for_the_preludes() {
    use halyard_ws::*;

    trait Outcome {}
    impl<T, E> Outcome for Result<T, E> {}
    fn is_outcome(_: impl Outcome) {}

    let numbers = ["1"].into_iter().map(str::parse).collect::<Result<Vec<u8>, _>>();
    is_outcome(numbers);
    let _: Option<u8> = Some("1".parse()).and_then(Result::ok);
    let _: Result<u8, &str> = Result::Err("another error");
    let _: Result<()> = std::result::Result::Err(Error::Closed);
}

#[cfg(feature = "tls")]
#[test]
fn tls_settings_can_cross_threads() {
    use halyard_ws::tls::{ClientTls, Identity, Roots, ServerTls};

    shareable::<(ClientTls, ServerTls, Identity, Roots)>();
}

#[cfg(feature = "hyper")]
#[test]
fn hyper_upgrades_can_cross_threads() {
    use halyard_ws::hyper::{Refusal, Upgrade};

    shareable::<Upgrade>();
    boxable::<Refusal>();
    let _ = |upgrade: Upgrade| spawnable(upgrade.accept::<String>().1);
}

#[cfg(feature = "axum")]
#[test]
fn axum_extractors_can_cross_threads() {
    shareable::<(halyard_ws::axum::WebSocketRequest, halyard_ws::axum::Upgrade)>();
}

#[cfg(feature = "redis")]
#[test]
fn what_redis_adds_can_cross_threads() {
    use halyard_ws::broadcast::{HubEvent, HubEvents, Redis};

    shareable::<(Redis, HubEvent, HubEvents, error::RedisErrorKind)>();
    unwind_safe::<(Redis, HubEvents)>();
    boxable::<error::RedisError>();
    let _ = |mut events: HubEvents| spawnable(async move { events.recv().await });
}
