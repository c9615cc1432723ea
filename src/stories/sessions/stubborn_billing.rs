//! Nobody waits for somebody else's record.

use super::*;

/// More sessions than the outbox has room for in memory, all started.
fn with_crowd(settings: &str, size: usize) -> (Rig, Vec<String>) {
    let mut rig = Rig::new(&format!("limits.records_in_memory = 200\n{settings}"));
    let addresses: Vec<String> = (0..size).map(|host| format!("100.65.{}.{}", host / 256, host % 256)).collect();
    list(&mut rig, "crowd", &addresses);
    rig.wait("10s");
    assert_eq!(rig.billed().len(), size);
    (rig, addresses)
}

fn list(rig: &mut Rig, user: &str, addresses: &[String]) {
    rig.load_list(&addresses.iter().map(|address| (user, address.as_str())).collect::<Vec<_>>(), true).unwrap();
}

/// Starts a session each second, and returns the longest wait for billing in seconds.
fn longest_wait_of_starts(rig: &mut Rig, count: usize) -> u64 {
    let waits = (0..count).map(|host| {
        let user = format!("other{host}");
        rig.start(&user, &format!("100.64.0.{host}"));
        let is_taken = rig.sends(&format!("Start {user} ")).iter().any(|sent| sent.taken);
        let wait = if is_taken { 0 } else { rig.wait_for(&format!("Start {user} ")) };
        rig.wait("1s");
        assert!(!rig.status().servers[0].is_dead());
        wait
    });
    waits.max().unwrap()
}

#[test]
fn held_stops_and_the_starts_behind_them_delay_no_other_start() {
    let (mut rig, addresses) = with_crowd("", 1000);
    list(&mut rig, "successor", &addresses);
    rig.wait("1s");
    assert_eq!(rig.status().sessions.held_stops, 1000);
    assert_eq!(longest_wait_of_starts(&mut rig, 5), 0);
    assert_eq!(rig.status().outbox.longest_wait_ms, 0);
    rig.wait("2m");
    assert_eq!((rig.sends("Stop crowd").len(), rig.sends("Start successor").len()), (1000, 1000));
}

#[test]
fn ignored_stops_delay_no_start_and_are_parked_while_the_server_stays_alive() {
    let (mut rig, _) = with_crowd("", 150);
    rig.peers[0].deaf_to = vec!["Stop"];
    list(&mut rig, "nobody", &[]);
    assert_eq!(longest_wait_of_starts(&mut rig, 60), 0);
    assert_eq!((rig.status().outbox.parked, rig.status().outbox.waiting), (150, 0));
}

#[test]
fn a_kind_that_billing_is_known_to_ignore_fills_no_memory_and_kills_no_server() {
    let (mut rig, addresses) = with_crowd("", 1500);
    rig.peers[0].deaf_to = vec!["Stop"];
    list(&mut rig, "crowd", &addresses[20..]);
    rig.start("alice", "100.66.0.1");
    rig.wait("10s");
    list(&mut rig, "nobody", &[]);
    rig.wait("1m");
    assert_eq!(longest_wait_of_starts(&mut rig, 3), 0);
}

#[test]
fn a_server_that_was_taken_for_dead_gets_a_new_record_at_once() {
    let (mut rig, _) = with_crowd("", 150);
    rig.peers[0].deaf_to = vec!["Stop"];
    list(&mut rig, "nobody", &[]);
    rig.wait("1m");
    assert!(rig.status().servers[0].is_dead(), "nothing has shown that it is not");
    assert_eq!(longest_wait_of_starts(&mut rig, 20), 0);
}

#[test]
fn a_dead_server_that_is_no_longer_needed_is_alive_again_once_it_answers() {
    let mut rig = with_alice(TWO_SERVERS);
    for dying in [0, 1] {
        rig.peers[dying].mode = Mode::Silent;
        rig.peers[1 - dying].mode = Mode::Up;
        rig.act(A, Action::Interim).unwrap();
        rig.wait("1m");
    }
    let are_dead = |rig: &Rig| rig.status().servers.iter().map(|server| server.is_dead()).collect::<Vec<bool>>();
    rig.wait("10m");
    assert_eq!(are_dead(&rig), [false, true]);
    rig.peers[1].mode = Mode::Up;
    rig.wait("3m");
    assert_eq!(are_dead(&rig), [false, false]);
}
