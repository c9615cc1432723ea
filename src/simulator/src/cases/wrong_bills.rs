//! The oracle must object to the smallest wrong bill, and to what only a tolerance allows.

use super::{DYNAMIC, STATIC};
use crate::oracle::Tolerance;
use crate::usage::Usage;
use crate::wire::STOP;
use crate::world::{Plan, World};
use crate::{MINUTE, SECOND};

/// Ann and then bob have held [`STATIC`], and billing has both Stops.
fn after_two_holders(plan: Plan) -> World {
    let mut world = World::start(plan);
    for user in ["ann", "bob"] {
        world.start_and_wait(STATIC, user);
        world.download(STATIC, 700);
        world.pass(5 * SECOND);
    }
    world.stop_session(STATIC);
    world.pass(2 * MINUTE);
    world
}

/// Billing has download as input.
fn row_of<'a>(world: &'a mut World, wanted: &str) -> &'a mut Usage {
    world.billing.rows.iter_mut().find(|((_, user, ..), _)| user == wanted).map(|(_, row)| &mut row.usage).unwrap()
}

#[test]
#[should_panic(expected = "Bill(\"bob\") has 1 download octets too many")]
fn one_octet_on_the_next_holders_bill_is_found() {
    let mut world = after_two_holders(Plan::calm());
    row_of(&mut world, "ann").octets[0] -= 1;
    row_of(&mut world, "bob").octets[0] += 1;
    world.finish();
}

#[test]
#[should_panic(expected = "[Bill(\"ann\")] lacks 1 download packets")]
fn one_lost_packet_is_found() {
    let mut world = after_two_holders(Plan::calm());
    row_of(&mut world, "ann").packets[0] -= 1;
    world.finish();
}

#[test]
fn a_flow_after_its_holders_stop_is_billed() {
    let mut world = after_two_holders(Plan::calm());
    world.download_ago(STATIC, 30, 2 * MINUTE + 5 * SECOND);
    assert_eq!(world.finish().billed(), [("ann", 700), ("bob", 730)]);
}

#[test]
#[should_panic(expected = "Bill(\"ann\") has 30 download octets too many")]
fn a_tolerance_that_is_denied_excuses_nothing() {
    let mut world = World::start(Plan { denied: vec![Tolerance::LateNews], ..Plan::calm() });
    world.connect(DYNAMIC, "ann");
    world.pass(MINUTE);
    world.nases[0].blocked = vec![STOP];
    world.disconnect(DYNAMIC, Usage::default());
    world.pass(MINUTE);
    world.download(DYNAMIC, 30);
    world.finish();
}
