//! Crashes and shutdowns.

use super::*;

#[test]
fn after_a_crash_come_the_backlog_a_stop_for_each_open_session_on_and_new_starts() {
    let mut rig = with_alice("");
    rig.peers[0].mode = Mode::Closed;
    rig.start("bob", B);
    rig.act(B, STOP).unwrap();
    rig.download(A, 1000);
    rig.wait("1s");
    rig.disk_stalled = true;
    rig.download(A, 7);
    rig.peers[0].mode = Mode::Up;
    rig.crash("1h");

    let expected = [
        "Start bob #2",
        "Stop alice #1 0/1000 source_reboot",
        "Stop bob #2 0/0 admin_reset",
        "On flowtally",
        "Start alice #3",
    ];
    assert_eq!(rig.billed(), expected);
    assert_eq!(rig.books(), "seen 1000 = acknowledged 1000");
    assert_eq!(
        [rig.last("Stop alice").stamp(), rig.last("On").stamp(), rig.last("Start alice").stamp()],
        [12, 3612, 3613]
    );
}

#[test]
fn a_clean_shutdown_sends_the_final_stops_and_off_and_the_bindings_return() {
    let mut rig = with_alice("store.commit_interval = '1h'");
    rig.download(A, 1000);
    rig.shut_down();
    assert_eq!(rig.billed(), ["Stop alice #1 0/1000 admin_reset", "Off flowtally"]);
    rig.crash("1s");
    assert_eq!(rig.billed(), ["On flowtally", "Start alice #2"]);
    assert_eq!(rig.usage(A), (0, 0));
}

#[test]
fn without_on_off_a_session_goes_on_under_its_id_through_shutdown_and_crash() {
    let mut rig = with_alice("accounting.on_off = false");
    rig.download(A, 1000);
    rig.shut_down();
    rig.crash("1m");
    rig.download(A, 200);
    rig.wait("2s");
    rig.crash("1m");
    rig.download(A, 30);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["Interim alice #1 0/1000", "Stop alice #1 0/1230 admin_reset"]);
    assert_eq!(rig.last("Stop").number("Acct-Session-Time"), 123);
}

#[test]
fn a_crash_repeats_a_sessions_last_record_and_never_an_earlier_one() {
    let mut rig = Rig::new("accounting.on_off = false");
    rig.peers[0].mode = Mode::Silent;
    rig.start("alice", A);
    rig.act(A, STOP).unwrap();
    (rig.peers[0].mode, rig.disk_stalled) = (Mode::Up, true);
    rig.wait("1m");
    assert_eq!(rig.billed(), ["Start alice #1"], "the Stop waits until the Start's acknowledgement is on disk");
    rig.crash("1s");
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/0 admin_reset"]);
}

#[test]
fn no_id_repeats_when_the_clock_goes_back_across_a_crash() {
    let mut rig = with_alice("");
    for _ in 0..3 {
        rig.now.unix_millis -= 3_600_000;
        rig.crash("0s");
        rig.wait("1s");
    }
    let starts: Vec<&str> = rig.sends("Start").iter().map(|sent| sent.line.as_str()).collect();
    assert_eq!(starts, ["Start alice #1", "Start alice #2", "Start alice #3", "Start alice #4"]);
    assert!(rig.last("Start").stamp() > rig.last("On").stamp());
}

#[test]
fn the_time_that_the_gateway_was_down_is_not_idle_time() {
    let mut rig = with_alice("accounting = { on_off = false, idle_timeout = '100s' }");
    rig.crash("1d");
    assert_eq!(rig.wait_for("Stop"), 100);
}

#[test]
fn nobody_goes_idle_while_the_flows_are_for_the_next_node() {
    let mut rig = with_alice("accounting.idle_timeout = '10s'");
    rig.engine.hand_over();
    rig.wait("20s");
    assert_eq!((rig.billed(), rig.status().sessions.active), (Vec::new(), 1));
}

#[test]
fn snapshots_trim_the_journal_and_lose_nothing() {
    let mut rig = Rig::new("accounting.on_off = false\nrating_groups = { count = 4, max_subs = 9999, default = true }");
    let addresses: Vec<String> = (0..6000).map(|number| format!("100.64.{}.{}", number / 250, number % 250)).collect();
    let name = "n".repeat(250);
    rig.load_list(&addresses.iter().map(|address| (name.as_str(), address.as_str())).collect::<Vec<_>>(), false)
        .unwrap();
    rig.nas("Start", "User-Name=gone, Framed-IP-Address=100.65.0.1, Acct-Session-Id=g");
    rig.nas("Stop", "User-Name=gone, Framed-IP-Address=100.65.0.1, Acct-Session-Id=g");
    rig.wait("100s");
    rig.engine.begin_checkpoint();
    rig.download(A, 5);
    rig.wait("1s");
    rig.download(&addresses[5999], 60);
    rig.wait("1s");
    assert_eq!(rig.status().snapshots, 1);

    rig.crash("1s");
    rig.late_download("100.65.0.1", 700, 200, 200);
    assert_eq!((rig.status().sessions.active, rig.usage(A), rig.usage(&addresses[5999])), (6000, (0, 5), (0, 60)));
    assert_eq!(rig.show(A).unwrap().rating_groups.unwrap()[0].download.octets, 5);
    assert_eq!(rig.books(), "seen 765 = pending 765");
}

#[test]
fn an_old_backup_sends_nothing_under_its_open_sessions_ids_but_its_final_stops() {
    let mut rig = with_alice("");
    rig.start("bob", B);
    rig.billed();
    rig.peers[0].mode = Mode::Silent;
    rig.download(A, 100);
    rig.download(B, 7);
    rig.act(A, Action::Interim).unwrap();
    rig.act(B, STOP).unwrap();
    rig.abandon_sessions();
    rig.peers[0].mode = Mode::Up;
    rig.crash("1h");
    assert_eq!(rig.billed(), ["Stop bob #2 0/7 admin_reset", "On flowtally", "Start alice #3"]);
    assert_eq!(rig.books(), "seen 107 = acknowledged 7 + unreported 100");
}

#[test]
fn a_long_absence_or_a_clock_set_forward_ends_no_binding_and_forgets_no_counter() {
    let mut rig = with_nas_alice(&format!("{NAS_COUNTS}accounting.on_off = false"));
    rig.nas("Start", "User-Name=bob, Framed-IP-Address=100.64.0.2, Acct-Session-Id=b1");
    let stop =
        "User-Name=bob, Framed-IP-Address=100.64.0.2, Acct-Session-Id=b1, Acct-Session-Time=1, Acct-Input-Octets=9";
    rig.nas("Stop", stop);
    assert_eq!(rig.billed(), ["Start bob #2", "Stop bob #2 9/0 unspecified"]);
    rig.crash("400d");
    rig.nas("Stop", stop);
    assert_eq!((rig.billed(), rig.status().sessions.active), (vec![], 1));
}
