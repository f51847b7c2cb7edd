//! A reply is taken whole or not at all, wherever the input is cut, and its strings are those that `redis` reads.
#![no_main]

#[path = "../../src/broadcast/redis/replies.rs"]
mod replies;

use redis::Value;
use replies::{Reply, parse};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let cuts = |len: usize| (0..len).step_by(1 + len / 64).chain(len.checked_sub(1));
    let Ok(parsed) = parse(data) else { return };
    // Until a reply is whole, no part of it may be taken for one, or for an error.
    let len = parsed.as_ref().map_or(data.len(), |(_, len)| *len);
    assert!(cuts(len).all(|cut| parse(&data[..cut]).unwrap().is_none()));
    let Some((reply, _)) = &parsed else { return };
    assert_eq!(parse(&data[..len]).unwrap(), parsed);

    if let (Reply::Push(ours), Ok(Value::Array(theirs))) = (reply, redis::parse_redis_value(&data[..len])) {
        for (index, ours) in ours.iter().enumerate() {
            assert_eq!(*ours, if let Some(Value::BulkString(theirs)) = theirs.get(index) { &theirs[..] } else { &[] });
        }
    }
});
