//! Bindings that are idle, or about to be.

use super::{OTHER_STATIC, STATIC, download};
use crate::world::{Coa, Plan, Pool, World};
use crate::{MINUTE, SECOND};

fn with_idle_timeout() -> Plan {
    Plan { idle_timeout: 3 * MINUTE, ..Plan::calm() }
}

/// Idle timers run only while some source is heard.
fn hear_the_mirror_for(world: &mut World, minutes: u64) {
    for _ in 0..minutes {
        world.export_from_mirror(Pool::FirstFlow.address(1), download(1), 0, [0; 2]);
        world.pass(MINUTE);
    }
}

#[test]
fn an_idle_bindings_last_traffic_is_billed_before_a_coa_switches_it_off() {
    let mut world = World::start(with_idle_timeout());
    world.start_and_wait(STATIC, "ann");
    hear_the_mirror_for(&mut world, 5);
    assert_eq!(world.status().sessions.active, 0);
    world.download(STATIC, 700);
    world.send_coa(STATIC, Coa::ServiceOff);
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn a_binding_that_its_source_comes_to_serve_alone_does_not_go_idle_while_all_are_silent() {
    let mut world = World::start(with_idle_timeout());
    for (address, user) in [(STATIC, "ann"), (OTHER_STATIC, "bob")] {
        world.start_and_wait(address, user);
        world.download(address, 100);
    }
    hear_the_mirror_for(&mut world, 10);
    world.pass(6 * MINUTE);
    assert_eq!(world.status().sessions.active, 2);
    world.stop_session(OTHER_STATIC);
    world.pass(5 * MINUTE);
    assert_eq!(world.status().sessions.active, 1);
    assert_eq!(world.finish().billed(), [("ann", 100), ("bob", 100)]);
}

#[test]
fn a_node_that_hands_over_leaves_the_idle_timers_to_its_successor() {
    let mut world = World::start(Plan { nodes: 2, disk_latency: 400, ..with_idle_timeout() });
    world.start_session(STATIC, "ann");
    hear_the_mirror_for(&mut world, 2);
    world.pass(MINUTE - 50);
    world.shut_down();
    // Only the successor hears it, just before the timeout.
    world.download(STATIC, 700);
    world.pass(20 * SECOND);
    assert_eq!(world.rows_of("ann"), 1);
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}

#[test]
fn the_flow_that_wakes_a_binding_without_rating_groups_is_not_reported_in_group_0() {
    let mut world = World::start(Plan { max_grouped_subscribers: 4, ..with_idle_timeout() });
    // The steady users have the other three places.
    world.start_and_wait(OTHER_STATIC, "bob");
    world.start_and_wait(STATIC, "ann");
    hear_the_mirror_for(&mut world, 5);
    world.stop_session(OTHER_STATIC);
    world.pass(SECOND);
    world.download(STATIC, 700);
    world.pass(5 * SECOND);
    assert_eq!(world.status().sessions.with_rating_groups, 4);
    assert_eq!(world.finish().billed(), [("ann", 700)]);
}
