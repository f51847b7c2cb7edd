//! Sends each line of stdin as a text message, and prints each text message as a line.
//!
//! ```text
//! cargo run --example client -- ws://127.0.0.1:9001
//! ```

use std::error::Error;
use std::process::ExitCode;

use futures_util::StreamExt;
use halyard_ws::{Client, Message, Reader, Writer};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter};

const USAGE: &str = "usage: client URL [--deflate] [--ca PEM] [--proxy URL] [--proxy-ca PEM] [--hixie]";

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

fn main() -> ExitCode {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().expect("cannot start Tokio");
    let outcome = runtime.block_on(run());
    // A read of stdin cannot be cancelled, and an ordinary shutdown would wait for the next line.
    runtime.shutdown_background();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Outcome {
    let Some((client, url)) = parse_arguments()? else {
        println!("{USAGE}");
        return Ok(());
    };
    let (mut writer, reader) = client.connect(url).await?.split();
    let mut input = Ok(());
    let sending = async {
        input = send_lines(&mut writer).await;
        // The reader reports any failure, after it has printed the messages that came before it.
        let _ = writer.close().await;
        std::future::pending().await
    };
    // Both at once: a server that echoes stops reading while its replies are not being read.
    tokio::select! {
        outcome = print_messages(reader) => outcome?,
        () = sending => {}
    }
    Ok(input.map_err(|error| format!("cannot read stdin: {error}"))?)
}

/// Returns at the end of stdin, or when nothing more can be sent.
async fn send_lines(writer: &mut Writer) -> std::io::Result<()> {
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while let Some(line) = lines.next_line().await? {
        if writer.send(line).await.is_err() {
            break;
        }
    }
    Ok(())
}

async fn print_messages(reader: Reader) -> Outcome {
    // Printing in batches is quick enough to keep up with sending. A backlog of replies could outlast `close_timeout`.
    let mut batches = reader.ready_chunks(256);
    let mut stdout = BufWriter::new(tokio::io::stdout());
    while let Some(batch) = batches.next().await {
        for message in batch {
            match message {
                Ok(Message::Text(text)) => stdout.write_all(&[text.as_bytes(), b"\n"].concat()).await?,
                Ok(Message::Binary(_)) => {}
                Err(error) => {
                    stdout.flush().await?;
                    return Err(error.into());
                }
            }
        }
        stdout.flush().await?;
    }
    Ok(())
}

/// Gives `None` if the user asked for help.
fn parse_arguments() -> Outcome<Option<(Client, String)>> {
    let mut builder = Client::builder();
    let mut url = None;
    let mut arguments = std::env::args_os().skip(1).map(|argument| argument.to_string_lossy().into_owned());
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().ok_or(format!("{argument} needs a value\n{USAGE}"));
        match argument.as_str() {
            "-h" | "--help" => return Ok(None),
            "--proxy" => builder = builder.proxy(value()?),
            #[cfg(feature = "deflate")]
            "--deflate" => builder = builder.deflate(halyard_ws::Deflate::new()),
            #[cfg(not(feature = "deflate"))]
            "--deflate" => return Err("--deflate needs a build with `--features deflate`".into()),
            #[cfg(feature = "tls")]
            "--ca" => builder = builder.tls(trusting(value()?)?),
            #[cfg(feature = "tls")]
            "--proxy-ca" => builder = builder.proxy_tls(trusting(value()?)?),
            #[cfg(not(feature = "tls"))]
            "--ca" | "--proxy-ca" => return Err(format!("{argument} needs a build with `--features tls`").into()),
            #[cfg(feature = "hixie")]
            "--hixie" => builder = builder.hixie(),
            #[cfg(not(feature = "hixie"))]
            "--hixie" => return Err("--hixie needs a build with `--features hixie`".into()),
            flag if flag.starts_with('-') => {
                // What follows `=` may hold a password.
                let name = flag.split_inclusive('=').next().unwrap_or(flag);
                return Err(format!("unknown option {name}\n{USAGE}").into());
            }
            _ if url.is_some() => return Err(format!("more than one URL\n{USAGE}").into()),
            _ => url = Some(argument),
        }
    }
    Ok(Some((builder.build()?, url.ok_or(format!("no URL\n{USAGE}"))?)))
}

#[cfg(feature = "tls")]
fn trusting(path: String) -> Outcome<halyard_ws::tls::ClientTls> {
    use halyard_ws::tls::{ClientTls, Roots};

    Ok(ClientTls::new().trust(Roots::from_pem_file(path)?))
}
