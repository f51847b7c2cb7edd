//! What a server's connections share: their group with its caps, a memory budget, and rate limits.

mod addresses;
mod budget;
mod closes;
mod group;
mod rate;

pub(crate) use addresses::AddressCounts;
pub(crate) use budget::{Account, Budget};
pub use closes::Closes;
pub(crate) use group::{CloseOnDrop, Group, Membership, Rules, Subgroup, Totals};
pub(crate) use rate::{RateLimit, RateLimiter};
