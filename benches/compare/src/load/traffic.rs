//! The messages of a workload, framed ahead of time.

use std::io::Write;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress};

use super::link::Link;
use super::wire::{self, BINARY, COMPRESSED, FIN, MASK, TEXT};
use crate::Outcome;
use crate::workloads::{Body, Job, Workload};

const DEFLATE_TAIL: [u8; 4] = [0, 0, 0xFF, 0xFF];
/// More than a 32 KiB window holds, so that no compressor sees a repeat.
const DISTINCT_COMPRESSED_MESSAGES: usize = 256;
const LARGEST_WINDOW: usize = 32 << 10;

pub struct Traffic {
    probe_payload: Vec<u8>,
    probe_frame: Vec<u8>,
    batches: Vec<Vec<u8>>,
    window_filler: Option<Vec<u8>>,
}

impl Traffic {
    pub fn new(workload: &Workload) -> Outcome<Self> {
        let probe_payload = payload(workload.body, workload.size, 0);
        let probe_frame = frame(workload, &probe_payload)?;
        let batches = if workload.is_compressed() {
            let seeds = 1..=DISTINCT_COMPRESSED_MESSAGES as u64;
            let frames = seeds.map(|seed| frame(workload, &payload(workload.body, workload.size, seed)));
            let frames = frames.collect::<Outcome<Vec<_>>>()?;
            frames.chunks_exact(workload.batch).map(<[_]>::concat).collect()
        } else {
            vec![probe_frame.repeat(workload.batch)]
        };
        let filler = || frame(workload, &payload(workload.body, LARGEST_WINDOW, u64::MAX));
        let window_filler = workload.is_compressed().then(filler).transpose()?;
        Ok(Self { probe_payload, probe_frame, batches, window_filler })
    }

    pub fn batch(&self, turn: usize) -> &[u8] {
        &self.batches[turn % self.batches.len()]
    }

    pub fn send_probe(&self, link: &mut Link) -> Outcome {
        link.write_all(&self.probe_frame)?;
        Ok(link.flush()?)
    }

    /// Compressors are quicker while their windows are still filling, which on a lasting connection is soon over.
    pub fn fill_windows(&self, link: &mut Link) -> Outcome {
        if let Some(filler) = &self.window_filler {
            link.write_all(filler)?;
            wire::read_message(link)?;
        }
        Ok(())
    }

    /// Compares the next message with the probe, byte for byte, and returns its length on the wire.
    pub fn expect_probe(&self, link: &mut Link) -> Outcome<usize> {
        let mut message = wire::read_message(link)?;
        if message.first_byte & COMPRESSED != 0 {
            message.payload.extend(DEFLATE_TAIL);
            let mut plain = Vec::with_capacity(self.probe_payload.len() + 64);
            Decompress::new(false).decompress_vec(&message.payload, &mut plain, FlushDecompress::Sync)?;
            message.payload = plain;
        }
        let same_type = (message.first_byte ^ self.probe_frame[0]) & !COMPRESSED == 0;
        if same_type && message.payload == self.probe_payload {
            Ok(message.wire_length)
        } else {
            Err("wrong echo".into())
        }
    }
}

fn payload(body: Body, size: usize, seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    if body == Body::Binary {
        let mut bytes = vec![0; size];
        rng.fill(&mut bytes);
        return bytes;
    }
    let mut text = String::new();
    while text.len() < size {
        if body == Body::Text {
            text += ["plain words ", "größer ", "数据帧 ", "🙂 ", "кадр "][rng.usize(..5)];
        } else {
            let side = ["buy", "sell"][rng.usize(..2)];
            let (id, price, size) = (rng.u32(..10_000_000), rng.u32(..100_000), rng.u32(..500));
            text += &format!(r#"{{"type":"trade","id":{id},"side":"{side}","price":"{price}.25","size":{size}}},"#);
        }
    }
    while text.len() > size {
        text.pop();
    }
    text.into_bytes()
}

fn frame(workload: &Workload, payload: &[u8]) -> Outcome<Vec<u8>> {
    let mask = (workload.job != Job::Client).then_some(MASK);
    Ok(match workload.body {
        Body::Binary => wire::frame(FIN | BINARY, payload, mask),
        Body::Text | Body::Json => wire::frame(FIN | TEXT, payload, mask),
        Body::DeflatedJson => {
            // A fresh 512-byte window for each message is valid whatever the subject negotiates.
            let mut compressor = Compress::new_with_window_bits(Compression::new(6), false, 9);
            let mut packed = Vec::with_capacity(payload.len() + 128);
            compressor.compress_vec(payload, &mut packed, FlushCompress::Sync)?;
            wire::frame(FIN | COMPRESSED | TEXT, packed.strip_suffix(&DEFLATE_TAIL).ok_or("unflushed")?, mask)
        }
    })
}
