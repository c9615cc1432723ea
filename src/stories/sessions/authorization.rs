use super::*;

const AUTHORIZE: &str = "subscribers.on_first_flow = 'authorize'\n";
const GROUPS: &str = "rating_groups = { count = 4, max_subs = 4 }\n";

fn first_flow(settings: &str, accept: &'static str) -> Rig {
    let mut rig = Rig::new(&format!("{AUTHORIZE}{settings}"));
    rig.peers[0].users.insert(A, accept);
    rig.upload(A, 100);
    rig
}

#[test]
fn traffic_that_comes_while_the_request_is_pending_is_billed_after_the_accept() {
    let mut rig = Rig::new(AUTHORIZE);
    rig.peers[0].users.insert(A, "VasExperts-UserName=alice, User-Name=other, Class=c1");
    rig.peers[0].deaf_to = vec!["Access"];
    rig.upload(A, 100);
    rig.wait("3s");
    rig.download(A, 20);
    rig.peers[0].deaf_to.clear();
    rig.wait("5s");
    rig.act("user=alice", STOP).unwrap();

    assert_eq!(rig.billed(), ["Access 100.64.0.1 #1", "Start alice #1", "Stop alice #1 100/20 admin_reset"]);
    let tries = rig.sends("Access");
    assert_eq!((tries.len(), &tries[0].transmit), (3, &tries[2].transmit));
    assert_eq!(
        tries[0].names(),
        [
            "Message-Authenticator",
            "User-Name",
            "Framed-IP-Address",
            "Acct-Session-Id",
            "NAS-IP-Address",
            "NAS-Identifier",
            "Service-Type",
            "VasExperts-Service-Type",
            "NAS-Port-Type",
            "User-Password",
        ]
    );
    assert_eq!([rig.last("Stop").get("Class"), rig.last("Stop").get("Acct-Authentic")], ["0x6331", "RADIUS"]);
}

#[test]
fn the_reply_sets_the_intervals_and_an_interval_is_never_under_a_minute() {
    let mut rig = first_flow("", "Chargeable-User-Identity=alice, Acct-Interim-Interval=5, Idle-Timeout=200");
    rig.wait("201s");
    assert_eq!(rig.billed().last().unwrap(), "Stop alice #1 100/0 idle_timeout");
    let times: Vec<u64> = rig.sends("Interim").iter().map(|sent| sent.at).collect();
    assert_eq!(times.windows(2).map(|pair| pair[1] - pair[0]).collect::<Vec<_>>(), [60_000, 60_000]);
}

#[test]
fn further_addresses_in_the_reply_share_the_session_with_their_pending_traffic() {
    let mut rig = Rig::new(AUTHORIZE);
    rig.peers[0]
        .users
        .insert(A, "User-Name=alice, Framed-IPv6-Prefix=2001:db8:1::/64, Framed-Route=100.64.9.0/24 0.0.0.0 1");
    rig.peers[0].deaf_to = vec!["Access 2001"];
    rig.download("2001:db8:1::5", 1);
    rig.download(A, 20);
    rig.download("100.64.9.9", 300);
    rig.wait("1m");
    assert_eq!(rig.billed(), ["Access 100.64.0.1 #2", "Start alice #2"]);
    assert_eq!((rig.usage("2001:db8:1::1"), rig.sends("Access").len()), ((0, 321), 2));
    assert_eq!(rig.books(), "seen 321 = pending 321");
}

#[test]
fn service_9_decides_whether_there_is_accounting_and_whether_there_are_groups() {
    for (default, accept, told) in [
        ("on", "", &["Start", "Stop"][..]),
        ("off", "", &[]),
        ("off", "VasExperts-Enable-Service=9:on", &["Start", "Stop"]),
        ("off", "VasExperts-Enable-Service=5:on, VasExperts-Enable-Service=9:enabled", &["Start", "Stop"]),
        ("off", "VasExperts-Service-Profile=9:RG", &["Start", "Groups", "Stop"]),
        ("on", "VasExperts-Enable-Service=9:off, VasExperts-Service-Profile=9:RG", &[]),
        ("on", "VasExperts-Enable-Service=9:0", &[]),
    ] {
        let mut rig = first_flow(&format!("{GROUPS}auth.default_service = '{default}'"), accept);
        rig.download(A, 20);
        rig.act(A, STOP).unwrap();
        let billed = rig.billed();
        assert_eq!(
            billed[1..].iter().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>(),
            told,
            "{accept}"
        );
        assert_eq!(
            rig.books(),
            if told.is_empty() { "seen 120 = service_off 120" } else { "seen 120 = acknowledged 120" }
        );
        assert!(rig.sends("Groups").iter().all(|sent| sent.line.ends_with(" 0:100/20")));
    }
}

