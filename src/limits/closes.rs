//! How a server's connections ended.

use crate::close::CloseCode;
use crate::error::Error;

/// How many of a server's connections have ended, by cause. Each connection is counted once.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Closes {
    /// The closing handshake finished, and the peer's code was 1000 or it gave none.
    pub normal: u64,
    /// The closing handshake finished with 1001 or 1012, as when a browser leaves a page or the server shuts down.
    pub going_away: u64,
    /// The closing handshake finished with any other code from the peer.
    pub other_code: u64,
    /// The peer broke the protocol.
    pub protocol_error: u64,
    /// The peer sent a message over the size limit.
    pub message_too_big: u64,
    /// The peer did not keep up with a broadcast.
    pub lagged: u64,
    /// The server's memory budget ran out, and this connection held the most.
    pub over_budget: u64,
    /// The peer stayed silent, stopped reading or did not answer a Close in time.
    pub timeout: u64,
    /// The transport failed, or ended without a Close frame.
    pub lost: u64,
    /// The application dropped the connection while it was open.
    pub dropped: u64,
    /// Any other error ended the connection.
    pub other_error: u64,
}

impl Closes {
    /// Every count with the name of its field, to use as a metric's label. Later versions may add more.
    pub fn by_cause(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("normal", self.normal),
            ("going_away", self.going_away),
            ("other_code", self.other_code),
            ("protocol_error", self.protocol_error),
            ("message_too_big", self.message_too_big),
            ("lagged", self.lagged),
            ("over_budget", self.over_budget),
            ("timeout", self.timeout),
            ("lost", self.lost),
            ("dropped", self.dropped),
            ("other_error", self.other_error),
        ]
        .into_iter()
    }

    pub(super) fn count(&mut self, outcome: Result<CloseCode, Option<&Error>>) {
        *match outcome {
            Ok(CloseCode::NORMAL | CloseCode::NO_STATUS) => &mut self.normal,
            Ok(CloseCode::GOING_AWAY | CloseCode::SERVICE_RESTART) => &mut self.going_away,
            Ok(_) => &mut self.other_code,
            Err(Some(Error::Protocol(_))) => &mut self.protocol_error,
            Err(Some(Error::MessageTooBig { .. })) => &mut self.message_too_big,
            Err(Some(Error::Lagged)) => &mut self.lagged,
            Err(Some(Error::OverBudget)) => &mut self.over_budget,
            Err(Some(Error::Timeout(_))) => &mut self.timeout,
            Err(Some(Error::ConnectionLost | Error::TruncatedMessage | Error::Io(_))) => &mut self.lost,
            Err(Some(_)) => &mut self.other_error,
            Err(None) => &mut self.dropped,
        } += 1;
    }
}
