//! Rule 7: usage goes to who held the address at the time.

use super::*;

#[test]
fn a_nas_stop_is_held_for_its_late_flows_and_keeps_its_own_time() {
    let mut rig = with_nas_alice("");
    rig.wait("100s");
    rig.nas("Stop", &format!("{ALICE}, Acct-Terminate-Cause=1, Acct-Delay-Time=10"));
    rig.wait("60s");
    rig.late_download(A, 3000, 100, 75);
    assert_eq!(rig.billed(), NOTHING);
    rig.wait("31s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/3000 user_request"]);
    assert_eq!((rig.last("Stop").stamp(), rig.last("Stop").number("Acct-Session-Time")), (101, 90));

    rig.late_download(A, 40, 150, 140);
    rig.download(A, 5);
    assert_eq!(rig.books(), "seen 3045 = acknowledged 3000 + pending 40 + no_session 5");
}

#[test]
fn a_flow_across_a_reassignment_is_split_by_time_and_the_parts_add_up() {
    let mut rig = with_nas_alice("");
    rig.wait("99480ms");
    rig.nas("Stop", ALICE);
    rig.wait("9980ms");
    rig.nas("Start", BOB);
    rig.wait("19980ms");
    rig.late_download(A, 1000, 60, 0);
    assert_eq!(rig.usage(A), (0, 334));
    rig.wait("1m");
    assert_eq!(rig.billed(), ["Stop alice #1 0/500 unspecified", "Start bob #2"]);
    assert_eq!(rig.books(), "seen 1000 = acknowledged 500 + pending 334 + no_session 166");
}

#[test]
fn with_no_earlier_holder_in_the_last_hour_all_of_a_flow_goes_to_the_present_one() {
    let mut rig = with_nas_alice("");
    rig.nas("Stop", ALICE);
    rig.wait("61m");
    rig.start("bob", A);
    rig.late_download(A, 1000, 7200, 30);
    assert_eq!(rig.usage(A), (0, 1000));
}

#[test]
fn the_same_user_coming_back_is_no_reassignment() {
    let mut rig = with_nas_alice("accounting.late_flow_wait = 0");
    rig.wait("1m");
    rig.nas("Stop", ALICE);
    rig.wait("20s");
    rig.nas("Start", &ALICE.replace("a1", "a2"));
    rig.late_download(A, 1000, 60, 0);
    assert_eq!(rig.usage(A), (0, 1000));
}

#[test]
fn a_bad_time_never_loses_octets() {
    let mut rig = with_nas_alice("accounting.late_flow_wait = 0");
    rig.nas("Start", BOB);
    rig.wait("5s");
    rig.late_download(A, 1, 1_700_000_000, 0);
    rig.late_download(A, 20, 90_000, 80_000);
    rig.late_download(A, 300, 7300, 7200);
    rig.flow(
        DPI,
        [record(OUTSIDE, A, 4000, 1), vec![number(150, 4, 4_000_000_000), number(151, 4, 4_000_000_001)]].concat(),
    );
    assert_eq!(rig.usage(A), (0, 4321));
}

#[test]
fn replace_holds_the_old_stop_and_the_new_start_waits_for_it() {
    let mut rig = with_alice("");
    rig.wait("1m");
    rig.start_with("bob", A, StartRequest { replace: true, ..StartRequest::default() }).unwrap();
    rig.late_download(A, 70, 30, 10);
    rig.download(A, 8);
    assert_eq!((rig.billed().len(), rig.usage(A)), (0, (0, 8)));
    rig.wait("90s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/70 user_request", "Start bob #2"]);
}

#[test]
fn a_crash_keeps_a_held_stop_and_a_clean_shutdown_releases_it() {
    let mut rig = with_nas_alice("");
    rig.wait("1m");
    rig.nas("Stop", ALICE);
    rig.crash("10s");
    rig.late_download(A, 70, 30, 20);
    assert_eq!(rig.billed(), NOTHING);
    rig.shut_down();
    assert_eq!(rig.billed(), ["Stop alice #1 0/70 unspecified", "On flowtally", "Off flowtally"]);
}

#[test]
fn a_flow_that_ended_before_the_last_stop_makes_no_binding() {
    let mut rig = Rig::new("subscribers.on_first_flow = 'start'");
    rig.download(A, 1);
    rig.wait("1m");
    rig.act(A, STOP).unwrap();
    rig.late_download(A, 20, 30, 10);
    assert_eq!((rig.status().sessions.active, rig.books().as_str()), (0, "seen 21 = acknowledged 1 + pending 20"));
    rig.late_download(A, 300, 30, 0);
    assert_eq!(rig.usage(A), (0, 300));
}