#[test]
fn a_reject_is_remembered_for_a_while() {
    let mut rig = Rig::new(AUTHORIZE);
    for _ in 0..12 {
        rig.upload(A, 10);
        rig.wait("50100ms");
    }
    assert_eq!(rig.billed(), ["Access 100.64.0.1 #1", "Access 100.64.0.1 #2"]);
    assert_eq!(rig.books(), "seen 120 = rejected 120");
}

#[test]
fn a_scan_is_paced_and_a_real_subscriber_goes_ahead_of_it() {
    let mut rig = Rig::new(&format!("{AUTHORIZE}auth.max_rate = 10\nlimits.pending_authorizations = 200"));
    rig.peers[0].users.insert(A, "");
    (0..250).for_each(|number| rig.download(&format!("100.64.7.{number}"), 40));
    rig.upload(A, 1);
    assert_eq!(rig.wait_for("Start"), 0);
    rig.wait("5s");
    assert_eq!(rig.sends("Access").len() / 10, 5);
    rig.wait("1m");
    assert_eq!(rig.books(), "seen 10001 = pending 1 + rejected 4040 + limit 5960");
}

#[test]
fn a_setting_chooses_what_no_answer_means() {
    for (policy, told, books) in [
        ("retry", &[][..], "seen 100 = pending 100"),
        ("account", &["Start 100.64.0.1 #1"], "seen 100 = pending 100"),
        ("stop", &[], "seen 100 = rejected 100"),
    ] {
        let mut rig = Rig::new(&format!("{AUTHORIZE}auth.on_no_answer = '{policy}'"));
        rig.peers[0].deaf_to = vec!["Access"];
        rig.upload(A, 100);
        rig.wait("4m");
        assert_eq!((rig.billed(), rig.books()), (told.iter().map(|line| line.to_string()).collect(), books.into()));
        assert_eq!(rig.sends("Access").len() > 10, policy == "retry");
    }
}

#[test]
fn a_pending_request_and_its_traffic_outlive_a_crash() {
    let mut rig = Rig::new(AUTHORIZE);
    rig.peers[0].deaf_to = vec!["Access"];
    rig.upload(A, 100);
    rig.wait("2s");
    rig.peers[0].deaf_to.clear();
    rig.peers[0].users.insert(A, "User-Name=alice");
    rig.crash("1s");
    assert_eq!((rig.billed().pop().unwrap().as_str(), rig.usage(A)), ("Start alice #1", (100, 0)));
}

#[test]
fn a_reply_without_message_authenticator_is_dropped_unless_the_server_is_excused() {
    let excused = "billing.server = [{ address = '10.0.1.1:1813', auth_address = '10.0.1.1:1812', secret = 'testing123', require_message_authenticator = false }]";
    for (settings, sessions) in [("", 0), (excused, 1)] {
        let mut rig = Rig::new(&format!("{AUTHORIZE}{settings}"));
        rig.peers[0].omits_message_authenticator = true;
        rig.peers[0].users.insert(A, "");
        rig.upload(A, 1);
        assert_eq!(
            (rig.status().sessions.active, rig.status().authorization.bad_replies),
            (sessions, 1 - sessions as u64)
        );
    }
}

#[test]
fn a_request_that_the_first_server_does_not_answer_goes_to_the_second() {
    let mut rig = Rig::new(&format!("{AUTHORIZE}{TWO_SERVERS}"));
    rig.peers[0].deaf_to = vec!["Access"];
    rig.peers[1].users.extend([(A, ""), (B, "")]);
    rig.upload(A, 1);
    assert!(rig.wait_for("Start") <= 4);
    rig.upload(B, 1);
    assert_eq!(rig.billed()[2..], ["Access 100.64.0.2 #2 @2", "Start 100.64.0.2 #2"]);
}

