//! Messages that hold JSON.

use serde::{Deserialize, Serialize};

use super::Message;
use crate::error::Error;

impl Message {
    /// A text message that holds `value` as JSON.
    ///
    /// ```
    /// use halyard_ws::Message;
    ///
    /// #[derive(serde::Serialize, serde::Deserialize)]
    /// struct Trade {
    ///     price: u32,
    /// }
    ///
    /// let message = Message::json(&Trade { price: 7 })?;
    /// assert_eq!(message.as_text(), Some(r#"{"price":7}"#));
    /// assert_eq!(message.parse_json::<Trade>()?.price, 7);
    /// # Ok::<(), halyard_ws::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Json`] if JSON cannot hold the value, such as a map whose keys are lists.
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        serde_json::to_string(value).map(Self::text).map_err(Error::Json)
    }

    /// Reads a text or binary message as one JSON value, which may borrow from the message.
    ///
    /// # Errors
    ///
    /// [`Error::Json`] if the payload is not JSON, or not a `T`. The connection goes on, so you can answer the message
    /// or skip it.
    pub fn parse_json<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        match self {
            // This spares serde_json from validating each string again.
            Self::Text(text) => serde_json::from_str(text),
            Self::Binary(bytes) => serde_json::from_slice(bytes),
        }
        .map_err(Error::Json)
    }
}
