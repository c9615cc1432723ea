//! One story for each stop reason.

use super::*;

/// The packets so far are `expected`, and the last Stop has the standard `cause` and is counted in `status`.
#[track_caller]
fn assert_told(rig: &mut Rig, expected: &[&str], cause: &str) {
    rig.wait("91s");
    assert_eq!(rig.billed(), expected);
    let stop = rig.last("Stop");
    assert_eq!(stop.get("Acct-Terminate-Cause"), cause);
    assert_eq!(rig.status().stops[&StopReason::ALL[stop.number("VasExperts-Acct-Terminate-Cause") as usize]], 1);
}

#[test]
fn reason_0_a_nas_stop_gives_no_cause() {
    let mut rig = with_nas_alice("");
    rig.nas("Stop", ALICE);
    assert_told(&mut rig, &["Stop alice #1 0/0 unspecified"], "NAS-Request");
}

#[test]
fn reason_1_a_new_binding_takes_the_address() {
    let mut rig = with_nas_alice("");
    rig.nas("Start", BOB);
    assert_told(&mut rig, &["Stop alice #1 0/0 user_request", "Start bob #2"], "User-Request");
}

#[test]
fn reason_2_no_traffic_and_new_traffic_starts_the_next_session() {
    let mut rig = with_alice("accounting.idle_timeout = '2m'");
    rig.wait("3m");
    assert_eq!(
        rig.show(A).unwrap_err().to_string(),
        "alice holds 100.64.0.1 and has no session: it is idle, and traffic starts the next"
    );
    rig.download(A, 6);
    assert_told(&mut rig, &["Stop alice #1 0/0 idle_timeout", "Start alice #2"], "Idle-Timeout");
    assert_eq!(rig.usage(A), (0, 6));
}

#[test]
fn reason_3_the_nas_says_nothing_for_binding_timeout() {
    let mut rig = with_nas_alice("accounting.idle_timeout = '1m'");
    rig.wait("4d");
    rig.download(A, 1);
    rig.wait("4d");
    rig.nas("Interim", ALICE);
    rig.wait("4d23h");
    assert_eq!(rig.billed(), NOTHING);
    rig.wait("1h");
    assert_told(&mut rig, &["Stop alice #1 0/1 session_expired"], "Session-Timeout");
}

#[test]
fn reason_3_session_timeout_under_auth_sync() {
    let mut rig = with_authorized_alice("accounting.auth_sync = true", "Session-Timeout=80");
    assert_told(
        &mut rig,
        &["Stop alice #1 0/0 session_expired", "Access alice #2", "Start alice #2"],
        "Session-Timeout",
    );
}

#[test]
fn reason_4_an_operator_stops_it() {
    let mut rig = with_alice("");
    rig.act(A, STOP).unwrap();
    assert_told(&mut rig, &["Stop alice #1 0/0 admin_reset"], "Admin-Reset");
}

#[test]
fn reason_5_a_reauthorization_is_rejected() {
    let mut rig = with_authorized_alice("", "");
    rig.peers[0].users.clear();
    rig.act(A, Action::Reauthorize).unwrap();
    assert_told(&mut rig, &["Access alice #1", "Stop alice #1 0/0 lost_service", "Access alice #2"], "Lost-Service");
}

#[test]
fn reason_6_the_nas_reports_an_error_and_its_own_cause_is_passed_on() {
    let mut rig = with_nas_alice("");
    rig.nas("Stop", &format!("{ALICE}, Acct-Terminate-Cause=8"));
    assert_told(&mut rig, &["Stop alice #1 0/0 nas_error"], "Port-Error");
}

#[test]
fn reason_7_a_new_binding_has_the_unique_key_of_a_live_one() {
    let mut rig = Rig::new("nas.unique_key = 'Calling-Station-Id'");
    rig.nas("Start", &format!("{ALICE}, Calling-Station-Id=02-00-5e"));
    rig.nas("Start", "User-Name=alice, Framed-IP-Address=100.64.0.2, Acct-Session-Id=a2, Calling-Station-Id=02-00-5e");
    assert_told(
        &mut rig,
        &["Start alice #1", "Start alice #2", "Stop alice #1 0/0 double_secondary_key"],
        "Port-Preempted",
    );
}

#[test]
fn reason_8_a_coa_asks_for_a_reauthorization() {
    let mut rig = with_authorized_alice("accounting.auth_sync = true", "");
    assert_eq!(rig.dynamic(Code::CoaRequest, "User-Name=alice"), "CoA-ACK");
    assert_told(&mut rig, &["Stop alice #1 0/0 coa_reauth", "Access alice #2", "Start alice #2"], "NAS-Request");
}

#[test]
fn reason_9_a_reauthorization_brings_another_class() {
    let mut rig = with_authorized_alice("", "Class=gold");
    rig.peers[0].users.insert("alice", "Class=iron");
    rig.act(A, Action::Reauthorize).unwrap();
    assert_told(&mut rig, &["Access alice #1", "Stop alice #1 0/0 callback", "Start alice #2"], "Callback");
    assert_eq!([rig.last("Stop").get("Class"), rig.last("Start").get("Class")], ["0x676f6c64", "0x69726f6e"]);
}

