//! More subscribers than the engine handles in one step, with faults between the steps.

use super::download;
use crate::oracle::FirstFlow;
use crate::world::{CROWD, Plan, Pool, Results, Trouble, World};
use crate::{MINUTE, Millis, SECOND};

fn with_crowd() -> Plan {
    Plan { has_crowd: true, records_in_memory: 512, late_flow_wait: 30 * SECOND, ..Plan::calm() }
}

/// Each has an amount of its own, so that no mix-up cancels out.
fn export_for_all(world: &mut World, hosts: usize, age: Millis) {
    for host in 1..=hosts {
        world.export(Pool::Crowd.address(host), download(host as u64), host as u16 % 4, [age; 2]);
    }
    world.pass(3 * SECOND);
}

/// Each member of `family` is billed for `rounds` of [`export_for_all`].
fn assert_billed(results: &Results, family: &str, rounds: u64) {
    for host in 1..=CROWD {
        let user = format!("{:-<250}", format!("{family}-{host}"));
        assert_eq!(results.bills[&user].total_octets(), rounds * host as u64, "{family}-{host}");
    }
}

#[test]
fn a_crash_in_the_middle_of_a_long_list_gives_every_flow_to_its_holder() {
    let mut world = World::start(Plan { on_off: false, groups: false, last_commit_lands: Some(true), ..with_crowd() });
    export_for_all(&mut world, CROWD, 0);
    world.pass(10 * SECOND);
    world.list_crowd(Some("throng"));
    world.reload();
    world.run_turn();
    let reassigned = world.status().sessions.held_stops;
    assert!((1..CROWD).contains(&reassigned), "the list's first step has reassigned {reassigned}");
    world.crash();
    world.pass(10 * SECOND);
    export_for_all(&mut world, CROWD, 15 * SECOND);
    export_for_all(&mut world, CROWD, 0);
    world.list_crowd(None);
    world.reload();
    let results = world.finish();
    assert_billed(&results, "crowd", 2);
    assert_billed(&results, "throng", 1);
}

#[test]
fn a_snapshot_over_several_commits_and_a_backlog_of_several_pages_survive_crashes() {
    let mut world = World::start(with_crowd());
    world.trouble_server(0, Trouble::Dead, MINUTE);
    export_for_all(&mut world, CROWD, 0);
    world.begin_checkpoint();
    assert_eq!(world.status().snapshots, 0, "the snapshot was made in one commit");
    export_for_all(&mut world, CROWD, 0);
    assert_eq!(world.status().snapshots, 1);
    world.crash();
    // The second crash comes while the sessions are being stopped.
    world.crash_after_turns(3);
    world.pass(10 * SECOND);
    export_for_all(&mut world, CROWD, 0);
    let results = world.finish();
    assert_billed(&results, "crowd", 3);
    assert_eq!(results.summary.number_of("crashes"), 2);
    assert!(results.summary.number_of("outbox pages read") > 10);
}

#[test]
fn a_shutdown_takes_in_more_first_flows_than_are_read_at_once() {
    let mut world = World::start(Plan { first_flow: FirstFlow::Start, ..Plan::calm() });
    for host in 1..=600 {
        world.export(Pool::Crowd.address(host), download(host as u64), 1, [0; 2]);
    }
    world.pass(1);
    world.shut_down();
    let bills = world.finish().bills;
    for host in 1..=600 {
        assert_eq!(bills[&Pool::Crowd.address(host).to_string()], download(host as u64));
    }
}
