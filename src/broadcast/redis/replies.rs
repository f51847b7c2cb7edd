//! What Redis sends to a listener: single lines, and flat arrays of strings and numbers.
//!
//! The `redis` crate's general parser allocates for every element, and took a third of the time for each message. Here
//! the elements are borrowed from the input, and only single lines go to that parser.

use std::io;

use redis::Value;

/// No line that Redis sends a listener comes near this.
const MAX_LINE: usize = 64 << 10;
/// Redis's own default limit on a string.
const MAX_STRING: usize = 512 << 20;

#[derive(Debug, PartialEq)]
pub(super) enum Reply<'a> {
    /// A status or an error.
    Line(Value),
    /// Its kind, channel and payload. An element that is missing or is not a string is empty.
    Push([&'a [u8]; 3]),
}

enum Stop {
    Incomplete,
    Malformed,
}

/// The first reply in `input` and its length, if all of it is there.
pub(super) fn parse(input: &[u8]) -> io::Result<Option<(Reply<'_>, usize)>> {
    let mut rest = input;
    match reply(&mut rest) {
        Ok(reply) => Ok(Some((reply, input.len() - rest.len()))),
        Err(Stop::Incomplete) => Ok(None),
        Err(Stop::Malformed) => Err(io::Error::new(io::ErrorKind::InvalidData, "its answer is not one of pub/sub")),
    }
}

fn reply<'a>(input: &mut &'a [u8]) -> Result<Reply<'a>, Stop> {
    let whole = *input;
    match line(input)? {
        [b'*', count @ ..] => {
            let mut push = [&[][..]; 3];
            for slot in push.get_mut(..number(count)?).ok_or(Stop::Malformed)? {
                *slot = element(input)?;
            }
            Ok(Reply::Push(push))
        }
        line @ [b'+' | b'-', ..] => {
            redis::parse_redis_value(&whole[..line.len() + 2]).map(Reply::Line).map_err(|_| Stop::Malformed)
        }
        _ => Err(Stop::Malformed),
    }
}

fn element<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Stop> {
    match line(input)? {
        [b':', ..] | b"$-1" => Ok(&[]),
        [b'$', len @ ..] => {
            let (string, rest) = input.split_at_checked(number(len)? + 2).ok_or(Stop::Incomplete)?;
            *input = rest;
            string.strip_suffix(b"\r\n").ok_or(Stop::Malformed)
        }
        _ => Err(Stop::Malformed),
    }
}

fn line<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Stop> {
    let Some(end) = input.iter().take(MAX_LINE).position(|byte| *byte == b'\n') else {
        return Err(if input.len() < MAX_LINE { Stop::Incomplete } else { Stop::Malformed });
    };
    let (line, rest) = input.split_at(end + 1);
    *input = rest;
    line.strip_suffix(b"\r\n").ok_or(Stop::Malformed)
}

fn number(digits: &[u8]) -> Result<usize, Stop> {
    let number = str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok());
    number.filter(|number| *number <= MAX_STRING).ok_or(Stop::Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_taken_whole_or_not_at_all() {
        let cases: [(&[u8], _); 5] = [
            (b"+OK\r\n", Reply::Line(Value::Okay)),
            (b"*2\r\n$4\r\npong\r\n$0\r\n\r\n", Reply::Push([b"pong", b"", b""])),
            (b"*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:12\r\n", Reply::Push([b"subscribe", b"a", b""])),
            (b"*3\r\n$11\r\nunsubscribe\r\n$-1\r\n:0\r\n", Reply::Push([b"unsubscribe", b"", b""])),
            (b"*3\r\n$7\r\nmessage\r\n$1\r\n\n\r\n$4\r\n\r\n*\xff\r\n", Reply::Push([b"message", b"\n", b"\r\n*\xff"])),
        ];
        for (bytes, expected) in cases {
            assert!((0..bytes.len()).all(|len| parse(&bytes[..len]).unwrap().is_none()));
            assert_eq!(parse(&[bytes, b"+next"].concat()).unwrap(), Some((expected, bytes.len())));
        }
    }

    #[test]
    fn anything_else_is_an_error() {
        let endless = "+".repeat(MAX_LINE);
        let arrays = ["*4\r\n", "*-1\r\n", "*1\r\n*1\r\n", "*1\r\n$1\r\nabc", "*1\r\n$18446744073709551615\r\n"];
        for input in arrays.into_iter().chain(["\r\n", "+OK\n", "HTTP/1.1 400 Bad Request\r\n", &endless]) {
            assert!(parse(input.as_bytes()).is_err(), "{input:?}");
        }
    }
}