#[test]
fn a_delegated_prefix_changes_hands_with_all_the_meters_within_it() {
    let mut rig = Rig::new("");
    let session =
        |user: &str| format!("User-Name={user}, Delegated-IPv6-Prefix=2001:db8:7::/48, Acct-Session-Id={user}");
    rig.nas("Start", &session("alice"));
    rig.download("2001:db8:7:1::1", 1);
    rig.wait("1m");
    rig.download("2001:db8:7:1::1", 20);
    rig.wait("1ms");
    rig.nas("Start", &session("bob"));
    rig.wait("10s");
    rig.late_download("2001:db8:7:ffff::1", 300, 40, 30);
    rig.download("2001:db8:7:1::1", 4000);
    assert_eq!(rig.usage("user=bob"), (0, 4000));
    rig.wait("90s");
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/321 user_request", "Start bob #2"]);
}

#[test]
fn a_stop_that_comes_after_the_next_start_says_when_its_user_really_left() {
    let mut rig = with_nas_alice("");
    rig.wait("100s");
    rig.nas("Start", BOB);
    rig.nas("Stop", &format!("{ALICE}, Acct-Delay-Time=60"));
    rig.late_download(A, 1000, 80, 70);
    rig.late_download(A, 30, 40, 30);
    rig.wait("91s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/1000 user_request", "Start bob #2"]);
    assert_eq!(rig.last("Stop").number("Acct-Session-Time"), 40);
    assert_eq!(rig.books(), "seen 1030 = acknowledged 1000 + no_session 30");
}

#[test]
fn the_flows_of_a_session_that_was_over_before_it_was_heard_of_go_to_nobody_else() {
    let mut rig = Rig::new("");
    rig.wait("100s");
    rig.nas("Start", BOB);
    rig.nas("Stop", &format!("{ALICE}, Acct-Delay-Time=20, Acct-Session-Time=60"));
    rig.late_download(A, 1000, 60, 50);
    rig.wait("30m");
    assert_eq!(rig.billed(), ["Start bob #1", "Start alice #2", "Stop alice #2 0/1000 unspecified"]);
}

#[test]
fn a_whole_session_in_a_nas_stop_is_billed_whoever_holds_its_address_by_then() {
    let mut rig = with_nas_alice(NAS_COUNTS);
    rig.wait("100s");
    rig.nas("Stop", &format!("{BOB}, Acct-Delay-Time=20, Acct-Session-Time=30, Acct-Input-Octets=77"));
    assert_eq!(rig.billed(), ["Start bob #2", "Stop bob #2 77/0 unspecified"]);
    assert_eq!(rig.show(A).unwrap().user, "alice");
}

#[test]
fn late_flows_of_a_users_earlier_session_join_the_held_stop_of_the_last() {
    let mut rig = with_alice("");
    rig.wait("20s");
    for user in ["alice", "bob"] {
        rig.start_with(user, A, StartRequest { replace: true, ..StartRequest::default() }).unwrap();
        rig.wait("10s");
    }
    rig.late_download(A, 500, 35, 30);
    rig.wait("90s");
    assert_eq!(rig.books(), "seen 500 = acknowledged 500");
}

#[test]
fn a_late_start_takes_its_time_from_a_first_flows_binding_that_has_ended() {
    let mut rig = Rig::new("subscribers.on_first_flow = 'start'");
    rig.download(A, 1);
    rig.wait("100s");
    rig.act(A, STOP).unwrap();
    rig.nas("Start", &format!("{ALICE}, Acct-Delay-Time=60"));
    rig.late_download(A, 500, 50, 40);
    rig.late_download(A, 20, 90, 80);
    assert_eq!(rig.usage("user=alice"), (0, 500));
    assert_eq!(rig.books(), "seen 521 = acknowledged 1 + pending 520");
}

#[test]
fn an_on_that_comes_after_the_next_start_says_when_the_last_user_left() {
    let mut rig = with_nas_alice("");
    rig.wait("100s");
    rig.nas("Start", BOB);
    rig.nas("On", "Acct-Delay-Time=60");
    rig.late_download(A, 1000, 80, 70);
    rig.late_download(A, 30, 40, 30);
    rig.wait("91s");
    assert_eq!(rig.billed()[0], "Stop alice #1 0/1000 user_request");
    assert_eq!(rig.books(), "seen 1030 = acknowledged 1000 + no_session 30");
}

#[test]
fn a_delayed_record_that_first_names_an_address_does_not_take_it_from_a_session_that_began_after_it() {
    let mut rig = Rig::new("");
    rig.nas("Start", "User-Name=alice, Acct-Session-Id=a1");
    rig.wait("10s");
    rig.nas("Start", BOB);
    rig.wait("4s");
    rig.nas("Interim", &format!("{ALICE}, Acct-Delay-Time=5"));
    rig.nas("Stop", &format!("{ALICE}, Acct-Delay-Time=4"));
    rig.wait("10s");
    rig.download(A, 700);
    assert_eq!((rig.billed(), rig.usage("bob")), (vec!["Start bob #1".into()], (0, 700)));
}
