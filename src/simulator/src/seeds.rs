//! Random worlds, each made from one seed.

use std::panic::catch_unwind;

use crate::number_from_env;
use crate::oracle::Tolerance;
use crate::summary::Summary;
use crate::world::{Plan, World};

const DEFAULT_SEEDS: u64 = 150;
const MAX_FAILURES: usize = 10;

fn play(seed: u64) -> Summary {
    let mut plan = Plan::random(seed);
    if let Ok(names) = std::env::var("SIMULATE_WITHOUT") {
        plan.denied = names.split(',').map(Tolerance::named).collect();
    }
    let mut world = World::start(plan);
    world.play_at_random();
    world.finish().summary
}

#[test]
fn seeded_faults_break_no_rule_and_leave_every_total_right() {
    let first = number_from_env("SIMULATE_FROM").unwrap_or(0);
    let count = number_from_env("SIMULATE_COUNT").unwrap_or(DEFAULT_SEEDS);
    let mut summary = Summary::default();
    let mut failed = Vec::new();
    for seed in first..first + count {
        match catch_unwind(|| play(seed)) {
            Ok(one) => summary.add(&one),
            Err(_) => {
                println!("Seed {seed} failed. Replay it with: scripts/simulate --seed {seed}");
                failed.push(seed);
            }
        }
        if failed.len() == MAX_FAILURES {
            break;
        }
    }
    println!("{summary}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if count >= DEFAULT_SEEDS {
        assert_eq!(summary.never_happened(), [""; 0], "the seeds test too little");
    }
}

#[test]
fn a_seed_plays_the_same_every_time() {
    for seed in 0..5 {
        assert_eq!(play(seed), play(seed));
    }
}
