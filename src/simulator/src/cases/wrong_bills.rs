//! The oracle must object to the smallest wrong bill, and to what only a tolerance allows.

use super::STATIC;
use crate::oracle::{Reason, Tolerance};
use crate::usage::Usage;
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
#[should_panic(expected = "Bill(bob on 100.64.2.1) has 1 download octets too many")]
fn one_octet_on_the_next_holders_bill_is_found() {
    let mut world = after_two_holders(Plan::calm());
    row_of(&mut world, "ann").octets[0] -= 1;
    row_of(&mut world, "bob").octets[0] += 1;
    world.finish();
}

#[test]
#[should_panic(expected = "[Bill(ann on 100.64.2.1)] lacks 1 download packets")]
fn one_lost_packet_is_found() {
    let mut world = after_two_holders(Plan::calm());
    row_of(&mut world, "ann").packets[0] -= 1;
    world.finish();
}

#[test]
fn a_flow_after_its_holders_stop_is_late() {
    let mut world = after_two_holders(Plan::calm());
    world.download_ago(STATIC, 30, 2 * MINUTE + 5 * SECOND);
    assert_eq!(world.finish().not_billed(), [(Reason::Late, 30)]);
}

#[test]
#[should_panic(expected = "[Bill(bob on 100.64.2.1)] lacks 30 download octets")]
fn a_tolerance_that_is_denied_excuses_nothing() {
    let mut world = after_two_holders(Plan { denied: vec![Tolerance::LateFlow], ..Plan::calm() });
    world.download_ago(STATIC, 30, 2 * MINUTE + 5 * SECOND);
    world.finish();
}
