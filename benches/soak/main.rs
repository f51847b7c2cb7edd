//! An echo server under abuse, on loopback, for a bounded time. Linux only; needs `ulimit -n` of 12,000.
//!
//! `-- churn [SECONDS]`, `-- hostile` and `-- idle [CONNECTIONS]` run one part. By default all run, the first for
//! 300 s and the last with 100,000 connections. `-- rooms [CONNECTIONS]` sends a burst to 10,000 members of a room.

mod churn;
mod echo;
mod hostile;
mod idle;
#[cfg(feature = "tls")]
mod rooms;
#[path = "../support/mod.rs"]
mod support;

use echo::Limits;
use support::Outcome;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome {
    let Some(arguments) = support::arguments() else { return Ok(()) };
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => churn::run(300).await.and(hostile::run().await).and(idle::run(100_000).await),
        ["churn"] => churn::run(300).await,
        ["churn", seconds] => churn::run(seconds.parse()?).await,
        ["hostile"] => hostile::run().await,
        ["idle"] => idle::run(100_000).await,
        ["idle", connections] => idle::run(connections.parse()?).await,
        #[cfg(feature = "tls")]
        ["rooms"] => rooms::run(10_000).await,
        #[cfg(feature = "tls")]
        ["rooms", connections] => rooms::run(connections.parse()?).await,
        // These are the program's own child processes.
        ["serve"] => Limits::Off.serve().await,
        ["serve-limited"] => Limits::On.serve().await,
        #[cfg(feature = "tls")]
        ["serve-room", directory] => rooms::serve(directory.as_ref()).await,
        ["hold", address, source, count] => idle::hold(address.parse()?, source.parse()?, count.parse()?).await,
        _ => Err("the parts are churn, hostile, idle and rooms".into()),
    }
}
