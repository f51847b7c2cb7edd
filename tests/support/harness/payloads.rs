//! Things to send.

use halyard_ws::Message;
use rand::prelude::*;

pub fn noise(len: usize) -> Vec<u8> {
    let mut block = vec![0; len.min(70_001)];
    StdRng::seed_from_u64(len as u64).fill_bytes(&mut block);
    let mut bytes = block.repeat(len.div_ceil(70_001));
    bytes.truncate(len);
    bytes
}

pub fn numbers(count: usize) -> impl Iterator<Item = Message> {
    (0..count).map(|number| number.to_string().into())
}

/// A message that takes so much room in a queue.
pub fn taking(room: usize) -> Message {
    vec![0; room - size_of::<halyard_ws::Event>()].into()
}
