//! An HTTP/1.1 request and its response, over any transport.

use std::time::Duration;

use http::Response;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::opening::Progress;
use crate::error::ConnectCause;
use crate::handshake::client::body::BodyReader;

/// How long a refusal's body may take. A server that declares no length and stays connected never finishes it.
pub(super) const REFUSAL_BODY_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) const READ_SIZE: usize = 2048;

/// Sends `request`, then reads at most `read_size` bytes at a time until `parse` finds a response in what has
/// arrived. Gives the response and the bytes that came after its head.
pub(super) async fn exchange<T: AsyncRead + AsyncWrite + Unpin>(
    io: &mut T,
    request: &[u8],
    read_size: usize,
    mut parse: impl FnMut(&[u8]) -> Result<Option<(Response<()>, usize)>, ConnectCause>,
) -> Result<(Response<()>, Vec<u8>), ConnectCause> {
    let sent = async {
        io.write_all(request).await?;
        io.flush().await
    }
    .await;
    let reading = async {
        let mut received = Vec::new();
        loop {
            received.reserve(read_size);
            if io.take(read_size as u64).read_buf(&mut received).await? == 0 {
                return Err(ConnectCause::ClosedEarly);
            }
            if let Some((response, end)) = parse(&received)? {
                return Ok((response, received[end..].to_vec()));
            }
        }
    };
    let Err(unsent) = sent else { return reading.await };
    // A peer that hangs up mid-request has often said why: a 431, or a TLS alert.
    match timeout(REFUSAL_BODY_TIMEOUT, reading).await {
        Ok(Ok((response, rest))) if response.status().as_u16() >= 300 => Ok((response, rest)),
        #[cfg(feature = "tls")]
        Ok(Err(alert @ ConnectCause::Tls(_))) => Err(alert),
        _ => Err(unsent.into()),
    }
}

/// Records a refusal, with as much of its body as arrives in time. `start` is what came with the head.
pub(super) async fn refused<T: AsyncRead + Unpin>(
    io: &mut T,
    head: Response<()>,
    start: &[u8],
    progress: &mut Progress,
) -> ConnectCause {
    let mut body = BodyReader::new(&head);
    body.push(start);
    let reading = async {
        let mut piece = Vec::with_capacity(READ_SIZE);
        let _ = timeout(REFUSAL_BODY_TIMEOUT, async {
            while !body.is_done() && matches!(io.read_buf(&mut piece).await, Ok(1..)) {
                body.push(&piece);
                piece.clear();
                // Chunk framing can go on without adding to the body, and must not keep the timer from running.
                tokio::task::coop::consume_budget().await;
            }
        })
        .await;
        body.finish()
    };
    progress.refused(head, reading).await
}
