//! Staggered dialling over all of a name's addresses (RFC 8305).

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

const STAGGER: Duration = Duration::from_millis(250);

/// Keeps the resolver's order within each family, and its choice of the first.
pub(super) fn alternate_families(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let first_is_ipv6 = addresses.first().is_some_and(SocketAddr::is_ipv6);
    let (preferred, others): (Vec<_>, Vec<_>) = addresses.into_iter().partition(|a| a.is_ipv6() == first_is_ipv6);
    let rounds = 0..preferred.len().max(others.len());
    rounds.flat_map(|round| [preferred.get(round), others.get(round)]).flatten().copied().collect()
}

/// Starts on the next address whenever an attempt fails or 250 ms pass, leaving earlier attempts running. The first
/// to connect wins. If all fail, the error is that of the first address, which is the preferred one.
pub(super) async fn staggered<T, F>(addresses: &[SocketAddr], dial: impl Fn(SocketAddr) -> F) -> io::Result<T>
where
    F: Future<Output = io::Result<T>>,
{
    if let [only] = addresses {
        return dial(*only).await;
    }
    let mut waiting = addresses.iter().copied();
    let mut running: Vec<(SocketAddr, Pin<Box<F>>)> = Vec::new();
    let mut first_error = None;
    let mut timer = pin!(sleep(STAGGER));
    let mut start_next = true;
    poll_fn(|cx| {
        loop {
            if let Some(address) = std::mem::take(&mut start_next).then(|| waiting.next()).flatten() {
                running.push((address, Box::pin(dial(address))));
                timer.as_mut().reset(Instant::now() + STAGGER);
            }
            if running.is_empty() {
                return Poll::Ready(Err(first_error.take().unwrap_or_else(no_addresses)));
            }
            let ended = running.iter_mut().enumerate().find_map(|(index, (_, attempt))| {
                if let Poll::Ready(outcome) = attempt.as_mut().poll(cx) { Some((index, outcome)) } else { None }
            });
            match ended {
                Some((_, Ok(connected))) => return Poll::Ready(Ok(connected)),
                Some((index, Err(error))) => {
                    let (address, _) = running.remove(index);
                    tracing::trace!(address = %address.ip(), %error, "an address failed");
                    if addresses.first() == Some(&address) {
                        first_error = Some(error);
                    }
                }
                None if waiting.len() > 0 && timer.as_mut().poll(cx).is_ready() => {}
                None => return Poll::Pending,
            }
            start_next = true;
        }
    })
    .await
}

pub(super) fn no_addresses() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "the name has no addresses")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each attempt takes the given milliseconds, then succeeds or fails. Gives the deciding attempt and the time.
    async fn race(attempts: &[(u64, bool)]) -> (Result<u16, String>, u128) {
        let addresses: Vec<_> = (0..attempts.len()).map(|n| SocketAddr::from(([127, 0, 0, 1], n as u16))).collect();
        let start = Instant::now();
        let outcome = staggered(&addresses, |address| async move {
            let (delay, succeeds) = attempts[usize::from(address.port())];
            sleep(Duration::from_millis(delay)).await;
            if succeeds { Ok(address.port()) } else { Err(io::Error::other(address.port().to_string())) }
        });
        (outcome.await.map_err(|error| error.to_string()), start.elapsed().as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn the_next_address_is_tried_after_250_ms() {
        assert_eq!(race(&[(60_000, true), (10, true)]).await, (Ok(1), 260));
        assert_eq!(race(&[(60_000, true), (60_000, true), (10, true)]).await, (Ok(2), 510));
        assert_eq!(race(&[(240, true), (1, true)]).await, (Ok(0), 240));
    }

    #[tokio::test(start_paused = true)]
    async fn a_failure_starts_the_next_at_once_and_a_slow_attempt_can_still_win() {
        assert_eq!(race(&[(5, false), (10, true)]).await, (Ok(1), 15));
        assert_eq!(race(&[(900, true), (10, false), (60_000, true)]).await, (Ok(0), 900));
    }

    #[tokio::test(start_paused = true)]
    async fn the_first_address_gives_the_error() {
        assert_eq!(race(&[(400, false), (10, false), (500, false)]).await, (Err("0".into()), 760));
        assert_eq!(race(&[]).await, (Err("the name has no addresses".into()), 0));
    }

    #[test]
    fn families_alternate() {
        let parse = |list: &str| list.split(' ').map(|address| address.parse().unwrap()).collect::<Vec<_>>();
        assert_eq!(
            alternate_families(parse("[::1]:1 [::1]:2 [::1]:3 127.0.0.1:4 127.0.0.1:5")),
            parse("[::1]:1 127.0.0.1:4 [::1]:2 127.0.0.1:5 [::1]:3"),
        );
    }
}
