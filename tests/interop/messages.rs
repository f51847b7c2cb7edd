//! The methods of a message give what tungstenite's of the same name give. JSON crosses to and from that peer.

use halyard_ws::{Error, Message, Text};
use tokio_tungstenite::tungstenite;

#[test]
fn methods_agree_with_tungstenite() {
    let texts = ["", "größer"].map(|text| (Message::text(text), tungstenite::Message::text(text)));
    let payloads = [&b""[..], "größer".as_bytes(), b"\xFF", b"caf\xC3"];
    let binaries = payloads.map(|bytes| (Message::binary(bytes), tungstenite::Message::binary(bytes)));
    for (ours, theirs) in texts.into_iter().chain(binaries) {
        assert_eq!((ours.is_text(), ours.is_binary()), (theirs.is_text(), theirs.is_binary()));
        assert_eq!((ours.len(), ours.is_empty()), (theirs.len(), theirs.is_empty()));
        match (ours.clone().into_text(), theirs.clone().into_text()) {
            (Ok(our_text), Ok(their_text)) => {
                assert_eq!(our_text, their_text.as_str());
                assert_eq!(ours.to_string(), theirs.to_string());
            }
            (Err(Error::NotText), Err(_)) => assert_eq!(ours.to_string(), format!("<binary, length {}>", ours.len())),
            outcomes => panic!("{outcomes:?}"),
        }
    }
}

#[test]
fn display_follows_width_and_precision() {
    assert_eq!(format!("{:.3}|{:>3}", Message::text("größer"), Message::binary("a")), "grö|  a");
}

#[test]
fn text_comes_from_a_borrowed_string_and_serves_as_bytes() {
    fn bytes_of(payload: impl AsRef<[u8]>) -> Vec<u8> {
        payload.as_ref().to_vec()
    }
    let text = Text::from(&"é".to_owned());
    assert_eq!(bytes_of(&text), b"\xC3\xA9");
    // Nothing here says which `AsRef` is meant.
    assert_eq!(text.as_ref().len(), 2);
}

#[cfg(feature = "json")]
mod json {
    use std::collections::BTreeMap;
    use std::io;

    use futures_util::{SinkExt, StreamExt};
    use serde::{Deserialize, Serialize};

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Line<'a> {
        text: &'a str,
    }

    #[tokio::test(start_paused = true)]
    async fn a_message_that_does_not_parse_ends_nothing() {
        let (near, far) = tokio::io::duplex(1 << 20);
        let (ours, theirs) = tokio::join!(halyard_ws::accept(near), tokio_tungstenite::client_async("ws://a", far));
        let (mut ours, (mut theirs, _)) = (ours.unwrap(), theirs.unwrap());

        let too_deep = "[".repeat(100_000);
        for bad in ["", "hello", r#"{"text":1}"#, r#"{"text":"a"} {}"#, r#"{"text":"a""#, &too_deep] {
            theirs.send(bad.into()).await.unwrap();
            let error = ours.recv().await.unwrap().unwrap().parse_json::<Line>().unwrap_err();
            assert!(matches!(error, Error::Json(_)) && error.close_code().is_none(), "{error:?}");
            assert_eq!(io::Error::from(error).kind(), io::ErrorKind::InvalidData);
        }
        let good = r#"{"text":"é"}"#;
        for sent in [tungstenite::Message::text(good), tungstenite::Message::binary(good)] {
            theirs.send(sent).await.unwrap();
            let message = ours.recv().await.unwrap().unwrap();
            let line = message.parse_json::<Line>().unwrap();
            ours.send(Message::json(&line).unwrap()).await.unwrap();
            assert_eq!(theirs.next().await.unwrap().unwrap(), tungstenite::Message::text(good));
        }
    }

    #[test]
    fn what_json_cannot_hold_is_an_error() {
        assert!(matches!(Message::json(&BTreeMap::from([([1], 2)])), Err(Error::Json(_))));
        assert!(matches!(Message::binary(&b"\"\xFF\""[..]).parse_json::<String>(), Err(Error::Json(_))));
        assert!(matches!(Message::text("[".repeat(100_000)).parse_json::<serde_json::Value>(), Err(Error::Json(_))));
        assert_eq!(Message::json("a").unwrap(), Message::text(r#""a""#));
    }
}
