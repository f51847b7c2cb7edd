//! Errors of extension negotiation.

use std::fmt;

/// What is wrong with the `Sec-WebSocket-Extensions` header of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ExtensionError {
    /// The header does not follow the grammar of RFC 6455, section 9.1.
    Malformed,
    /// It names an extension that was not offered.
    NotOffered,
    /// It names permessage-deflate more than once.
    RepeatedExtension,
    /// It has a parameter that permessage-deflate does not define.
    UnknownParameter,
    /// It has this parameter more than once.
    RepeatedParameter(&'static str),
    /// This parameter's value is missing, out of range, or present where none belongs.
    InvalidValue(&'static str),
    /// It leaves out or exceeds this parameter, which the offer asked for.
    RequestIgnored(&'static str),
    /// It has this parameter, which the offer did not allow.
    ParameterNotOffered(&'static str),
}

impl fmt::Display for ExtensionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Sec-WebSocket-Extensions ")?;
        match self {
            Self::Malformed => f.write_str("is malformed"),
            Self::NotOffered => f.write_str("names an extension that was not offered"),
            Self::RepeatedExtension => f.write_str("names permessage-deflate more than once"),
            Self::UnknownParameter => f.write_str("has a parameter that permessage-deflate does not define"),
            Self::RepeatedParameter(name) => write!(f, "has {name} more than once"),
            Self::InvalidValue(name) => write!(f, "has an invalid value for {name}"),
            Self::RequestIgnored(name) => write!(f, "does not honour the offer's {name}"),
            Self::ParameterNotOffered(name) => write!(f, "has {name}, which was not offered"),
        }
    }
}

impl std::error::Error for ExtensionError {}
