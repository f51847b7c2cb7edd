//! Sends each TEXT, and prints each frame of the connection until it ends: `>` for those sent, `<` for those received.
//!
//! ```text
//! cargo run --example frames -- ws://127.0.0.1:9001 hello
//! ```

use std::error::Error;
use std::io::Write;
use std::process::ExitCode;

use futures_util::{SinkExt, StreamExt};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::{Client, CloseFrame, RawStream};
use tokio_util::codec::Framed;

const USAGE: &str = "usage: frames URL [TEXT]...";
const SHOWN_BYTES: usize = 64;

type Outcome = Result<(), Box<dyn Error>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("frames: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Outcome {
    let mut arguments = std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into_owned());
    let url = arguments.next().filter(|url| !url.starts_with('-')).ok_or(USAGE)?;
    let (mut frames, _) = Client::default().connect_framed(url).await?;
    for text in arguments {
        send(&mut frames, Frame::new(OpCode::Text, text)).await?;
    }
    while let Some(frame) = frames.next().await.transpose()? {
        print('<', &frame)?;
        match frame.opcode() {
            OpCode::Ping => send(&mut frames, Frame::pong(frame.into_payload())).await?,
            OpCode::Close => return send(&mut frames, Frame::close(CloseFrame::from_payload(frame.payload())?)).await,
            _ => {}
        }
    }
    Err(halyard_ws::Error::ConnectionLost.into())
}

async fn send(frames: &mut Framed<RawStream, Codec>, frame: Frame) -> Outcome {
    frames.send(frame.clone()).await?;
    print('>', &frame)
}

/// Payloads are escaped, so that a server cannot write control sequences to the terminal.
fn print(direction: char, frame: &Frame) -> Outcome {
    let payload = frame.payload();
    let contents = match (frame.opcode(), CloseFrame::from_payload(payload)) {
        (OpCode::Close, Ok(close)) => format!("{} {:?}", close.code(), close.reason()),
        _ if payload.len() > SHOWN_BYTES => format!("\"{}\"...", payload[..SHOWN_BYTES].escape_ascii()),
        _ => format!("\"{}\"", payload.escape_ascii()),
    };
    let fin = if frame.is_final() { "" } else { " unfinished" };
    Ok(writeln!(std::io::stdout(), "{direction} {:?}{fin}, {} bytes: {contents}", frame.opcode(), payload.len())?)
}
