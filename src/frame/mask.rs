//! Masking while copying (RFC 6455 section 5.3).
//!
//! `unsafe` buys two things: the destination is written once instead of being filled first, and AVX2 is used where
//! the processor has it. The `micro` benchmark compares this with the safe way.
//!
//! `inline(always)` on `append` and `append_few` saves about 70 instructions a message. The rest need it to be compiled
//! for AVX2 inside their caller.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

/// A masking key, turned so that its first byte applies to the next payload byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u32);

impl Key {
    #[inline]
    pub(crate) fn after(self, bytes: usize) -> Self {
        Self(self.0.rotate_right(8 * (bytes % 4) as u32))
    }

    #[inline]
    pub(crate) fn to_bytes(self) -> [u8; 4] {
        self.0.to_le_bytes()
    }
}

impl From<[u8; 4]> for Key {
    #[inline]
    fn from(bytes: [u8; 4]) -> Self {
        Self(u32::from_le_bytes(bytes))
    }
}

/// Appends `source` to `out`, masked or unmasked by `key` if there is one.
#[inline(always)]
pub(crate) fn append(out: &mut Vec<u8>, source: &[u8], key: Option<Key>) {
    let Some(key) = key else { return out.extend_from_slice(source) };
    out.reserve(source.len());
    let target = &mut out.spare_capacity_mut()[..source.len()];
    if source.len() < 256 {
        xor::<16>(target, source, key);
    } else {
        xor_long(target, source, key);
    }
    // SAFETY: `xor` wrote every byte of `target`, which is the `source.len()` bytes after the old length.
    unsafe { out.set_len(out.len() + source.len()) };
}

/// Appends a few bytes as they are. `extend_from_slice` is not always inlined, and then calls `memcpy` for them.
#[inline(always)]
pub(crate) fn append_few(out: &mut Vec<u8>, source: &[u8]) {
    append(out, source, Some(Key(0)));
}

/// Unmasks bytes where they lie.
pub(crate) fn apply(bytes: &mut [u8], key: Key) {
    let (words, rest) = bytes.as_chunks_mut();
    with_wide_vectors(
        #[inline(always)]
        move || words.iter_mut().for_each(|word| *word = (u32::from_le_bytes(*word) ^ key.0).to_le_bytes()),
    );
    rest.iter_mut().zip(key.to_bytes()).for_each(|(byte, key)| *byte ^= key);
}

fn xor_long(target: &mut [MaybeUninit<u8>], source: &[u8], key: Key) {
    with_wide_vectors(
        #[inline(always)]
        move || xor::<128>(target, source, key),
    );
}

/// Runs `work`, compiled a second time for AVX2 if the processor has it.
#[inline(always)]
fn with_wide_vectors(work: impl FnOnce()) {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    if std::arch::is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2(work: impl FnOnce()) {
            work();
        }
        // SAFETY: the processor has AVX2.
        return unsafe { with_avx2(work) };
    }
    work();
}

/// Fills `target`, which is as long as `source`. Each `BLOCK` compiles to a few vector instructions.
#[inline(always)]
fn xor<const BLOCK: usize>(target: &mut [MaybeUninit<u8>], source: &[u8], key: Key) {
    let (Some(last_target), Some(last_source)) = (target.last_chunk_mut::<BLOCK>(), source.last_chunk()) else {
        for (index, (to, from)) in target.iter_mut().zip(source).enumerate() {
            to.write(from ^ key.after(index).to_bytes()[0]);
        }
        return;
    };
    // A last block that overlaps the one before it saves a loop over the remainder.
    xor_block(last_target, last_source, key.after(source.len()));
    for (to, from) in target.as_chunks_mut::<BLOCK>().0.iter_mut().zip(source.as_chunks().0) {
        xor_block(to, from, key);
    }
}

#[inline(always)]
fn xor_block<const BLOCK: usize>(target: &mut [MaybeUninit<u8>; BLOCK], source: &[u8; BLOCK], key: Key) {
    let source = *source;
    for (to, from) in target.as_chunks_mut::<4>().0.iter_mut().zip(source.as_chunks().0) {
        // `array::map` is a call for each word in a build with `lto = "off"`, which makes masking 100 times slower.
        let [a, b, c, d] = (u32::from_le_bytes(*from) ^ key.0).to_le_bytes();
        *to = [MaybeUninit::new(a), MaybeUninit::new(b), MaybeUninit::new(c), MaybeUninit::new(d)];
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    fn safe_twin(source: &[u8], key: [u8; 4]) -> Vec<u8> {
        source.iter().zip(key.iter().cycle()).map(|(byte, key)| byte ^ key).collect()
    }

    #[test]
    fn matches_the_safe_twin_at_every_length_alignment_and_cut() {
        let mut rng = StdRng::seed_from_u64(3);
        let bytes: Vec<u8> = (0..1200).map(|_| rng.random()).collect();
        for len in 0..1100 {
            let (key, source) = (rng.random::<[u8; 4]>(), &bytes[len % 67..][..len]);
            let (cut, mut out) = (rng.random_range(0..=len), vec![7; len % 5]);
            append(&mut out, &source[..cut], Some(key.into()));
            append(&mut out, &source[cut..], Some(Key::from(key).after(cut)));
            assert_eq!(out, [vec![7; len % 5], safe_twin(source, key)].concat(), "{len} cut at {cut}");
            apply(&mut out[len % 5..], key.into());
            assert_eq!(out[len % 5..], *source);
        }
    }

    #[test]
    fn the_portable_kernel_matches_the_safe_twin() {
        let source: Vec<u8> = (0..=255).collect();
        for len in 0..source.len() {
            let mut target = vec![MaybeUninit::new(0); len];
            xor::<128>(&mut target, &source[..len], [1, 2, 3, 4].into());
            // SAFETY: the vector was made of initialised bytes.
            let masked: Vec<u8> = target.iter().map(|byte| unsafe { byte.assume_init() }).collect();
            assert_eq!(masked, safe_twin(&source[..len], [1, 2, 3, 4]));
        }
    }
}
