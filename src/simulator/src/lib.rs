//! A deterministic simulator: the real event loop, engine, decoders and store among modelled peers.
//!
//! The [`world`] plays peers and faults under a fake clock, at random for [`seeds`] or by a script for [`cases`]. The
//! [`oracle`] judges the gateway from outside, by who really used each octet. The peers and the oracle share no code
//! with the gateway; they have their own [`wire`] formats. `scripts/simulate` runs it.

#![cfg(test)]
#![allow(clippy::disallowed_macros, clippy::disallowed_methods, reason = "its runner reads seeds and prints results")]

mod cases;
mod oracle;
mod seeds;
mod summary;
mod usage;
mod wire;
mod world;

/// Milliseconds of true time since the simulation began.
type Millis = u64;

const SECOND: Millis = 1000;
const MINUTE: Millis = 60 * SECOND;
const HOUR: Millis = 60 * MINUTE;
const DAY: Millis = 24 * HOUR;

fn number_from_env(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}
