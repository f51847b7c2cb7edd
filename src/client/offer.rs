//! What a client offers to speak, and the check of what the server chose.

use std::sync::Arc;

use http::header::SEC_WEBSOCKET_EXTENSIONS;
use http::{HeaderMap, Response};

use crate::Role;
use crate::config::Config;
#[cfg(feature = "deflate")]
use crate::deflate::negotiate;
use crate::error::{ConfigError, ConnectCause, ExtensionError};
use crate::handshake::client::{request, response};
use crate::handshake::{Opened, head};

/// The subprotocols and extensions of a client, or of one target that has its own subprotocols.
#[derive(Clone)]
pub(super) struct Offer {
    config: Arc<Config>,
    pub(super) subprotocols: Vec<String>,
    pub(super) fields: HeaderMap,
}

/// The kind of opening handshake.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Dialect {
    #[default]
    Http1,
    #[cfg(feature = "hyper")]
    Http2,
    #[cfg(feature = "hixie")]
    Hixie,
}

impl Offer {
    pub(super) fn new(config: Arc<Config>, subprotocols: Vec<String>, dialect: Dialect) -> Result<Self, ConfigError> {
        match dialect {
            #[cfg(feature = "hixie")]
            Dialect::Hixie => validate_hixie(&config, &subprotocols)?,
            _ => validate_subprotocols(&subprotocols)?,
        }
        Ok(Self { fields: request::offer(&subprotocols, &config), config, subprotocols })
    }

    /// Checks a response's subprotocol and extensions against this offer.
    pub(super) fn check_response(&self, response: Response<()>) -> Result<Opened, ConnectCause> {
        let mut opened = Opened::new(Role::Client, self.config.clone());
        let headers = response.headers();
        opened.subprotocol = match response::subprotocol(headers)? {
            Some(name) if !self.subprotocols.iter().any(|offered| offered == name) => {
                return Err(ConnectCause::WrongSubprotocol);
            }
            name => name.map(Into::into),
        };
        #[cfg(feature = "deflate")]
        if let Some(deflate) = &self.config.deflate {
            opened.deflate = negotiate::confirm(deflate, headers).map_err(ConnectCause::Extension)?;
        }
        if !self.fields.contains_key(SEC_WEBSOCKET_EXTENSIONS) {
            no_extensions(headers)?;
        }
        opened.response = Some(response);
        Ok(opened)
    }

    /// Reads the subprotocol and extensions of a response to what may have been someone else's offer.
    pub(super) fn adopt_response(&self, response: Response<()>) -> Result<Opened, ConnectCause> {
        let mut opened = Opened::new(Role::Client, self.config.clone());
        let headers = response.headers();
        opened.subprotocol = response::subprotocol(headers)?.map(Into::into);
        #[cfg(feature = "deflate")]
        {
            let deflate = self.config.deflate.as_ref();
            // If the response matches one of our own offers, that offer's settings apply.
            opened.deflate = match deflate.map(|deflate| negotiate::confirm(deflate, headers)) {
                Some(Ok(agreed)) => agreed,
                _ => negotiate::adopt(deflate, Role::Client, headers).map_err(ConnectCause::Extension)?,
            };
            if lacks_required_compression(&opened) {
                return Err(ConnectCause::CompressionDeclined);
            }
        }
        #[cfg(not(feature = "deflate"))]
        no_extensions(headers)?;
        opened.response = Some(response);
        Ok(opened)
    }
}

#[cfg(feature = "deflate")]
pub(super) fn lacks_required_compression(opened: &Opened) -> bool {
    opened.deflate.is_none() && opened.config.deflate.as_ref().is_some_and(|deflate| deflate.required)
}

fn no_extensions(headers: &HeaderMap) -> Result<(), ConnectCause> {
    match head::list(headers, SEC_WEBSOCKET_EXTENSIONS).next() {
        Some(_) => Err(ConnectCause::Extension(ExtensionError::NotOffered)),
        None => Ok(()),
    }
}

/// The error gives a name's position and not the name, which may be an access token.
fn validate_subprotocols(names: &[String]) -> Result<(), ConfigError> {
    for (index, name) in names.iter().enumerate() {
        let problem = if !head::is_subprotocol(name) {
            "is empty, or has a comma, a space or a character that is not printable ASCII"
        } else if names[..index].contains(name) {
            "repeats an earlier one"
        } else {
            continue;
        };
        return Err(ConfigError::new("subprotocols", format!("name {} {problem}", index + 1)));
    }
    Ok(())
}

#[cfg(feature = "hixie")]
#[cfg_attr(not(feature = "deflate"), expect(unused_variables, reason = "only compression can be required"))]
fn validate_hixie(config: &Config, subprotocols: &[String]) -> Result<(), ConfigError> {
    #[cfg(feature = "deflate")]
    if config.deflate.as_ref().is_some_and(|deflate| deflate.required) {
        return Err(ConfigError::new("deflate", "cannot be required: the hixie protocol has no compression"));
    }
    match subprotocols {
        [] => Ok(()),
        [name] if !name.is_empty() && name.bytes().all(|byte| matches!(byte, b' '..=b'~')) => Ok(()),
        _ => Err(ConfigError::new("subprotocols", "the hixie protocol takes one name, in printable ASCII")),
    }
}
