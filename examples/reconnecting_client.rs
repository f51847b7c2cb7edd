//! Follows a feed across outages: sends its subscriptions on each connection, prints each text message as a line,
//! and reports every gap.
//!
//! ```text
//! cargo run --example reconnecting_client -- ws://127.0.0.1:9001 "subscribe prices"
//! ```
//!
//! With `TOKEN_FILE` set, a bearer token is read from that file before each attempt.

use std::process::ExitCode;

use halyard_ws::client::{Target, Update};
use halyard_ws::{Client, Error, Message, WebSocket};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Some((url, subscriptions)) = arguments.split_first().filter(|(url, _)| !url.starts_with('-')) else {
        eprintln!("usage: reconnecting_client URL [SUBSCRIPTION]...");
        return ExitCode::FAILURE;
    };
    match follow(url, subscriptions).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn follow(url: &str, subscriptions: &[String]) -> Result<(), Error> {
    let mut feed = Client::default().reconnecting(url).before_attempt(authorize);
    while let Some(update) = feed.recv().await {
        match update? {
            Update::Connected { gap, .. } => {
                match gap {
                    Some(gap) => println!("-- reconnected after {gap:.1?}; messages may be missing"),
                    None => println!("-- connected"),
                }
                if let Some(ws) = feed.connection() {
                    // If this fails the connection is gone, and the next update says so.
                    let _ = subscribe(ws, subscriptions).await;
                }
            }
            Update::Message(Message::Text(text)) => println!("{}", &*text),
            Update::Message(Message::Binary(_)) => {}
            Update::Interrupted { cause, retry_in, .. } => eprintln!("{cause}; trying again in {retry_in:.1?}"),
        }
    }
    Ok(())
}

async fn authorize(target: Target) -> Result<Target, Error> {
    let Some(path) = std::env::var_os("TOKEN_FILE") else { return Ok(target) };
    let token = std::fs::read_to_string(path)
        .map_err(|error| std::io::Error::new(error.kind(), format!("cannot read TOKEN_FILE: {error}")))?;
    Ok(target.header("Authorization", format!("Bearer {}", token.trim())))
}

async fn subscribe(ws: &mut WebSocket, subscriptions: &[String]) -> Result<(), Error> {
    for subscription in subscriptions {
        ws.feed(subscription.as_str()).await?;
    }
    ws.flush().await
}
