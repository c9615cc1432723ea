//! The order of records around barriers, parking and restarts.
//!
//! Where a race decides, the case is played over several timings.

use engine::Action;

use super::{OTHER_STATIC, STATIC};
use crate::wire::START;
use crate::world::{Deafness, Plan, Pool, Trouble, World};
use crate::{MINUTE, SECOND};

const TIMINGS: u64 = 16;

fn start_sessions_of(world: &mut World, user: &str, count: usize) {
    for host in 1..=count {
        world.start_session(Pool::Crowd.address(host), user);
    }
}

/// Billing's answers to these show that it is up, so that what it ignores is parked.
fn keep_billing_busy(world: &mut World, seconds: u64) {
    for _ in 0..seconds / 5 {
        world.act_on_session(Pool::Steady.address(3), Action::Interim);
        world.pass(5 * SECOND);
    }
}

/// Billing ignores all that is ahead of a restart's On, which therefore goes as a probe. Its answer is so slow that it
/// comes just after the next probe has left.
fn answer_an_on_during_a_probe(timing: u64, deafness_from_start: Option<Deafness>) {
    let mut world = World::start(Plan { seed: timing, ..Plan::calm() });
    world.billing.deaf_to.extend(deafness_from_start);
    world.start_and_wait(STATIC, "ann");
    world.download(STATIC, 700);
    world.pass(5 * SECOND);
    world.billing.deaf_to = ["ann", "by-totals", "by-batches", "canary"].map(|user| Deafness::User(user.into())).into();
    world.trouble_server(0, Trouble::Slow(3700), MINUTE);
    world.crash();
    world.pass(MINUTE);
    world.billing.deaf_to.clear();
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn a_start_that_an_on_has_done_away_with_is_not_overtaken_by_its_stop() {
    for timing in 0..TIMINGS {
        answer_an_on_during_a_probe(timing, Some(Deafness::StatusOf(START, "ann".into())));
    }
}

#[test]
fn a_stop_does_not_overtake_its_own_probe_when_an_on_is_answered() {
    for timing in 0..TIMINGS {
        answer_an_on_during_a_probe(timing, None);
    }
}

#[test]
fn after_a_restart_a_parked_start_is_not_sent_behind_a_stop_that_is_still_on_disk() {
    let mut world = World::start(Plan { records_in_memory: 24, on_off: false, ..Plan::calm() });
    world.billing.deaf_to = vec![Deafness::User("ann".into()), Deafness::User("mallory".into())];
    world.start_and_wait(STATIC, "ann");
    world.download(STATIC, 700);
    start_sessions_of(&mut world, "mallory", 40);
    keep_billing_busy(&mut world, 300);
    world.stop_session(STATIC);
    keep_billing_busy(&mut world, 120);
    assert_eq!(world.status().outbox.parked, 42);
    world.crash();
    world.pass(10 * MINUTE);
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn an_on_that_both_servers_ignore_causes_no_run_of_switches() {
    for timing in 0..TIMINGS {
        let mut world = World::start(Plan { seed: timing, servers: 2, ..Plan::calm() });
        world.start_and_wait(STATIC, "ann");
        world.download(STATIC, 700);
        world.billing.deaf_to = vec![Deafness::Barriers];
        world.shut_down();
        world.pass(10 * MINUTE);
        // One session before the restart, one after it, and one if the other server is the first to answer.
        assert!((2..=3).contains(&world.rows_of("ann")), "{} sessions", world.rows_of("ann"));
        assert_eq!(world.finish().billed(), [("ann", 700)]);
    }
}

#[test]
fn bad_records_that_fill_the_memory_do_not_hide_a_good_one_on_disk() {
    let mut world = World::start(Plan { records_in_memory: 24, ..Plan::calm() });
    world.billing.deaf_to = vec![Deafness::User("mallory".into())];
    start_sessions_of(&mut world, "mallory", 60);
    world.start_and_wait(OTHER_STATIC, "ann");
    world.download(OTHER_STATIC, 700);
    world.pass(10 * MINUTE);
    assert_eq!(world.rows_of("ann"), 1);
    world.billing.deaf_to.clear();
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn a_second_crash_at_any_turn_of_a_restart_keeps_the_records_in_order() {
    for turns in 1..30 {
        let mut world = World::start(Plan { disk_latency: 400, ..Plan::calm() });
        world.start_and_wait(STATIC, "ann");
        world.download(STATIC, 700);
        world.pass(5 * SECOND);
        world.crash();
        world.crash_after_turns(turns);
        world.pass(10 * MINUTE);
        let results = world.finish();
        assert_eq!(results.billed(), [("ann", 700)]);
        assert_eq!(results.summary.number_of("crashes"), 2);
    }
}

#[test]
fn records_stay_in_order_and_rightly_stamped_across_a_clock_step_and_a_crash() {
    for step in [-400 * 86_400, -3600, -2, 2, 3600, 400 * 86_400] {
        let mut world = World::start(Plan::calm());
        world.trouble_server(0, Trouble::Dead, MINUTE);
        world.start_and_wait(STATIC, "ann");
        world.download(STATIC, 700);
        world.pass(5 * SECOND);
        world.step_clock(step);
        world.crash();
        world.pass(10 * SECOND);
        world.start_and_wait(STATIC, "bob");
        world.download(STATIC, 30);
        assert_eq!(world.finish().billed(), [("ann", 700), ("bob", 30)]);
    }
}
