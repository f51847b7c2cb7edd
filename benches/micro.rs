//! Masking, parsing, UTF-8 and a socket's queue, each beside the safe or plain way where the crate uses `unsafe`.
#![allow(missing_docs, reason = "criterion's macros make public functions")]

use std::hint::black_box;

use bytes::{Bytes, BytesMut};
use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use halyard_ws::frame::{Codec, Frame, OpCode};
use halyard_ws::{Role, Text};
use tokio_util::codec::{Decoder, Encoder};

#[allow(dead_code, unused_imports, reason = "only the kernel is measured")]
#[path = "../src/frame/mask.rs"]
mod mask;

#[allow(dead_code, unused_imports, reason = "only the query is measured")]
#[path = "../src/engine/send_queue.rs"]
mod send_queue;

const SIZES: [usize; 3] = [64, 16 << 10, 1 << 20];

fn masking(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("mask");
    for size in SIZES {
        let (source, key, mut out) = (vec![7; size], [1, 2, 3, 4], Vec::with_capacity(size));
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(BenchmarkId::new("ours", size), |bencher| {
            bencher.iter(|| {
                out.clear();
                mask::append(black_box(&mut out), black_box(&source), Some(black_box(key).into()));
            });
        });
        group.bench_function(BenchmarkId::new("safe", size), |bencher| {
            bencher.iter(|| {
                out.clear();
                copy_then_mask(black_box(&mut out), black_box(&source), black_box(key));
            });
        });
    }
}

/// The quickest way without `unsafe`: copy, then mask whole words in place.
fn copy_then_mask(out: &mut Vec<u8>, source: &[u8], key: [u8; 4]) {
    out.extend_from_slice(source);
    let (words, rest) = out.as_chunks_mut();
    words.iter_mut().for_each(|word| *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(key)).to_ne_bytes());
    rest.iter_mut().zip(key).for_each(|(byte, key)| *byte ^= key);
}

fn parsing(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("parse");
    for size in SIZES {
        let (mut wire, frame) = (BytesMut::new(), Frame::new(OpCode::Binary, vec![7; size]));
        Codec::new(Role::Client).encode(frame, &mut wire).expect("a valid frame");
        let (mut codec, mut input) = (Codec::new(Role::Server), BytesMut::new());
        group.throughput(Throughput::Bytes(size as u64));
        group.bench_function(BenchmarkId::new("codec", size), |bencher| {
            bencher.iter(|| {
                input.extend_from_slice(&wire);
                codec.decode(&mut input).expect("a valid frame").expect("a whole frame")
            });
        });
    }
}

fn utf8(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("utf8");
    for size in SIZES {
        let bytes = Bytes::from("plain words größer 数据帧 🙂 кадр ".repeat(size / 45));
        let text = Text::try_from(bytes.clone()).expect("valid text");
        group.throughput(Throughput::Bytes(bytes.len() as u64));
        group.bench_function(BenchmarkId::new("ours", size), |bencher| bencher.iter(|| Text::try_from(bytes.clone())));
        group.bench_function(BenchmarkId::new("std", size), |bencher| {
            bencher.iter(|| str::from_utf8(black_box(&bytes)))
        });
        // Without `unsafe`, each deref of a `Text` would cost a validation.
        group.bench_function(BenchmarkId::new("deref", size), |bencher| bencher.iter(|| black_box(&text).as_str()));
    }
}

fn socket_queue(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().expect("a runtime");
    let listener = std::net::TcpListener::bind("127.0.0.1:0").expect("a free port");
    let address = listener.local_addr().expect("a bound socket");
    let socket = runtime.block_on(tokio::net::TcpStream::connect(address)).expect("a connection");
    let mut group = criterion.benchmark_group("unsent");
    group.bench_function("ours", |bencher| bencher.iter(|| send_queue::unsent(&socket)));
    if cfg!(target_os = "linux") {
        group.bench_function("safe", |bencher| bencher.iter(|| std::fs::read("/proc/net/tcp")));
    }
}

criterion_group!(benches, masking, parsing, utf8, socket_queue);
criterion_main!(benches);
