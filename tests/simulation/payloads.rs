//! Messages that can be told apart, random or compressible, at sizes around the library's boundaries.

use std::sync::LazyLock;

use halyard_ws::Message;
use rand::prelude::*;

use crate::Random;
use crate::settings::Settings;

/// Where a frame's header grows, and where the library changes its way of copying, reading or compressing.
const BOUNDARIES: [usize; 12] =
    [0, 64, 125, 256, 1 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10, 64 << 10, 128 << 10, 256 << 10];

pub const LONGEST: usize = 270_000;

/// A letter for the source, and a serial number.
pub const LABEL_LEN: usize = 3;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * LONGEST];
    Random::seed_from_u64(0).fill_bytes(&mut noise);
    noise
});

static PROSE: LazyLock<String> = LazyLock::new(|| {
    let words = ["plain words ", "größer ", "数据帧 ", "🙂", "and a longer run of plain words, "];
    NOISE[..LONGEST / 5].iter().map(|byte| words[usize::from(*byte) % words.len()]).collect()
});

#[derive(Clone, Copy, Debug)]
pub enum Content {
    Noise,
    Text,
    Zeros,
}

/// Makes the messages of one source.
pub struct Payloads {
    letter: u8,
    serial: usize,
    /// Each length that is too short for a label is used once.
    used: [bool; LABEL_LEN],
}

impl Content {
    pub fn choose(rng: &mut Random) -> Self {
        *[Self::Noise, Self::Noise, Self::Text, Self::Text, Self::Zeros].choose(rng).unwrap()
    }
}

impl Payloads {
    pub fn new(letter: u8, always_labels: bool) -> Self {
        Self { letter, serial: 0, used: [always_labels; LABEL_LEN] }
    }

    pub fn next(&mut self, rng: &mut Random, content: Content, mut len: usize) -> Message {
        if self.used.get_mut(len).is_some_and(|used| std::mem::replace(used, true)) {
            len = LABEL_LEN;
        }
        self.serial += 1;
        let mut bytes = vec![self.letter, (self.serial >> 7) as u8, self.serial as u8 & 127];
        let (start, rest) = (rng.random_range(0..LONGEST), len.saturating_sub(LABEL_LEN));
        match content {
            Content::Noise => bytes.extend_from_slice(&NOISE[start..start + rest]),
            Content::Zeros => bytes.extend_from_slice(&vec![0; rest]),
            Content::Text => {
                let boundary = |index| (0..=index).rfind(|index| PROSE.is_char_boundary(*index)).unwrap();
                let start = boundary(start);
                bytes.extend_from_slice(PROSE[start..boundary(start + rest)].as_bytes());
            }
        }
        bytes.resize(len, b'.');
        if matches!(content, Content::Text) { String::from_utf8(bytes).unwrap().into() } else { bytes.into() }
    }

    /// The last message, which the peer waits for.
    pub fn farewell(&self) -> Message {
        vec![self.letter, b'b', b'y', b'e'].into()
    }
}

pub fn choose_len(rng: &mut Random, settings: &Settings, longest: usize) -> usize {
    let fragments = settings.fragment_size.saturating_mul(rng.random_range(1..=longest / settings.fragment_size + 1));
    let of_settings = [settings.min_size, settings.history, settings.write_queue_size, 1 << settings.window_bits];
    let mut boundaries = [&BOUNDARIES[..], &of_settings, &[settings.fragment_size, fragments, fragments]].concat();
    boundaries.retain(|boundary| *boundary <= longest && (*boundary >= longest / 40 || longest < 5000));
    let boundary = *boundaries.choose(rng).unwrap();
    match rng.random_range(0..6) {
        0 => rng.random_range(0..10),
        1 => rng.random_range(0..=longest),
        // As far as a frame's header or a stored block's moves it.
        2 => boundary.saturating_add_signed(rng.random_range(-14..=14i32) as isize).min(longest),
        _ => boundary.saturating_add_signed(rng.random_range(-1..=1i32) as isize).min(longest),
    }
}
