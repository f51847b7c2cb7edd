use halyard_ws::{Result, WebSocket};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, copy, duplex, split};

pub async fn lend(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    handler: impl AsyncFnOnce(WebSocket<DuplexStream>) -> Result<()>,
) -> Result<()> {
    let (near, far) = duplex(64 << 10);
    let session = async { handler(halyard_ws::accept(far).await?).await };
    let copying = async {
        let ((mut from_peer, mut to_peer), (mut from_ws, mut to_ws)) = (split(stream), split(near));
        // However this ends, the pipe is dropped and the handler learns of it.
        tokio::select! {
            _ = copy(&mut from_peer, &mut to_ws) => Ok(()),
            _ = copy(&mut from_ws, &mut to_peer) => Ok(()),
        }
    };
    tokio::try_join!(session, copying).map(drop)
}
