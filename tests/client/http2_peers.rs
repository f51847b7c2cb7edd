//! HTTP/2 servers that are unusual or unhappy, written frame by frame, and HAProxy.

use std::time::Duration;

use halyard_ws::client::ClientBuilder;
use halyard_ws::error::{ConnectCause, Http2Error};
use halyard_ws::{Error, WebSocket};
use rand::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::time::sleep;

use crate::peer::*;
use crate::programs::{Process, free_address, program};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const CONTINUATION: u8 = 9;

const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const PADDED: u8 = 8;
const PRIORITY: u8 = 0x20;

const STATUS_200: &[u8] = b"\x88";
const HELLO: &[u8] = b"\x81\x05hello";

fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
    let stream = u8::from(![SETTINGS, GOAWAY].contains(&kind));
    [&u32::try_from(payload.len()).unwrap().to_be_bytes()[1..], &[kind, flags, 0, 0, 0, stream], payload].concat()
}

fn accepting(fields: &[u8]) -> Vec<u8> {
    frame(HEADERS, END_HEADERS, &[STATUS_200, fields].concat())
}

fn reset(code: u8) -> Vec<u8> {
    frame(RST_STREAM, 0, &[0, 0, 0, code])
}

fn go_away(last_stream: u8, code: u8, debug_data: &[u8]) -> Vec<u8> {
    frame(GOAWAY, 0, &[&[0, 0, 0, last_stream, 0, 0, 0, code], debug_data].concat())
}

fn client() -> ClientBuilder {
    direct().http2()
}

type Opening = (Result<WebSocket<DuplexStream>, Error>, DuplexStream);

/// Answers the request with these frames, in pieces of this size. Needs a paused clock.
async fn answered_in_pieces(client: ClientBuilder, answer: &[u8], piece: usize) -> Opening {
    let (client, (near, mut far)) = (client.build().unwrap(), duplex(1 << 20));
    let (outcome, ()) = tokio::join!(client.connect_over(near, "ws://a.test"), async {
        far.write_all(&frame(SETTINGS, 0, b"\0\x08\0\0\0\x01")).await.unwrap();
        for piece in answer.chunks(piece) {
            sleep(Duration::from_millis(1)).await;
            far.write_all(piece).await.unwrap();
        }
    });
    (outcome, far)
}

async fn answered(answer: &[u8]) -> Opening {
    answered_in_pieces(client(), answer, usize::MAX).await
}

async fn open() -> (WebSocket<DuplexStream>, DuplexStream) {
    let (outcome, server) = answered(&accepting(b"")).await;
    (outcome.unwrap(), server)
}

