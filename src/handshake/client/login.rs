//! Logins that are typed without escaping.
//!
//! A `/`, `?`, `#` or `\` in a login ends a URL's authority early, so that part of the login is taken for the host and
//! the port. A later `@` does not prove that: `wss://example.com:9443/ws/btcusdt@trade` is a good URL.

use std::net::Ipv4Addr;

use crate::error::ConnectCause;

const AUTHORITY_TERMINATORS: [char; 4] = ['/', '?', '#', '\\'];

/// A valid URL whose host and port may be the start of a login.
#[derive(Clone, Copy)]
pub(crate) struct SuspectedLogin {
    /// The host follows an `@`, so it may be part of a password. Otherwise it is at worst a user name.
    pub(crate) host_may_be_password: bool,
    /// The host has no dot and the text after the `@` looks like a host, as in `me:2024/winter@example.com`.
    pub(crate) is_likely: bool,
}

/// Looks for an unescaped login in a URL. Fails if there clearly is one, and gives `Some` if there may be. `fault` is
/// why the URL did not parse, if it did not.
pub(super) fn detect_unescaped(
    text: &str,
    fault: Option<&ConnectCause>,
) -> Result<Option<SuspectedLogin>, ConnectCause> {
    let Some((_, rest)) = text.split_once("://") else { return Ok(None) };
    let (authority, rest) = rest.split_at(rest.find(AUTHORITY_TERMINATORS).unwrap_or(rest.len()));
    let Some((before, after)) = rest.split_once('@') else { return Ok(None) };
    match fault {
        Some(ConnectCause::InvalidHost | ConnectCause::InvalidPort) => return Err(ConnectCause::UnescapedLogin),
        Some(_) => return Ok(None),
        None => {}
    }
    if before.starts_with('\\') || before.contains('#') || authority.ends_with(':') {
        return Err(ConnectCause::UnescapedLogin);
    }
    let address = authority.rsplit_once('@').map_or(authority, |(_, address)| address);
    let (host, has_port) = address.rsplit_once(':').map_or((address, false), |(host, _)| (host, true));
    let is_address = host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok();
    if !authority.contains(':') || is_address || host.eq_ignore_ascii_case("localhost") {
        return Ok(None);
    }
    let next = after.split(AUTHORITY_TERMINATORS).next().unwrap_or_default();
    let is_next_a_host = next.contains(['.', ':']) || next.eq_ignore_ascii_case("localhost");
    let is_likely = !host.contains('.') && !before[1..].contains(['/', '=']) && is_next_a_host;
    if is_likely && !has_port {
        // As in `me:p@ss/word@example.com`, where even a lookup would give part of the password away.
        return Err(ConnectCause::UnescapedLogin);
    }
    Ok(Some(SuspectedLogin { host_may_be_password: authority.contains('@'), is_likely }))
}