#[test]
fn reason_10_a_reauthorization_gets_no_answer() {
    let mut rig = with_authorized_alice("auth.on_no_answer = 'stop'", "");
    rig.peers[0].deaf_to = vec!["Access"];
    rig.act(A, Action::Reauthorize).unwrap();
    assert_told(&mut rig, &["Stop alice #1 0/0 no_auth_response"], "Service-Unavailable");
}

#[test]
fn reason_11_another_source_announces_the_address() {
    let mut rig = with_nas_alice("");
    rig.nas_from(DPI, "Start", ALICE);
    assert_told(&mut rig, &["Stop alice #1 0/0 nas_switch", "Start alice #2"], "NAS-Request");
    assert_eq!([rig.last("Stop").get("NAS-Identifier"), rig.last("Start").get("NAS-Identifier")], ["bras", "dpi"]);
}

#[test]
fn reason_12_billing_disconnects_it() {
    let mut rig = with_alice("");
    assert_eq!(rig.dynamic(Code::DisconnectRequest, "Framed-IP-Address=100.64.0.1"), "Disconnect-ACK");
    assert_told(&mut rig, &["Stop alice #1 0/0 coa_disconnect"], "Admin-Reset");
}

#[test]
fn reason_13_the_sources_counters_fall() {
    let mut rig = with_nas_alice(NAS_COUNTS);
    rig.nas("Interim", &format!("{ALICE}, Acct-Input-Octets=5000, Acct-Output-Octets=9000"));
    rig.nas("Interim", &format!("{ALICE}, Acct-Input-Octets=10, Acct-Output-Octets=20"));
    assert_told(&mut rig, &["Stop alice #1 5000/9000 source_reboot", "Start alice #2"], "NAS-Reboot");
    assert_eq!(rig.usage(A), (10, 20));
}

#[test]
fn reason_14_the_nas_has_another_id_for_the_same_user_and_address() {
    let mut rig = with_nas_alice("");
    rig.nas("Interim", &ALICE.replace("a1", "a2"));
    assert_told(&mut rig, &["Stop alice #1 0/0 change_session_id", "Start alice #2"], "NAS-Request");
}

#[test]
fn reason_15_the_nas_session_turns_up_on_another_address() {
    let mut rig = with_nas_alice("");
    rig.nas("Interim", &ALICE.replace(A, B));
    assert_told(&mut rig, &["Stop alice #1 0/0 transfer_session_id", "Start alice #2"], "NAS-Request");
}

#[test]
fn reason_16_the_source_sends_accounting_on() {
    let mut rig = with_nas_alice("");
    rig.nas("On", "");
    assert_told(&mut rig, &["Stop alice #1 0/0 fastdpi_acct_on", "On bras"], "NAS-Reboot");
}

#[test]
fn reason_17_billing_is_switched_to_another_server() {
    let mut rig = with_alice(TWO_SERVERS);
    rig.peers[0].mode = Mode::Silent;
    rig.act(A, Action::Interim).unwrap();
    let expected =
        ["Interim alice #1 0/0 @2", "Stop alice #1 0/0 suspended @2", "On flowtally @2", "Start alice #2 @2"];
    assert_told(&mut rig, &expected, "Service-Unavailable");
}

#[test]
fn reason_18_an_interim_has_another_ipv6_prefix() {
    let mut rig = Rig::new("");
    rig.nas("Start", &format!("{ALICE}, Delegated-IPv6-Prefix=2001:db8:1::/56"));
    rig.download("2001:db8:1::1", 4);
    rig.nas("Interim", &format!("{ALICE}, Delegated-IPv6-Prefix=2001:db8:2::/56"));
    assert_told(
        &mut rig,
        &["Start alice #1", "Stop alice #1 0/4 ppp_changed_ipv6_prefix", "Start alice #2"],
        "NAS-Request",
    );
    rig.download("2001:db8:1::1", 50);
    rig.download("2001:db8:2::1", 600);
    assert_eq!(rig.books(), "seen 654 = acknowledged 4 + pending 600 + no_session 50");
}

#[test]
fn reason_19_an_interim_no_longer_has_the_prefix() {
    let mut rig = with_nas_alice("");
    rig.nas("Interim", &format!("{ALICE}, Framed-IPv6-Prefix=2001:db8:1::/64"));
    rig.download("2001:db8:1::1", 4);
    assert_eq!(rig.billed(), NOTHING, "a prefix that comes later joins the session");
    rig.nas("Interim", ALICE);
    assert_told(&mut rig, &["Stop alice #1 0/4 ppp_missing_ipv6_prefix", "Start alice #2"], "Lost-Service");
    assert_eq!(
        [rig.last("Stop").get("Framed-IPv6-Prefix"), rig.last("Start").get("Framed-IPv6-Prefix")],
        ["2001:db8:1::/64", ""]
    );
}
