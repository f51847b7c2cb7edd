//! Agreeing on permessage-deflate parameters (RFC 7692, sections 5 and 7.1).

mod grammar;
mod parameters;
#[cfg(test)]
mod tests;

use http::{HeaderMap, HeaderValue};

use self::parameters::{CLIENT_MAX_WINDOW_BITS, Parameters, SERVER_MAX_WINDOW_BITS, SERVER_NO_CONTEXT_TAKEOVER};
use crate::config::{Deflate, Role};
use crate::error::ExtensionError;

/// The window that applies where no parameter limits it.
const FULL_WINDOW_BITS: u8 = 15;

/// What one endpoint must do on one connection, after negotiation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Agreed {
    pub(crate) level: u8,
    pub(crate) min_size: usize,
    pub(crate) history: usize,
    /// 8 to 15. At 8 every message is sent uncompressed, since zlib has no window that small.
    pub(crate) send_window_bits: u8,
    pub(crate) receive_window_bits: u8,
    pub(crate) send_takeover: bool,
    pub(crate) receive_takeover: bool,
}

/// A client's header: its offer, then each fallback.
pub(crate) fn offer(settings: &Deflate) -> HeaderValue {
    let offers = settings.offers().map(|settings| {
        let own_limit = Some(settings.send_window_bits).filter(|&bits| bits < FULL_WINDOW_BITS);
        Parameters {
            server_no_context_takeover: !settings.receive_takeover,
            client_no_context_takeover: !settings.send_takeover,
            server_max_window_bits: settings.receive_window_bits,
            client_max_window_bits: settings.offers_client_window.then_some(own_limit),
        }
        .to_string()
    });
    header_value(offers.collect::<Vec<_>>().join(", "))
}

/// A server's answer to the first valid offer, if there is one. Every valid offer can be met.
pub(crate) fn answer(settings: &Deflate, request: &HeaderMap) -> Option<(Agreed, HeaderValue)> {
    let offer = grammar::extensions(request).find_map(|extension| Parameters::parse(&extension.ok()?).ok())?;
    let wanted_bits = settings.receive_window_bits.unwrap_or(Deflate::SERVER_RECEIVE_WINDOW_BITS);
    let client_bits = offer.client_max_window_bits.map(|hint| hint.unwrap_or(FULL_WINDOW_BITS).min(wanted_bits));
    let response = Parameters {
        server_no_context_takeover: offer.server_no_context_takeover || !settings.send_takeover,
        client_no_context_takeover: offer.client_no_context_takeover || !settings.receive_takeover,
        server_max_window_bits: offer.server_max_window_bits.map(|bits| bits.min(settings.send_window_bits)),
        client_max_window_bits: client_bits.filter(|&bits| bits < FULL_WINDOW_BITS).map(Some),
    };
    Some((agree(settings, Role::Server, &response), header_value(response.to_string())))
}

/// A client's check of the response. It does not say which offer it answers, so the first that it meets applies.
pub(crate) fn confirm(settings: &Deflate, response: &HeaderMap) -> Result<Option<Agreed>, ExtensionError> {
    let Some(response) = parse_response(response)? else { return Ok(None) };
    let Some(error) = mismatch(settings, &response) else {
        return Ok(Some(agree(settings, Role::Client, &response)));
    };
    match settings.offers().skip(1).find(|fallback| mismatch(fallback, &response).is_none()) {
        Some(fallback) => Ok(Some(agree(fallback, Role::Client, &response))),
        None => Err(error),
    }
}

/// The terms of a handshake that was made elsewhere, where only the response is known.
pub(crate) fn adopt(
    settings: Option<&Deflate>,
    role: Role,
    response: &HeaderMap,
) -> Result<Option<Agreed>, ExtensionError> {
    let Some(response) = parse_response(response)? else { return Ok(None) };
    Ok(Some(agree(settings.ok_or(ExtensionError::NotOffered)?, role, &response)))
}

fn parse_response(headers: &HeaderMap) -> Result<Option<Parameters>, ExtensionError> {
    let mut response = None;
    for extension in grammar::extensions(headers) {
        let parameters = Parameters::parse(&extension?)?;
        if parameters.client_max_window_bits == Some(None) {
            return Err(ExtensionError::InvalidValue(CLIENT_MAX_WINDOW_BITS));
        }
        if response.replace(parameters).is_some() {
            return Err(ExtensionError::RepeatedExtension);
        }
    }
    Ok(response)
}

/// Why `response` is no answer to `offer`, if it is none.
fn mismatch(offer: &Deflate, response: &Parameters) -> Option<ExtensionError> {
    if !offer.offers_client_window && response.client_max_window_bits.is_some() {
        return Some(ExtensionError::ParameterNotOffered(CLIENT_MAX_WINDOW_BITS));
    }
    if !offer.receive_takeover && !response.server_no_context_takeover {
        return Some(ExtensionError::RequestIgnored(SERVER_NO_CONTEXT_TAKEOVER));
    }
    let asked = offer.receive_window_bits?;
    let is_ignored = response.server_max_window_bits.is_none_or(|granted| granted > asked);
    is_ignored.then_some(ExtensionError::RequestIgnored(SERVER_MAX_WINDOW_BITS))
}

/// Only the response binds the peer; our own settings can narrow only what we send.
fn agree(settings: &Deflate, role: Role, response: &Parameters) -> Agreed {
    let server = (response.server_max_window_bits, response.server_no_context_takeover);
    let client = (response.client_max_window_bits.flatten(), response.client_no_context_takeover);
    let ((send_bits, send_resets), (receive_bits, receive_resets)) = match role {
        Role::Server => (server, client),
        Role::Client => (client, server),
    };
    Agreed {
        level: settings.level,
        min_size: settings.min_size,
        history: settings.history,
        send_window_bits: send_bits.unwrap_or(FULL_WINDOW_BITS).min(settings.send_window_bits),
        receive_window_bits: receive_bits.unwrap_or(FULL_WINDOW_BITS),
        send_takeover: settings.send_takeover && !send_resets,
        receive_takeover: !receive_resets,
    }
}

fn header_value(text: String) -> HeaderValue {
    HeaderValue::try_from(text).expect("parameters are written in visible ASCII")
}
