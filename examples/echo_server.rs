//! Sends every message back. Prints the address that it listens on, and shuts down gracefully on Ctrl-C.

use std::error::Error;
use std::num::NonZeroUsize;
use std::process::ExitCode;

use halyard_ws::Server;
use halyard_ws::server::{Incoming, ServerBuilder};
use tokio::runtime::Builder;

const USAGE: &str = "usage: echo_server [ADDR] [--threads N] [--deflate] [--flush-each] [--allow-origin ORIGIN] \
                     [--cert PEM --key PEM] [--hixie] [--memory-budget MIB]";

struct Options {
    address: String,
    threads: Option<NonZeroUsize>,
    flush_each: bool,
    server: Server,
}

fn main() -> ExitCode {
    match parse(std::env::args().skip(1)).and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("echo_server: {error}");
            ExitCode::FAILURE
        }
    }
}

/// `feed` only queues each reply, so the replies to a burst of messages share one write.
async fn echo(incoming: Incoming) -> Result<(), halyard_ws::Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.feed(message?).await?;
    }
    Ok(())
}

async fn echo_flushing_each(incoming: Incoming) -> Result<(), halyard_ws::Error> {
    let mut ws = incoming.accept().await?;
    while let Some(message) = ws.recv().await {
        ws.send(message?).await?;
    }
    Ok(())
}

fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let runtime = match options.threads.map(NonZeroUsize::get) {
        Some(1) => Builder::new_current_thread().enable_all().build(),
        Some(threads) => Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
        None => Builder::new_multi_thread().enable_all().build(),
    };
    runtime?.block_on(async {
        let listener = options.server.bind(&options.address).await?.shutdown_on(tokio::signal::ctrl_c());
        println!("listening on {}", listener.local_addr());
        if options.flush_each {
            listener.serve(echo_flushing_each).await;
        } else {
            listener.serve(echo).await;
        }
        Ok(())
    })
}

fn parse(mut arguments: impl Iterator<Item = String>) -> Result<Options, Box<dyn Error>> {
    let mut builder = Server::builder();
    let (mut address, mut threads, mut flush_each, mut cert, mut key) = (None, None, false, None, None);
    while let Some(argument) = arguments.next() {
        let mut value = || arguments.next().ok_or_else(|| format!("{argument} needs a value\n{USAGE}"));
        match argument.as_str() {
            "--threads" => threads = Some(value()?.parse().map_err(|_| "--threads needs a number from 1 up")?),
            "--memory-budget" => {
                let mib: usize = value()?.parse().map_err(|_| "--memory-budget needs a number of MiB")?;
                builder = builder.memory_budget(mib.saturating_mul(1 << 20));
            }
            "--flush-each" => flush_each = true,
            "--allow-origin" => builder = builder.allow_origin(value()?),
            "--cert" => cert = Some(value()?),
            "--key" => key = Some(value()?),
            #[cfg(feature = "deflate")]
            "--deflate" => builder = builder.deflate(halyard_ws::Deflate::new()),
            #[cfg(not(feature = "deflate"))]
            "--deflate" => return Err("--deflate needs a build with `--features deflate`".into()),
            #[cfg(feature = "hixie")]
            "--hixie" => builder = builder.hixie(),
            #[cfg(not(feature = "hixie"))]
            "--hixie" => return Err("--hixie needs a build with `--features hixie`".into()),
            "--help" | "-h" => {
                println!("{USAGE}");
                std::process::exit(0);
            }
            _ if address.is_none() && !argument.starts_with('-') => address = Some(argument),
            _ => return Err(format!("unexpected argument {argument}\n{USAGE}").into()),
        }
    }
    let builder = match (cert, key) {
        (Some(cert), Some(key)) => with_tls(builder, &cert, &key)?,
        (None, None) => builder,
        _ => return Err("--cert and --key go together".into()),
    };
    let address = address.unwrap_or_else(|| "127.0.0.1:9001".to_owned());
    Ok(Options { address, threads, flush_each, server: builder.build()? })
}

#[cfg(feature = "tls")]
fn with_tls(builder: ServerBuilder, cert: &str, key: &str) -> Result<ServerBuilder, Box<dyn Error>> {
    use halyard_ws::tls::{Identity, ServerTls};
    Ok(builder.tls(ServerTls::new(Identity::from_pem_files(cert, key)?)))
}

#[cfg(not(feature = "tls"))]
fn with_tls(_: ServerBuilder, _: &str, _: &str) -> Result<ServerBuilder, Box<dyn Error>> {
    Err("--cert and --key need a build with `--features tls`".into())
}
