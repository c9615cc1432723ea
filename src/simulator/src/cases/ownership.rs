//! News of a reassignment that comes late, or out of order.

use engine::Action;
use types::StopReason;

use super::{DYNAMIC, STATIC, download};
use crate::SECOND;
use crate::oracle::{FirstFlow, Reason};
use crate::usage::Usage;
use crate::wire::{ON, START};
use crate::world::{Plan, World};

#[test]
fn a_flow_across_a_reassignment_is_divided_with_its_packets() {
    let mut world = World::start(Plan::calm());
    world.connect(DYNAMIC, "ann");
    world.pass(60 * SECOND);
    world.disconnect(DYNAMIC, Usage::default());
    world.connect(DYNAMIC, "bob");
    world.pass(10 * SECOND);
    world.export(DYNAMIC, download(4000), 2, [40 * SECOND, 0]);
    let bills = world.finish().bills;
    assert_eq!([bills["ann"], bills["bob"]], [download(3000), download(1000)]);
}

#[test]
fn a_late_start_takes_its_time_from_a_first_flows_session_that_has_ended() {
    let mut world = World::start(Plan { first_flow: FirstFlow::Start, ..Plan::calm() });
    world.download(DYNAMIC, 1);
    world.pass(40 * SECOND);
    world.nases[0].blocked = vec![START];
    world.connect(DYNAMIC, "ann");
    world.pass(60 * SECOND);
    world.act_on_session(DYNAMIC, Action::Stop(StopReason::AdminReset));
    world.nases[0].blocked.clear();
    world.pass(30 * SECOND);
    world.download_ago(DYNAMIC, 500, 60 * SECOND);
    assert_eq!(world.finish().billed(), [("100.64.0.1", 1), ("ann", 500)]);
}

#[test]
fn an_on_that_comes_after_the_next_start_says_when_the_last_user_left() {
    let mut world = World::start(Plan::calm());
    world.connect(DYNAMIC, "ann");
    world.pass(100 * SECOND);
    world.nases[0].blocked = vec![ON];
    world.reboot_nas(0);
    world.pass(30 * SECOND);
    world.connect(DYNAMIC, "bob");
    world.nases[0].blocked.clear();
    world.pass(30 * SECOND);
    world.download_ago(DYNAMIC, 1000, 70 * SECOND);
    world.download_ago(DYNAMIC, 30, 45 * SECOND);
    let results = world.finish();
    assert_eq!(results.billed(), [("ann", 1000)]);
    assert_eq!(results.not_billed(), [(Reason::NoSession, 30)]);
}

#[test]
fn a_rebooted_nas_may_use_the_id_of_a_session_that_is_known_only_from_its_stop() {
    let mut world = World::start(Plan::calm());
    world.nases[0].blocked = vec![START];
    world.connect(DYNAMIC, "ann");
    world.pass(10 * SECOND);
    world.disconnect(DYNAMIC, Usage::default());
    world.pass(SECOND);
    world.reboot_nas(0);
    world.nases[0].blocked.clear();
    world.pass(10 * SECOND);
    world.connect(DYNAMIC, "bob");
    world.pass(10 * SECOND);
    world.download(DYNAMIC, 700);
    assert_eq!(world.finish().billed(), [("bob", 700)]);
}

#[test]
fn traffic_just_after_a_release_is_not_left_in_the_meter_for_the_next_holder() {
    let mut world = World::start(Plan { commit_interval: 10 * SECOND, ..Plan::calm() });
    world.start_and_wait(STATIC, "ann");
    // The first begins a round of the meters, so the second waits for the next.
    world.download(STATIC, 600);
    world.pass(SECOND);
    world.download(STATIC, 100);
    world.stop_session(STATIC);
    world.pass(2 * SECOND);
    world.download(STATIC, 30);
    world.pass(SECOND);
    world.start_session(STATIC, "bob");
    let results = world.finish();
    assert_eq!(results.billed(), [("ann", 700)]);
    assert_eq!(results.not_billed(), [(Reason::NoSession, 30)]);
}
