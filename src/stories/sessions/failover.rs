use super::*;

/// The primary has died, and alice has gone on at the secondary.
fn failed_over(settings: &str, mode: Mode) -> Rig {
    let mut rig = with_alice(&format!("{settings}{TWO_SERVERS}"));
    rig.peers[0].mode = mode;
    rig.act(A, Action::Interim).unwrap();
    assert_eq!(rig.wait_for("Interim"), 15);
    rig.billed();
    rig
}

fn switches(rig: &Rig) -> usize {
    rig.sends("On").iter().filter(|sent| sent.taken).count() - 1
}

#[test]
fn at_a_switch_the_backlog_goes_under_its_old_ids_then_stops_on_and_new_starts() {
    let mut rig = with_alice(TWO_SERVERS);
    rig.peers[0].mode = Mode::Closed;
    rig.download(A, 100);
    rig.start("bob", B);
    rig.download(B, 20);
    rig.act(B, STOP).unwrap();
    rig.wait("20s");
    let expected = [
        "Start bob #2",
        "Stop bob #2 0/20 admin_reset",
        "Stop alice #1 0/100 suspended",
        "On flowtally",
        "Start alice #3",
    ];
    assert_eq!(rig.billed(), expected.map(|line| format!("{line} @2")));
}

#[test]
fn the_primary_is_returned_to_after_revive_period_by_status_server_when_there_is_no_record() {
    let mut rig = failed_over("", Mode::Silent);
    rig.peers[0].mode = Mode::Up;
    assert_eq!(rig.wait_for("On"), 121);
    assert_eq!(rig.billed(), ["Stop alice #2 0/0 suspended", "On flowtally", "Start alice #3"]);
}

#[test]
fn without_status_server_a_real_record_is_the_probe_and_is_not_lost_if_it_fails() {
    let mut rig = failed_over("", Mode::Silent);
    rig.peers[0].ignores_status_server = true;
    rig.wait("3m");
    rig.act(A, Action::Interim).unwrap();
    rig.wait("3s");
    assert_eq!(rig.billed(), ["Interim alice #2 0/0 @2"]);

    rig.peers[0].mode = Mode::Up;
    rig.wait("3m");
    rig.act(A, Action::Interim).unwrap();
    assert_eq!(rig.billed(), ["Interim alice #2 0/0", "Stop alice #2 0/0 suspended", "On flowtally", "Start alice #3"]);
}

#[test]
fn a_primary_that_answers_only_status_server_is_not_returned_to() {
    let mut rig = failed_over("accounting.interim_interval = '10m'\n", Mode::DatabaseDown);
    rig.wait("5h");
    assert_eq!(switches(&rig), 1);
    rig.peers[0].mode = Mode::Up;
    rig.wait("11m");
    assert_eq!((switches(&rig), rig.status().servers[0].in_use), (2, true));
}

#[test]
fn a_primary_that_keeps_dying_is_returned_to_less_and_less_often() {
    let mut rig = failed_over("", Mode::Silent);
    let mut waits = Vec::new();
    for _ in 0..6 {
        rig.peers[0].mode = Mode::Up;
        waits.push(rig.wait_for("On") / 60);
        rig.billed();
        rig.peers[0].mode = Mode::Silent;
        rig.act(A, Action::Interim).unwrap();
        rig.wait_for("On");
    }
    assert_eq!(waits, [2, 4, 8, 16, 32, 32]);
}

#[test]
fn nobody_is_switched_to_who_has_not_answered() {
    let mut rig = with_alice(TWO_SERVERS);
    rig.peers.iter_mut().for_each(|peer| peer.mode = Mode::Closed);
    rig.act(A, Action::Interim).unwrap();
    rig.wait("1h");
    rig.peers[0].mode = Mode::Up;
    rig.wait("10s");
    assert_eq!(rig.billed(), ["Interim alice #1 0/0"]);
}

#[test]
fn one_bad_record_causes_no_switch() {
    let mut rig = with_alice(TWO_SERVERS);
    rig.peers.iter_mut().for_each(|peer| peer.deaf_to = vec!["mallory"]);
    rig.start("mallory", B);
    rig.wait("10m");
    rig.act(A, Action::Interim).unwrap();
    rig.wait("10m");
    assert_eq!((rig.billed(), rig.status().outbox.parked), (vec!["Interim alice #1 0/0".into()], 1));
}

#[test]
fn a_start_with_the_primary_dead_sends_one_on_and_rolls_nothing_over() {
    let mut rig = Rig::cold(TWO_SERVERS);
    rig.peers[0].mode = Mode::Closed;
    rig.start("alice", A);
    rig.wait("1m");
    assert_eq!(rig.billed(), ["On flowtally @2", "Start alice #1 @2"]);
}

#[test]
fn without_on_off_sessions_go_on_at_the_other_server() {
    let mut rig = failed_over("accounting.on_off = false\n", Mode::Silent);
    rig.download(A, 5);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Stop alice #1 0/5 admin_reset @2"]);
}

#[test]
fn the_sixteenth_server_is_found() {
    let dead = (1..16).map(|port| format!("{{ address = '10.0.1.1:{port}', secret = 'testing123' }}, "));
    let mut rig = Rig::cold(&format!(
        "billing.server = [{}{{ address = '10.0.1.2:1813', secret = 'testing123' }}]",
        dead.collect::<String>()
    ));
    rig.peers[0].mode = Mode::Silent;
    assert!(rig.wait_for("On flowtally @2") < 50);
    assert!(rig.status().servers[15].in_use);
}

#[test]
fn a_reload_that_removes_the_server_in_use_is_a_switch() {
    let mut rig = with_alice("");
    rig.reload("billing.server = [{ address = '10.0.1.2:1813', secret = 'testing123' }]");
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 suspended @2", "On flowtally @2", "Start alice #2 @2"]);
}