#[tokio::test(start_paused = true)]
async fn content_length_on_an_acceptance_is_ignored_however_it_is_encoded() {
    let cases: [(&[u8], &[&str]); 10] = [
        (b"\x5c\x010", &["0"]),
        (b"\x0f\x0d\x010", &["0"]),
        (b"\x1f\x0d\x81\x07", &["0"]),
        (b"\x00\x0econtent-length\x010", &["0"]),
        (b"\x40\x8a\x21\xea\x49\x6a\x4a\xd4\x16\xa9\x93\x3f\x010", &["0"]),
        (b"\x5c\x013", &["3"]),
        (b"\x5c\x040, 0", &["0, 0"]),
        (b"\x9c", &[""]),
        // The later fields refer to the first, in the dynamic table.
        (b"\x5c\x010\xbe\x7e\x017", &["0", "0", "7"]),
        (b"\x4f\x05utf-8\x5c\x010", &["0"]),
    ];
    for (fields, lengths) in cases {
        for piece in [1, 7, usize::MAX] {
            let answer = [accepting(fields), frame(DATA, 0, HELLO)].concat();
            let (outcome, _server) = answered_in_pieces(client(), &answer, piece).await;
            let mut ws = outcome.unwrap_or_else(|error| panic!("{fields:x?}: {error}"));
            assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
            let headers = ws.response().unwrap().headers();
            assert_eq!(headers.get_all("content-length").iter().collect::<Vec<_>>(), lengths);
            let charsets: Vec<_> = headers.get_all("accept-charset").iter().collect();
            assert_eq!(charsets, fields.starts_with(b"\x4f").then_some("utf-8").as_slice());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn content_length_is_found_wherever_the_header_block_is_cut_and_other_fields_are_kept() {
    // The status, a value that looks like the field and has a length of two bytes, and the field.
    let value = "\\content-length".repeat(10);
    let block = [b"\x88\x40\x01x\x7f\x17", value.as_bytes(), b"\x00\x0econtent-length\x010"].concat();
    for cut in 0..=block.len() {
        let first = [b"\x02\0\0\0\0\x0f", &block[..cut], b"\0\0"].concat();
        let answer = [
            // A new table size, and a 103 that has the field too.
            frame(HEADERS, END_HEADERS, b"\x3f\xe1\x1f\x08\x03103\x0f\x0d\x010"),
            frame(HEADERS, PADDED | PRIORITY, &first),
            frame(CONTINUATION, END_HEADERS, &block[cut..]),
            frame(DATA, 0, HELLO),
        ];
        let (outcome, _server) = answered(&answer.concat()).await;
        let mut ws = outcome.unwrap_or_else(|error| panic!("cut at {cut}: {error}"));
        assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
        assert_eq!(ws.response().unwrap().headers()["x"], value);
    }
}

/// Writes HPACK in random forms, with a dynamic table that is small enough to evict.
struct Encoder {
    rng: StdRng,
    /// The newest first.
    table: Vec<(&'static str, String)>,
}

impl Encoder {
    const TABLE_SIZE: usize = 150;
    /// Each with its index in the static table.
    const NAMES: [(&str, usize); 4] = [("content-length", 28), ("accept-charset", 15), ("age", 21), ("via", 60)];

    fn integer(&mut self, flags: u8, mask: u8, value: usize) -> Vec<u8> {
        match value.checked_sub(mask.into()) {
            None => vec![flags | value as u8],
            Some(rest) if self.rng.random() => vec![flags | mask, rest as u8],
            Some(rest) => vec![flags | mask, 0x80 | rest as u8, 0],
        }
    }

    /// Appends a field to `block`, and returns it.
    fn field(&mut self, block: &mut Vec<u8>) -> (&'static str, String) {
        if !self.table.is_empty() && self.rng.random_bool(0.3) {
            let place = self.rng.random_range(..self.table.len());
            block.push(0x80 | (62 + place as u8));
            return self.table[place].clone();
        }
        let (name, fixed) = *Self::NAMES.choose(&mut self.rng).unwrap();
        let value = if name == "accept-charset" { "utf-8".into() } else { self.rng.random_range(0..2000).to_string() };
        let dynamic = self.table.iter().position(|(other, _)| *other == name).map_or(0, |place| 62 + place);
        let index = *[0, fixed, dynamic].choose(&mut self.rng).unwrap();
        let (flags, mask) = *[(0x40, 0x3f), (0, 0x0f), (0x10, 0x0f)].choose(&mut self.rng).unwrap();
        block.extend(self.integer(flags, mask, index));
        for text in (index == 0).then_some(name).into_iter().chain([&*value]) {
            block.extend([&[text.len() as u8], text.as_bytes()].concat());
        }
        if flags == 0x40 {
            self.table.insert(0, (name, value.clone()));
            while self.table.iter().map(|(name, value)| name.len() + value.len() + 32).sum::<usize>() > Self::TABLE_SIZE
            {
                self.table.pop();
            }
        }
        (name, value)
    }
}

#[tokio::test(start_paused = true)]
async fn hiding_content_length_changes_no_field_and_no_later_header_block() {
    for seed in 0..300 {
        let mut encoder = Encoder { rng: StdRng::seed_from_u64(seed), table: Vec::new() };
        let (mut answer, mut fields) = (Vec::new(), Vec::new());
        let table_size = encoder.integer(0x20, 0x1f, Encoder::TABLE_SIZE);
        for mut block in [[&table_size[..], b"\x08\x03103"].concat(), STATUS_200.to_vec()] {
            fields = Vec::from_iter((0..12).map(|_| encoder.field(&mut block)));
            let (first, rest) = block.split_at(encoder.rng.random_range(..=block.len()));
            answer.extend([frame(HEADERS, 0, first), frame(CONTINUATION, END_HEADERS, rest)].concat());
        }
        answer.extend([frame(DATA, 0, b""), frame(DATA, 0, HELLO)].concat());
        let (outcome, _server) = answered_in_pieces(client(), &answer, encoder.rng.random_range(5..200)).await;
        let mut ws = outcome.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
        for (name, _) in Encoder::NAMES {
            let sent = Vec::from_iter(fields.iter().filter(|field| field.0 == name).map(|field| &*field.1));
            assert_eq!(Vec::from_iter(ws.response().unwrap().headers().get_all(name)), sent, "seed {seed}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_keeps_its_content_length_and_body() {
    let answer = [frame(HEADERS, END_HEADERS, b"\x8d\x5c\x012"), frame(DATA, END_STREAM, b"no")].concat();
    let error = failure(answered(&answer).await.0);
    let response = error.response().unwrap();
    assert_eq!((response.status().as_u16(), &response.body()[..]), (404, &b"no"[..]));
    assert_eq!(response.headers()["content-length"], "2");
}

#[tokio::test]
async fn haproxy_may_pass_on_the_content_length_of_a_101() {
    let Some(mut haproxy) = program("haproxy", "haproxy") else { return };
    let backend = serve(|mut tcp| async move {
        let mut request = read_head(&mut tcp).await;
        let key = request.to_ascii_lowercase().find("sec-websocket-key").unwrap();
        request.replace_range(key..key + 17, "Sec-WebSocket-Key");
        tcp.write_all(&[switching_with(&request, "Content-Length: 0\r\n").as_bytes(), HELLO].concat()).await.unwrap();
        let _ = tcp.read(&mut [0]).await;
    });
    let (backend, front, file) = (backend.await, free_address(), tempfile::NamedTempFile::new().unwrap());
    let config = format!("listen a\n mode http\n maxconn 20\n bind {front} proto h2\n server b {backend}\n");
    std::fs::write(&file, config).unwrap();
    let _haproxy = Process::listening(haproxy.args(["-db", "-q", "-f"]).arg(file.path()), front).await;
    let mut ws = client().build().unwrap().connect(format!("ws://{front}")).await.unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
}

#[tokio::test(start_paused = true)]
async fn empty_data_frames_never_add_up_to_a_failure() {
    let (mut ws, mut server) = open().await;
    for count in [1, 60, 60, 5000] {
        server.write_all(&[frame(DATA, 0, b"").repeat(count), frame(DATA, 0, HELLO)].concat()).await.unwrap();
        assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
    }
    server.write_all(&frame(DATA, END_STREAM, b"")).await.unwrap();
    assert!(matches!(ws.recv().await, Some(Err(Error::ConnectionLost))));
}

#[tokio::test(start_paused = true)]
async fn the_code_of_a_goaway_reaches_the_reader_and_the_writer() {
    for before in [Vec::new(), go_away(1, 0, b""), reset(8), frame(DATA, END_STREAM, b"")] {
        for (last_stream, is_reading) in [(0, true), (1, true), (0, false), (1, false)] {
            let (mut ws, mut server) = open().await;
            let last = [&frame(DATA, 0, HELLO)[..], &before, &go_away(last_stream, 11, b"too_many_pings\n")];
            server.write_all(&last.concat()).await.unwrap();
            drop(server);
            let error = if is_reading {
                assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
                ws.recv().await.unwrap().unwrap_err()
            } else {
                ws.send("late").await.unwrap_err()
            };
            let text = error.to_string();
            assert!(text.contains(r#"GOAWAY with ENHANCE_YOUR_CALM, "too_many_pings\n""#), "{text}");
            let Error::Io(error) = error else { panic!("{error:?}") };
            assert_eq!(error.get_ref().unwrap().downcast_ref().map(Http2Error::code), Some(11));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_goaway_spoils_neither_a_stream_that_may_go_on_nor_a_finished_close() {
    let (mut ws, mut server) = open().await;
    server.write_all(&[go_away(1, 0, b""), frame(DATA, 0, HELLO)].concat()).await.unwrap();
    assert_eq!(ws.recv().await.unwrap().unwrap(), "hello".into());
    let (closed, ()) = tokio::join!(ws.close(), async move {
        sleep(Duration::from_millis(1)).await;
        server.write_all(&[frame(DATA, END_STREAM, b"\x88\x02\x03\xe8"), go_away(1, 2, b"")].concat()).await.unwrap();
    });
    closed.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_write_to_a_stream_that_the_server_closed_says_so() {
    for (code, name) in [(0, "NO_ERROR"), (8, "CANCEL")] {
        let (mut ws, mut server) = open().await;
        server.write_all(&reset(code)).await.unwrap();
        let text = ws.send("late").await.unwrap_err().to_string();
        assert_eq!(text, format!("I/O failed: the HTTP/2 stream was closed ({name})"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_opening_says_what_happened_and_what_to_change() {
    let large_field = [b"\x00\x01x\x7f\x49", &[b'a'; 200][..]].concat();
    for (answer, words) in [
        (reset(0), ["the peer closed the HTTP/2 stream", "NO_ERROR"]),
        (reset(1), ["PROTOCOL_ERROR", "headers"]),
        (reset(7), ["REFUSED_STREAM", "try again"]),
        (reset(13), ["HTTP_1_1_REQUIRED", "remove `http2()`"]),
        (reset(200), ["the peer closed the HTTP/2 stream", "code 0xc8"]),
        (go_away(0, 0, b""), ["the peer closed the HTTP/2 connection", "GOAWAY with NO_ERROR"]),
        (go_away(0, 12, b""), ["INADEQUATE_SECURITY", "TLS"]),
        ([go_away(1, 11, b""), reset(8)].concat(), ["ENHANCE_YOUR_CALM", "less"]),
        (accepting(b"\x00\x07upgrade\x09websocket"), ["the response", "`Upgrade`"]),
        (accepting(&large_field), ["the response", "`max_head_size`"]),
        (accepting(&large_field.repeat(10)), ["the response", "`max_head_size`"]),
    ] {
        let error = failure(answered_in_pieces(client().max_head_size(200), &answer, usize::MAX).await.0);
        assert!(words.iter().all(|words| error.to_string().contains(words)), "{error}");
        assert!(matches!(error.cause(), ConnectCause::Http2Failed(_)));
    }
}

#[tokio::test(start_paused = true)]
async fn first_bytes_other_than_settings_that_allow_websockets_say_what_to_change() {
    for (first, words) in [
        (go_away(0, 12, b""), "INADEQUATE_SECURITY"),
        (b"\x15\x03\x03\x00\x02\x02\x32".to_vec(), "is it wss:// rather than ws://?"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(), "remove `http2()`"),
        (frame(SETTINGS, 0, b""), "remove `http2()`"),
    ] {
        let (near, mut far) = duplex(1 << 16);
        far.write_all(&first).await.unwrap();
        let error = failure(client().build().unwrap().connect_over(near, "ws://a.test").await);
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_hangs_up_on_the_request_has_closed_early() {
    let (client, (near, mut far)) = (client().build().unwrap(), duplex(1 << 16));
    let (outcome, ()) = tokio::join!(client.connect_over(near, "ws://a.test"), async move {
        far.write_all(&frame(SETTINGS, 0, b"\0\x08\0\0\0\x01")).await.unwrap();
        sleep(Duration::from_millis(1)).await;
    });
    assert_eq!(fault(outcome), "Upgrade ClosedEarly");
}

#[tokio::test(start_paused = true)]
async fn a_connection_that_ends_inside_a_frame_is_lost() {
    for cut in [3, 9, 12] {
        let (mut ws, mut server) = open().await;
        server.write_all(&frame(DATA, 0, HELLO)[..cut]).await.unwrap();
        server.shutdown().await.unwrap();
        assert!(matches!(ws.recv().await, Some(Err(Error::ConnectionLost))), "{cut}");
    }
}
