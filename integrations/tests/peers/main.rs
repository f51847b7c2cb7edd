//! The glue of this package against npm's `graphql-ws` and Debian's mosquitto, on loopback.

mod axum_names;
mod graphql;
mod mqtt;
#[allow(unexpected_cfgs, reason = "it names the library's features")]
#[path = "../../../tests/support/programs.rs"]
mod programs;
