//! What a standby makes of the datagrams that it has kept.

use super::{STATIC, download};
use crate::oracle::Reason;
use crate::world::{Plan, Pool, World};
use crate::{MINUTE, SECOND};

/// With ann on [`STATIC`]. Returns the active node too.
fn cluster_of(plan: Plan) -> (World, usize) {
    let mut world = World::start(plan);
    world.start_and_wait(STATIC, "ann");
    let active = world.active_node().unwrap();
    (world, active)
}

#[test]
fn an_old_digest_that_is_read_late_casts_no_doubt_on_what_came_after_it() {
    let (mut world, active) = cluster_of(Plan { nodes: 2, downtime: Some(20 * SECOND), ..Plan::calm() });
    let standby = 1 - active;
    world.crash_standby(standby);
    world.partition(standby, 2 * MINUTE);
    for _ in 0..8 {
        world.download(STATIC, 100);
    }
    world.pass(30 * SECOND);
    world.plan.downtime = Some(10 * MINUTE);
    world.crash();
    for _ in 0..8 {
        world.download(STATIC, 1000);
    }
    world.pass(3 * MINUTE);
    assert_eq!(world.active_node(), Some(standby));
    assert_eq!(world.finish().billed(), [("ann", 8800)]);
}

#[test]
fn a_paused_standby_dates_flows_by_when_they_came_and_not_by_when_it_read_them() {
    let (mut world, active) = cluster_of(Plan { nodes: 2, downtime: Some(5 * MINUTE), ..Plan::calm() });
    world.start_session(STATIC, "bob");
    world.pass(10 * SECOND);
    world.pause_node(1 - active, 40 * SECOND);
    world.crash();
    world.download_ago(STATIC, 700, 12 * SECOND);
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn a_flow_that_one_successor_has_missed_is_brought_by_the_next() {
    let (mut world, active) = cluster_of(Plan { nodes: 3, ..Plan::calm() });
    let [missing, hearing] = [(active + 1) % 3, (active + 2) % 3];
    world.partition(hearing, MINUTE);
    world.crash_standby(missing);
    world.plan.downtime = Some(10 * MINUTE);
    world.crash();
    world.download(STATIC, 700);
    world.pass(2 * MINUTE);
    assert_eq!(world.active_node(), Some(missing));
    assert_eq!(world.status().books.seen.0, 0);
    world.crash();
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn a_successor_replays_more_datagrams_than_it_takes_at_once() {
    let (mut world, _) = cluster_of(Plan { nodes: 2, ..Plan::calm() });
    world.crash();
    for host in 1..=300 {
        world.export(STATIC, download(100), host as u16 % 4, [0; 2]);
        world.export(Pool::Crowd.address(host), download(1), 0, [0; 2]);
    }
    let results = world.finish();
    assert_eq!(results.billed(), [("ann", 30_000)]);
    assert_eq!(results.not_billed(), [(Reason::NoSession, 300)]);
}
