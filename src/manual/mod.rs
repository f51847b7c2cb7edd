//! The manual, starting with the [tutorial].
//!
//! The package's `docs` directory has these guides too, and further pages on conformance, performance, architecture and
//! testing.
// The code in the guides is tested when every feature that it uses is on.
#![cfg(any(
    not(doctest),
    all(
        feature = "tls",
        feature = "deflate",
        feature = "axum",
        feature = "hixie",
        feature = "json",
        feature = "redis"
    )
))]

// A page's links name files. The first definition of a link counts, so `links.md` redirects them to these modules.
macro_rules! pages {
    ($($name:ident),*) => {$(
        #[doc = concat!(include_str!("links.md"), "\n", include_str!(concat!("../../docs/", stringify!($name), ".md")))]
        pub mod $name {}
    )*};
}

pages!(
    broadcast,
    browser,
    client,
    compression,
    connections,
    deployment,
    feeds,
    hixie,
    http2,
    migrating,
    redis,
    security,
    server,
    tls,
    troubleshooting,
    tutorial
);

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
mod readme {}
