//! A chat with rooms: the page and its WebSocket on one port.
//!
//! ```text
//! cargo run --example chat --features json
//! ```
//!
//! With `--redis URL`, several nodes share their rooms:
//!
//! ```text
//! cargo run --example chat --features json,redis -- 127.0.0.1:8081 --redis redis://127.0.0.1
//! cargo run --example chat --features json,redis -- 127.0.0.1:8082 --redis redis://127.0.0.1
//! ```

mod page;
mod rooms;

use std::error::Error;
use std::process::ExitCode;
use std::sync::Arc;

use halyard_ws::http::StatusCode;
use halyard_ws::server::Incoming;
use halyard_ws::{CloseCode, Deflate, Message, Server};

use crate::rooms::Rooms;

const USAGE: &str = "usage: chat [ADDR] [--redis URL]";
const MAX_LINE_BYTES: usize = 4096;
const MAX_NAME_CHARS: usize = 32;

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("chat: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), Box<dyn Error>> {
    let (mut address, mut redis_url) = (None, None);
    let mut arguments = std::env::args().skip(1);
    while let Some(argument) = arguments.next() {
        match argument.as_str() {
            "--redis" => redis_url = Some(arguments.next().ok_or(USAGE)?),
            _ if address.is_none() && !argument.starts_with('-') => address = Some(argument),
            _ => return Err(USAGE.into()),
        }
    }

    let rooms = match redis_url {
        #[cfg(feature = "redis")]
        Some(url) => Rooms::on_redis(url).map_err(|error| format!("cannot use --redis: {error}"))?,
        #[cfg(not(feature = "redis"))]
        Some(_) => return Err("--redis needs a build with `--features json,redis`".into()),
        None => Rooms::on_this_node(),
    };
    let server = Server::builder()
        .deflate(Deflate::new())
        .max_message_size(MAX_LINE_BYTES)
        .plain_http(|request| async move { page::respond(&request) })
        .build()?;
    let listener = server.bind(address.as_deref().unwrap_or("127.0.0.1:8080")).await?;
    println!("open http://{}", listener.local_addr());
    let handler = move |incoming| serve_visitor(incoming, rooms.clone());
    listener.shutdown_on(tokio::signal::ctrl_c()).serve(handler).await;
    Ok(())
}

/// Serves one visitor, from their request for `/socket?room=ROOM&name=NAME` until they leave.
async fn serve_visitor(incoming: Incoming, rooms: Arc<Rooms>) -> Result<(), halyard_ws::Error> {
    let (Some(room), Some(name)) = (name_in_query(&incoming, "room"), name_in_query(&incoming, "name")) else {
        let problem = format!("`room` and `name` must each have 1 to {MAX_NAME_CHARS} characters\n");
        return incoming.refuse(page::plain(StatusCode::BAD_REQUEST, problem)).await;
    };
    let mut ws = incoming.accept().await?;
    // The other members' lines are sent to this visitor while the task waits in `recv`.
    let [subscription, _notices] = rooms.join(&mut ws, &room).await?;
    while let Some(message) = ws.recv().await {
        let Message::Text(text) = message? else {
            return ws.close_with(CloseCode::UNSUPPORTED_DATA, "text only").await;
        };
        let line = rooms::line(&name, &text)?;
        subscription.publish(line.clone());
        // `publish` reaches only the other members. The speaker's page shows the line when it comes back.
        ws.send(line).await?;
    }
    Ok(())
}

fn name_in_query(incoming: &Incoming, key: &str) -> Option<String> {
    let query = incoming.request().uri().query()?;
    let (_, value) = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == key)?;
    Some(value.trim().to_owned()).filter(|value| (1..=MAX_NAME_CHARS).contains(&value.chars().count()))
}
