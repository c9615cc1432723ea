//! The judge. It uses nothing of the gateway, and knows only what its peers can see.
//!
//! [`Watch`] holds each packet against the rules as it leaves. [`Ledger`] works out, from what the gateway was told
//! and when, the least and the most that each subscriber may be billed.

mod ledger;
mod watch;

pub use ledger::{Ending, Ledger, TenureId};
pub use watch::Watch;
