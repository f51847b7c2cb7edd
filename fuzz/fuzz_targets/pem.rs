//! Any bytes are roots and an identity, or a short error. Saving them as UTF-16 changes neither outcome.
#![no_main]

use halyard_ws::Error;
use halyard_ws::tls::{Identity, Roots};

fn load(pem: &[u8]) -> [Option<String>; 2] {
    [Roots::from_pem(pem).map(|roots| format!("{roots:?}")), Identity::from_pem(pem, pem).map(|it| format!("{it:?}"))]
        .map(|outcome| match outcome {
            Ok(loaded) => Some(loaded),
            Err(Error::Config(error)) => {
                // Only a block's label may be quoted, for anything longer could be part of a key.
                let text = error.to_string();
                assert!(text.split(|c: char| !c.is_ascii_alphanumeric()).all(|word| word.len() <= 40), "{text}");
                None
            }
            Err(other) => panic!("{other:?}"),
        })
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let utf16 = Vec::from_iter([0xff, 0xfe].into_iter().chain(data.iter().flat_map(|&byte| [byte, 0])));
    assert_eq!(load(data), load(&utf16));
});
