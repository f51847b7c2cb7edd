//! Credentials stay out of events, errors and `Debug`.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use halyard_ws::Client;
use halyard_ws::client::Target;
use tokio::io::AsyncWriteExt;

use crate::peer::*;

#[tokio::test]
async fn no_credential_appears_in_events_errors_or_debug() {
    let log = tempfile::NamedTempFile::new().unwrap();
    // Global, because other tests' threads would switch off the events of a subscriber for this thread alone.
    let writer = Arc::new(log.reopen().unwrap());
    tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE).with_writer(writer).init();

    let proxy = serve(|mut tcp| async move {
        read_head(&mut tcp).await;
        tcp.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        let request = read_head(&mut tcp).await;
        let answer = match request.split(['/', '?']).nth(1).unwrap() {
            "moved" => refusal(302, "Location: /open?SECRET\r\n"),
            "open" => switching_with(&request, "Set-Cookie: SECRET\r\n"),
            _ => "HTTP/1.1 503 No\r\nLocation: /?SECRET\r\nSet-Cookie: SECRET\r\n\r\nbad token SECRET".into(),
        };
        tcp.write_all(answer.as_bytes()).await.unwrap();
    });
    let builder = Client::builder().proxy(format!("http://SECRET:SECRET@{}", proxy.await)).max_redirects(1);
    let builder = builder.header("Cookie", "SECRET").subprotocols(["bearer.SECRET"]);
    let client = builder.clone().build().unwrap();
    let target = |path| Target::new(format!("ws://SECRET:SECRET@hidden.test/{path}?SECRET")).header("X-Key", "SECRET");

    let mut feed = client.reconnecting(target("busy"));
    let update = feed.recv().await;
    let ws = client.connect(target("moved")).await.unwrap();
    let mut shown = format!("{builder:?} {client:?} {:?} {update:?} {feed:?} {ws:?} {:?}", target(""), ws.response());
    for error in [
        client.connect(target("busy")).await.unwrap_err(),
        client.connect("ws://SECRET:SECRET/SECRET@hidden.test").await.unwrap_err(),
        offline().build().unwrap().connect("ws://me:p@SECRET.SECRET/SECRET@hidden.test").await.unwrap_err(),
        client.connect(target("#")).await.unwrap_err(),
        client.connect("SECRET:SECRET@hidden.test").await.unwrap_err(),
        client.connect(target("").header("X-Key", "SECRET\n")).await.unwrap_err(),
        client.connect(target("").header("X-Key: SECRET", "")).await.unwrap_err(),
        builder.clone().proxy("SECRET://SECRET:SECRET@p").build().unwrap_err(),
        builder.clone().subprotocols(["bearer SECRET"]).build().unwrap_err(),
    ] {
        shown += &format!(" {error} {error:?}");
    }

    let events = std::fs::read_to_string(&log).unwrap();
    for event in ["following a redirect", "connected", "could not connect", "stage=Upgrade"] {
        assert!(events.lines().any(|line| line.contains(event) && line.contains("hidden.test:80")), "{event}");
    }
    for line in events.lines().chain([&*shown]) {
        assert!(!line.contains("secret.secret"), "{line}");
        assert!(!line.contains("SECRET") && !line.contains(&BASE64_STANDARD.encode("SECRET")), "{line}");
    }
    assert!(!shown.contains("secret"), "a URL's scheme and host are lowercased: {shown}");
}