#[test]
fn without_auth_sync_a_reauthorization_that_changes_nothing_keeps_the_session() {
    let mut rig = with_authorized_alice("", "Session-Timeout=100, Class=same");
    rig.download(A, 5);
    rig.wait("250s");
    assert_eq!((rig.billed(), rig.usage(A)), (vec!["Access alice #1".into(); 2], (0, 5)));
}

#[test]
fn auth_sync_stops_waits_for_the_acknowledgement_and_the_delay_and_only_then_asks() {
    let mut rig = with_authorized_alice("accounting = { auth_sync = true, auth_sync_delay = '3s' }", "");
    rig.download(A, 100);
    rig.peers[0].deaf_to = vec!["Stop"];
    rig.act(A, Action::Reauthorize).unwrap();
    rig.download(A, 20);
    rig.wait("5s");
    rig.peers[0].deaf_to.clear();
    rig.wait("10s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/100 callback", "Access alice #2", "Start alice #2"]);
    assert_eq!(((rig.last("Access").at - rig.last("Stop").at) / 100, rig.usage(A)), (30, (0, 20)));
}

#[test]
fn under_auth_sync_the_session_after_an_idle_stop_goes_through_authorization() {
    let mut rig = with_authorized_alice("accounting = { auth_sync = true, auth_sync_delay = '3s' }", "");
    rig.act(A, Action::Idle).unwrap();
    rig.download(A, 7);
    rig.wait("5s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 idle_timeout", "Access alice #2", "Start alice #2"]);
    assert!(rig.last("Access").at >= rig.last("Stop").at + 3000);
}

#[test]
fn a_reauthorization_that_names_another_user_is_a_reassignment() {
    let mut rig = first_flow("", "User-Name=alice");
    rig.wait("1m");
    rig.peers[0].users.insert(A, "User-Name=bob");
    rig.act(A, Action::Reauthorize).unwrap();
    rig.late_download(A, 20, 30, 10);
    assert_eq!(rig.billed()[2..], ["Access 100.64.0.1 #1", "Stop alice #1 100/0 callback", "Start bob #2"]);
    rig.wait("30m");
    assert_eq!(rig.billed(), ["Start alice #3", "Stop alice #3 0/20 unspecified"]);
}

#[test]
fn an_idle_binding_that_is_authorized_again_gets_its_full_idle_timeout() {
    let mut rig = with_authorized_alice("accounting = { idle_timeout = '1m', source_silence = 0 }", "");
    rig.wait("10m");
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 idle_timeout"]);
    rig.act(A, Action::Reauthorize).unwrap();
    rig.wait("50s");
    assert_eq!(rig.billed(), ["Access alice #2", "Start alice #2"]);
}

#[test]
fn a_reject_while_our_own_row_is_open_is_believed_only_after_the_stop() {
    let mut rig = with_authorized_alice("", "");
    rig.peers[0].users.clear();
    rig.peers[0].deaf_to = vec!["Stop"];
    rig.act(A, Action::Reauthorize).unwrap();
    rig.download(A, 70);
    rig.wait("5s");
    assert_eq!(rig.billed(), ["Access alice #1"]);

    rig.peers[0].users.insert("alice", "");
    rig.peers[0].deaf_to.clear();
    rig.wait("10s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/0 lost_service", "Access alice #2", "Start alice #2"]);
    assert_eq!(rig.usage(A), (0, 70));
}

#[test]
fn traffic_is_billed_when_the_nas_stops_a_subscriber_who_is_being_asked_about_again() {
    for (settings, counters) in [("", ""), (NAS_COUNTS, "Acct-Output-Octets=70")] {
        let mut rig = with_nas_alice(&format!("accounting.auth_sync = true\n{settings}"));
        rig.peers[0].deaf_to = vec!["Access"];
        rig.act(A, Action::Reauthorize).unwrap();
        rig.download(A, 70);
        rig.nas("Stop", &format!("{ALICE}, {counters}"));
        rig.wait("91s");
        assert_eq!(rig.billed(), ["Stop alice #1 0/0 callback", "Start alice #2", "Stop alice #2 0/70 unspecified"]);
    }
}
