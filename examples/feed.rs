//! A feed that looks after itself: it subscribes on each connection, sends a heartbeat, notices silence and
//! reconnects. It sends each line of stdin, waiting out any outage first, and prints each text message.
//!
//! ```text
//! cargo run --example echo_server
//! cargo run --example feed -- ws://127.0.0.1:9001 "subscribe prices"
//! ```
//!
//! Stop the server, type a line, and start the server again. The end of stdin closes the feed.

use std::process::ExitCode;
use std::time::Duration;

use halyard_ws::client::{FeedSender, Update, Updates};
use halyard_ws::{Client, Error, Message, WebSocket};
use tokio::io::{AsyncBufReadExt, BufReader};

const HEARTBEAT: &str = "ping";

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Some((url, subscriptions)) = arguments.split_first().filter(|(url, _)| !url.starts_with('-')) else {
        eprintln!("usage: feed URL [SUBSCRIPTION]...");
        return ExitCode::FAILURE;
    };
    let subscriptions = subscriptions.to_vec();
    let (sender, updates) = Client::default()
        .reconnecting(url)
        .after_connect(move |ws| subscribe(ws, subscriptions.clone()))
        .heartbeat(Duration::from_secs(10), HEARTBEAT)
        .idle_timeout(Duration::from_secs(35))
        .spawn();

    let mut printing = std::pin::pin!(print(updates));
    let outcome = tokio::select! {
        biased;
        sent = send_stdin(sender) => printing.await.and(sent),
        printed = &mut printing => printed,
    };
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    // Returning would wait for the thread that reads stdin.
    std::process::exit(outcome.is_err().into())
}

async fn subscribe(mut ws: WebSocket, subscriptions: Vec<String>) -> Result<WebSocket, Error> {
    for subscription in subscriptions {
        ws.send(subscription).await?;
    }
    Ok(ws)
}

async fn send_stdin(sender: FeedSender) -> Result<(), Error> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    let sending = async {
        while let Some(line) = lines.next_line().await? {
            sender.send(line).await?;
        }
        Ok(())
    };
    sending.await.and(sender.close().await)
}

async fn print(mut updates: Updates) -> Result<(), Error> {
    while let Some(update) = updates.recv().await {
        match update? {
            Update::Connected { gap: None, .. } => println!("-- connected"),
            Update::Connected { gap: Some(gap), .. } => println!("-- reconnected after {gap:.1?}"),
            Update::Message(Message::Text(text)) if text != HEARTBEAT => println!("{text}"),
            Update::Message(_) => {}
            Update::Interrupted { cause, retry_in, .. } => println!("-- {cause}; trying again in {retry_in:.1?}"),
        }
    }
    Ok(())
}
