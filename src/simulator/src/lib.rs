//! A deterministic simulator: the real engine, decoders and store among modelled peers, from one seed.
//!
//! A [`plan`] picks settings and kinds of fault. The [`world`] plays [`actions`] under a fake clock, and the [`oracle`]
//! judges the gateway from outside: by its packets, its answers and what billing ends up with. The peers and the oracle
//! share no code with the gateway; they have their own [`wire`] formats. `scripts/simulate` runs it.

#![cfg(test)]
#![allow(clippy::disallowed_macros, clippy::disallowed_methods, reason = "its runner reads seeds and prints results")]

mod actions;
mod billing;
mod ending;
mod group;
mod nas;
mod node;
mod oracle;
mod outage;
mod plan;
mod records;
mod tally;
mod wire;
mod world;

use std::panic::catch_unwind;

use tally::Tally;
use world::World;

/// Milliseconds of true time since the simulation began.
type Millis = u64;
/// Upload and download.
type Pair = [u64; 2];

const SECOND: Millis = 1000;
const MINUTE: Millis = 60 * SECOND;
const QUICK_SEEDS: u64 = 150;
const RARE_SEEDS: &[u64] = &[
    185, 430, 464, 1707, 1854, 3544, 4055, 4276, 5232, 6032, 7360, 7923, 8242, 8387, 8568, 9424, 12355, 12650, 15219,
    25606, 30157, 32732, 33353, 36278, 38301, 42378, 49508, 56162, 56615, 64830, 93391,
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

#[test]
fn seeded_faults_break_no_rule_and_leave_every_total_right() {
    let (first, count) = (setting("SIMULATE_FROM").unwrap_or(0), setting("SIMULATE_COUNT").unwrap_or(QUICK_SEEDS));
    let traced = setting("SIMULATE_TRACE").is_some();
    let log = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).with_test_writer();
    let _log = traced.then(|| tracing::subscriber::set_default(log.finish()));
    let (mut tally, mut failed) = (Tally::default(), Vec::new());
    for seed in first..first + count {
        match catch_unwind(|| World::new(seed, traced).run()) {
            Ok(one) => tally.add(&one),
            Err(_) => {
                println!("Seed {seed} failed. Replay it with: scripts/simulate --seed {seed}");
                failed.push(seed);
            }
        }
        assert!(failed.len() < 10, "these seeds failed: {failed:?}");
    }
    println!("{tally}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    assert!(count < QUICK_SEEDS || tally.is_thorough(), "the seeds test too little");
}

#[test]
fn the_seeds_that_have_found_rare_faults_pass() {
    let fails = |seed: &&u64| catch_unwind(|| World::new(**seed, false).run()).is_err();
    assert_eq!(RARE_SEEDS.iter().filter(fails).collect::<Vec<&u64>>(), [&0; 0]);
}

#[test]
fn a_seed_plays_the_same_every_time() {
    for seed in 0..5 {
        assert_eq!(World::new(seed, false).run(), World::new(seed, false).run());
    }
}
