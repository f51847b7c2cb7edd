//! MQTT, whose packets are a stream of bytes that ignores the boundaries of messages.

use halyard_ws::client::Target;
use halyard_ws::{ByteStream, Error};
use rumqttc::mqttbytes::v4::Codec;
use tokio_util::codec::Framed;

/// A stream and a sink of MQTT packets.
pub async fn connect(url: &str) -> Result<Framed<ByteStream, Codec>, Error> {
    let ws = halyard_ws::connect(Target::new(url).subprotocols(["mqtt"])).await?;
    Ok(Framed::new(
        ws.into_byte_stream().binary_only(),
        Codec { max_incoming_size: 1 << 20, max_outgoing_size: 1 << 20 },
    ))
}
