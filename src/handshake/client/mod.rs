//! The client's side of opening handshakes, with servers and with proxies.

pub(crate) mod body;
pub(crate) mod cookies;
pub(crate) mod endpoint;
#[cfg(feature = "hixie")]
pub(crate) mod hixie;
pub(crate) mod login;
pub(crate) mod parse;
#[cfg(feature = "hyper")]
pub(crate) mod preface;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod socks;
