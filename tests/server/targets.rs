//! Request targets that were sent without percent-encoding.

use halyard_ws::Server;
use halyard_ws::error::HandshakeError;
use tokio::io::{AsyncWriteExt, duplex};

use crate::wire::*;

fn request_for(target: &[u8]) -> Vec<u8> {
    [b"GET ", target, REQUEST.strip_prefix("GET /chat").unwrap().as_bytes()].concat()
}

#[tokio::test]
async fn an_unescaped_target_is_encoded_for_the_application() {
    let targets: [(&[u8], _); 8] = [
        (br#"/?q={"a":1}"#, "/?q=%7B%22a%22:1%7D"),
        (b"/?u=A B", "/?u=A%20B"),
        (b"/ocpp/CP 01?a=<b>&c=%20+[1]", "/ocpp/CP%2001?a=%3Cb%3E&c=%20+[1]"),
        (b"/?u=A  B C", "/?u=A%20%20B%20C"),
        (b"/?u=caf\xe9", "/?u=caf%E9"),
        (b"/?u=caf\xc3\xa9 noir", "/?u=caf%C3%A9%20noir"),
        (b"/`a`", "/%60a%60"),
        (b"http://[::1]:80/a b", "http://[::1]:80/a%20b"),
    ];
    for (target, encoded) in targets {
        let request = request_for(target);
        // The first read may end anywhere.
        for capacity in 1..request.len() {
            let (io, mut client) = duplex(capacity);
            let (incoming, _) = tokio::join!(Server::default().read_request(io), client.write_all(&request));
            assert_eq!(incoming.unwrap().request().uri(), encoded);
        }
    }
}

#[tokio::test]
async fn a_character_that_might_end_the_target_is_named() {
    let targets = [
        ("/a HTTP/1.1 /b", ' ', "space ' '; send it as %20"),
        ("/?u=A ", ' ', "%20"),
        (" /a", ' ', "%20"),
        (r##"/?q={"colour":"#fff"}"##, '#', "'#'; send it as %23"),
        ("/?u=A\tB", '\t', r"'\t'; send it as %09"),
        ("/?u=A\rX: y", '\r', "%0D"),
        ("/?u=A\0B", '\0', "%00"),
        ("/?u=A\x7fB", '\x7f', "%7F"),
    ];
    for (target, named, words) in targets {
        let (error, head) = refused(&Server::default(), request_for(target.as_bytes())).await;
        assert!(matches!(error, HandshakeError::UnescapedTarget { character, .. } if character == named), "{error}");
        assert!(head.status() == 400 && error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn encoding_does_not_repair_a_broken_line_or_host() {
    for target in ["/a\nX: y", "/a b\r\nX: y", "a b", "http://a b/", ""] {
        assert_eq!(refused(&Server::default(), request_for(target.as_bytes())).await.1.status(), 400, "{target}");
    }
}
