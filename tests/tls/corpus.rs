//! Saves what the tests make as seeds for the fuzz targets, if `FUZZ_CORPUS` names a directory. `fuzz/run` sets it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub(crate) fn keep_pem(pem: &[u8]) {
    keep("pem", || vec![pem.to_vec()]);
    keep("x509", || blocks(&String::from_utf8_lossy(pem)).map(|(_, der)| der).collect());
}

pub(crate) fn keep_chain(trusted: &str, presented: &str) {
    keep_pem(trusted.as_bytes());
    keep_pem(presented.as_bytes());
    keep("peer_chain", || {
        let trusted = blocks(trusted).map(|(label, der)| (if label == "X509 CRL" { b"\n--l" } else { b"\n--t" }, der));
        let parts = trusted.chain(blocks(presented).map(|(_, der)| (b"\n--p", der)));
        vec![parts.flat_map(|(mark, der)| [&mark[..], &der].concat()).collect()]
    });
}

fn blocks(pem: &str) -> impl Iterator<Item = (&str, Vec<u8>)> {
    pem.split("-----BEGIN ").filter_map(|block| {
        let mut parts = block.split("-----");
        Some((parts.next()?, STANDARD.decode(String::from_iter(parts.next()?.split_whitespace())).ok()?))
    })
}

fn keep(target: &str, seeds: impl FnOnce() -> Vec<Vec<u8>>) {
    // libFuzzer makes inputs as long as its longest seed, and long ones are slow.
    const MAX_SIZE: usize = 8 << 10;
    let Some(corpus) = std::env::var_os("FUZZ_CORPUS") else { return };
    let directory = Path::new(&corpus).join(target);
    std::fs::create_dir_all(&directory).unwrap();
    for seed in seeds().into_iter().filter(|seed| seed.len() <= MAX_SIZE) {
        let name = format!("{:016x}", BuildHasherDefault::<DefaultHasher>::default().hash_one(&seed));
        std::fs::write(directory.join(name), seed).unwrap();
    }
}
