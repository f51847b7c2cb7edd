//! Whether to try again, and when (RFC 6455 section 7.2.3).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::RETRY_AFTER;

use crate::CloseCode;
use crate::error::{ConfigError, ConnectCause, Error, Violation};
use crate::runtime::random_duration;

/// The most that a server can add to a wait. One that needs longer can ask again.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// Some servers send a Unix time in place of a number of seconds. As a wait, this number would be 31 years.
const EARLIEST_UNIX_TIME: Duration = Duration::from_secs(1_000_000_000);

/// Truncated binary exponential backoff, with jitter.
#[derive(Clone, Debug)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
    last_limit: Option<Duration>,
}

impl Backoff {
    pub(crate) fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, last_limit: None }
    }

    pub(crate) fn validate(&self) -> Result<(), ConfigError> {
        if self.first.is_zero() || self.first > self.longest {
            return Err(ConfigError::new("backoff", "`first` must be more than zero, and no more than `longest`"));
        }
        Ok(())
    }

    pub(super) fn next_wait(&mut self) -> Duration {
        let limit = self.last_limit.map_or(self.first, |last| last.saturating_mul(2).min(self.longest));
        let least = if self.last_limit.replace(limit).is_some() { limit / 2 } else { Duration::ZERO };
        random_duration(least..=limit)
    }

    /// Starts the waits afresh after a long connection. A short one does not, or a server that accepts and then fails
    /// would be hammered.
    pub(super) fn connection_lasted(&mut self, duration: Duration) {
        if duration >= self.longest {
            self.last_limit = None;
        }
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_secs(1), Duration::from_secs(30))
    }
}

/// Whether the same request may fare better later.
pub(super) fn is_transient(error: &Error) -> bool {
    let cause = match error {
        Error::Connect(error) => error.cause(),
        // Servers pass on the 1005, 1006 or 1015 that their own library reported. No such code says to stay away.
        Error::Protocol(Violation::CloseCode(_)) => return true,
        Error::ReadQueueFull { .. } => return true,
        other => return matches!(other, Error::Io(_) | Error::Timeout(_) | Error::ConnectionLost),
    };
    match cause {
        ConnectCause::TimedOut | ConnectCause::Io(_) | ConnectCause::ClosedEarly => true,
        ConnectCause::HiddenByBrowser => true,
        ConnectCause::Rejected(status) => matches!(status.as_u16(), 408 | 425 | 429 | 500 | 502..=504 | 506..=599),
        ConnectCause::SocksRefused(code) => matches!(code, 1 | 3..=6),
        #[cfg(all(feature = "tls", not(target_family = "wasm")))]
        ConnectCause::Tls(rustls::Error::AlertReceived(rustls::AlertDescription::InternalError)) => true,
        #[cfg(feature = "hyper")]
        ConnectCause::Http2Failed(_) => true,
        _ => false,
    }
}

/// Whether a server that closes with this code expects its clients back.
pub(super) fn is_transient_close(code: CloseCode) -> bool {
    matches!(
        code,
        CloseCode::GOING_AWAY
            | CloseCode::ABNORMAL
            | CloseCode::INTERNAL_ERROR
            | CloseCode::SERVICE_RESTART
            | CloseCode::TRY_AGAIN_LATER
            | CloseCode::BAD_GATEWAY
    )
}

/// The wait that a refusal asks for, in seconds, as a date or as a Unix time.
pub(super) fn retry_after(error: &Error) -> Option<Duration> {
    let Error::Connect(error) = error else { return None };
    let headers = error.response()?.headers();
    let text = |name| headers.get(name)?.to_str().ok();
    let asked = text(RETRY_AFTER)?;
    let since_epoch = |time: SystemTime| time.duration_since(UNIX_EPOCH).ok();
    // A time is by the server's clock, which may differ from ours.
    let now = text(http::header::DATE).and_then(|date| httpdate::parse_http_date(date).ok());
    let now = since_epoch(now.unwrap_or_else(SystemTime::now))?;
    let wait = match asked.parse().map(Duration::from_secs) {
        Ok(wait) if wait < EARLIEST_UNIX_TIME => wait,
        Ok(time) => time.saturating_sub(now),
        Err(_) => since_epoch(httpdate::parse_http_date(asked).ok()?)?.saturating_sub(now),
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn waits_are_random_and_double_up_to_the_longest() {
        let mut seen = HashSet::new();
        for _ in 0..100 {
            let mut backoff = Backoff::new(Duration::from_secs(2), Duration::from_secs(10));
            for (least, most, then_lasted) in [(0, 2, 0), (2, 4, 0), (4, 8, 9), (5, 10, 0), (5, 10, 10), (0, 2, 0)] {
                let wait = backoff.next_wait();
                assert!((Duration::from_secs(least)..=Duration::from_secs(most)).contains(&wait), "{wait:?}");
                backoff.connection_lasted(Duration::from_secs(then_lasted));
                seen.insert(wait);
            }
        }
        assert!(seen.len() > 500);
    }

    #[test]
    fn huge_limits_do_not_overflow() {
        let mut backoff = Backoff::new(Duration::MAX, Duration::MAX);
        backoff.next_wait();
        assert!(backoff.next_wait() >= Duration::MAX / 2);
    }
}
