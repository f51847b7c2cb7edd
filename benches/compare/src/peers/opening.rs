//! Opening handshakes for the crates that leave them to the application or to hyper.

use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Io, Setup};
use crate::{Outcome, upgrade};

/// The least handshake, for workloads that do not time it. Boxed, so that it does not size the task.
pub fn minimal<'a>(
    io: &'a mut impl Io,
    setup: &'a Setup,
    extensions: Option<&'a str>,
) -> impl Future<Output = Outcome> {
    Box::pin(async move {
        let mut head = Vec::with_capacity(512);
        if setup.is_client() {
            io.write_all(upgrade::request(extensions).as_bytes()).await?;
            // A frame may follow the response at once, and must be left for the crate.
            while !head.ends_with(upgrade::END_OF_HEAD) {
                head.push(io.read_u8().await?);
            }
            return upgrade::check(&head, extensions.is_some());
        }
        while !head.ends_with(upgrade::END_OF_HEAD) {
            if io.read_buf(&mut head).await? == 0 {
                return Err("closed during the handshake".into());
            }
        }
        Ok(io.write_all(upgrade::response(&head, extensions)?.as_bytes()).await?)
    })
}

/// Serves one connection's upgrade request with hyper.
pub async fn behind_hyper<B, E>(io: impl Io, respond: impl Fn(Request<Incoming>) -> Result<Response<B>, E>) -> Outcome
where
    B: Body<Error: std::error::Error + Send + Sync> + 'static,
    E: std::error::Error + Send + Sync + 'static,
{
    let service = service_fn(move |request| std::future::ready(respond(request)));
    Ok(http1::Builder::new().serve_connection(TokioIo::new(io), service).with_upgrades().await?)
}
