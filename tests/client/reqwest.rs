//! A connection that reqwest upgrades, and that the client then adopts.

use std::error::Error;
use std::net::SocketAddr;

use halyard_ws::{Client, WebSocket};

use crate::peer::*;

async fn open(client: &Client, server: SocketAddr) -> Result<WebSocket<reqwest::Upgraded>, Box<dyn Error>> {
    let http = reqwest::Client::builder().no_proxy().http1_only().build()?;
    let handshake = client.handshake();
    let response = http.get(format!("http://{server}/feed")).headers(handshake.headers()).send().await?;
    handshake.check(response.status(), response.headers())?;
    let headers = response.headers().clone();
    Ok(client.adopt(response.upgrade().await?, &headers, [])?)
}

/// reqwest writes names in lower case.
fn accepting(request: &str, extra: &str) -> String {
    switching_with(&request.replace("sec-websocket-key", "Sec-WebSocket-Key"), extra)
}

#[tokio::test]
async fn a_connection_upgraded_by_reqwest_is_adopted() {
    assert_echoes(open(&Client::default(), serve(echo).await).await.unwrap()).await;
}

#[cfg(feature = "deflate")]
#[tokio::test]
async fn reqwest_carries_the_clients_offer_and_a_frame_behind_the_101_is_kept() {
    let (server, mut requests) = scripted(|request| {
        let head = accepting(request, "Sec-WebSocket-Protocol: b\r\nSec-WebSocket-Extensions: permessage-deflate\r\n");
        [head.as_bytes(), b"\xc1\x07\xf2\x48\xcd\xc9\xc9\x07\x00"].concat()
    })
    .await;
    let client = direct().subprotocols(["a", "b"]).header("X-A", "1").deflate(halyard_ws::Deflate::new().required());
    let client = client.build().unwrap();
    let mut ws = open(&client, server).await.unwrap();
    assert_eq!(ws.subprotocol(), Some("b"));
    assert_eq!(ws.recv().await.unwrap().unwrap(), "Hello".into());
    let request = requests.recv().await.unwrap();
    assert_eq!((field(&request, "x-a"), field(&request, "sec-websocket-protocol")), (Some("1"), Some("a, b")));
    assert!(field(&request, "sec-websocket-extensions").unwrap().starts_with("permessage-deflate"));

    let (declining, _) = scripted(|request| accepting(request, "")).await;
    let error = *open(&client, declining).await.unwrap_err().downcast().unwrap();
    assert_eq!(fault::<()>(Err(error)), "Upgrade CompressionDeclined");
}

#[tokio::test]
async fn an_answer_through_reqwest_is_checked_like_any_other() {
    for (usual, other, cause) in [
        ("101 Switching Protocols", "401 No", "Rejected(401)"),
        ("Accept: ", "Accept: x", "WrongAccept"),
        ("Upgrade: websocket", "Upgrade: h2c", "WrongUpgrade"),
        ("X-A", "Sec-WebSocket-Protocol", "WrongSubprotocol"),
        ("X-A", "Sec-WebSocket-Extensions", "Extension(NotOffered)"),
    ] {
        let (server, _) = scripted(move |request| accepting(request, "X-A: a\r\n").replace(usual, other)).await;
        let error = *open(&Client::default(), server).await.unwrap_err().downcast().unwrap();
        assert_eq!(fault::<()>(Err(error)), format!("Upgrade {cause}"));
    }
}
