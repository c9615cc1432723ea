use engine::Port;

use super::*;

#[test]
fn a_session_is_found_by_address_user_or_either_session_id() {
    let mut rig = Rig::new("");
    for way in 0..5 {
        rig.nas(
            "Start",
            &format!(
                "User-Name=alice, Framed-IP-Address={A}, Framed-IPv6-Prefix=2001:db8::/64, Acct-Session-Id=n{way}"
            ),
        );
        let ours = format!("Acct-Session-Id='{}'", rig.show(A).unwrap().session_id.unwrap());
        let key = [
            "Framed-IP-Address=100.64.0.1",
            "Framed-IPv6-Prefix=2001:db8::/64",
            "User-Name=alice",
            &ours,
            "Acct-Session-Id=n4",
        ][way];
        assert_eq!(
            (rig.dynamic(Code::DisconnectRequest, key).as_str(), rig.status().sessions.active),
            ("Disconnect-ACK", 0)
        );
    }
}

#[test]
fn a_user_with_several_sessions_loses_them_all() {
    let mut rig = with_alice("");
    rig.start("alice", B);
    rig.start("bob", "100.64.0.3");
    rig.dynamic(Code::DisconnectRequest, "User-Name=alice");
    assert_eq!(rig.billed()[2..], ["Stop alice #1 0/0 coa_disconnect", "Stop alice #2 0/0 coa_disconnect"]);
}

#[test]
fn each_fault_has_its_error_cause_and_nothing_is_half_done() {
    let mut rig = with_alice("");
    let off = "VasExperts-Enable-Service=9:off";
    for (text, cause) in [
        (format!("User-Name=alice, {off}, Filter-Id=x"), "Unsupported-Attribute"),
        (format!("User-Name=alice, {off}, VasExperts-Policing-Profile=x"), "Unsupported-Attribute"),
        (off.into(), "Missing-Attribute"),
        (format!("User-Name=alice, {off}, NAS-IP-Address=192.0.2.200"), "NAS-Identification-Mismatch"),
        (format!("User-Name=alice, {off}, NAS-Identifier=bras"), "NAS-Identification-Mismatch"),
        (format!("User-Name=alice, {off}, Idle-Timeout=x"), "Invalid-Request"),
        ("User-Name=alice, VasExperts-Enable-Service=9:maybe".into(), "Invalid-Request"),
        ("User-Name=alice, Service-Type=2".into(), "Unsupported-Service"),
        (format!("User-Name=bob, {off}"), "Session-Context-Not-Found"),
        (format!("User-Name=bob, Framed-IP-Address={A}, {off}"), "Session-Context-Not-Found"),
    ] {
        assert_eq!(rig.dynamic(Code::CoaRequest, &text), format!("CoA-NAK Error-Cause={cause}"), "{text}");
    }
    assert_eq!(
        rig.dynamic(Code::DisconnectRequest, &format!("User-Name=alice, {off}")),
        "Disconnect-NAK Error-Cause=Unsupported-Attribute"
    );
    assert_eq!(rig.billed(), NOTHING);
}

#[test]
fn service_9_and_rating_groups_go_on_and_off() {
    let mut rig = with_alice("rating_groups = { count = 4, max_subs = 4 }");
    for (change, octets) in [
        ("Service-Profile=9:RG", 1),
        ("Enable-Service=9:on", 20),
        ("Enable-Service=9:off", 300),
        ("Enable-Service=9:on", 4000),
    ] {
        assert_eq!(rig.dynamic(Code::CoaRequest, &format!("User-Name=alice, VasExperts-{change}")), "CoA-ACK");
        rig.download(A, octets);
    }
    assert_eq!(
        rig.billed(),
        ["Interim alice #1 0/1", "Groups alice #1 0:0/1", "Stop alice #1 0/21 lost_service", "Start alice #2"]
    );
    assert_eq!(rig.books(), "seen 4321 = acknowledged 21 + pending 4000 + service_off 300");
}

#[test]
fn a_new_interval_takes_effect_in_the_running_session() {
    let mut rig = with_alice("");
    rig.wait("1h");
    rig.dynamic(Code::CoaRequest, "User-Name=alice, Acct-Interim-Interval=120");
    rig.wait("10m");
    assert_eq!(rig.billed(), ["Interim alice #1 0/0"; 5]);
}

#[test]
fn authorize_only_is_answered_with_507_and_then_an_access_request() {
    let mut rig = with_authorized_alice("", "");
    let answer = rig.dynamic(Code::CoaRequest, "User-Name=alice, Service-Type=17, State=s");
    assert_eq!(answer, "CoA-NAK State=0x73 Service-Type=Authorize-Only Error-Cause=Request-Initiated");
    assert_eq!((rig.billed(), rig.last("Access").get("State")), (vec!["Access alice #1".into()], "0x73"));
}

#[test]
fn check_acct_says_whether_the_address_has_a_session() {
    let mut rig = with_alice("");
    let (id, check) = (
        rig.last("Start").get("Acct-Session-Id").to_string(),
        "Framed-IP-Address=100.64.0.1, VasExperts-Command-Code=1",
    );
    assert_eq!(rig.dynamic(Code::CoaRequest, check), format!("CoA-ACK Acct-Session-Id={id}"));
    rig.act(A, Action::Idle).unwrap();
    assert_eq!(rig.dynamic(Code::CoaRequest, check), "CoA-NAK Error-Cause=Session-Context-Not-Found");
}

#[test]
fn only_billing_servers_and_listed_clients_with_their_secrets_are_heard() {
    let mut rig = with_alice("coa.client = [{ address = '10.0.2.0/24', secret = 'testing123' }]");
    let (wrong, right) = (
        rig.packet(Code::DisconnectRequest, "User-Name=alice", "wrong"),
        rig.packet(Code::DisconnectRequest, "User-Name=alice", SECRET),
    );
    assert_eq!([rig.request(Port::Coa, "10.0.1.1", &wrong), rig.request(Port::Coa, BRAS, &right)], [None, None]);
    assert_eq!(
        (rig.status().coa.wrong_secret, rig.status().coa.unknown_senders, rig.status().sessions.active),
        (1, 1, 1)
    );
    assert_eq!(rig.request(Port::Coa, "10.0.2.9", &right).as_deref(), Some("Disconnect-ACK"));
}

#[test]
fn a_replayed_disconnect_does_not_end_the_next_session() {
    let mut rig = with_alice("coa.require_event_timestamp = true");
    let stamp = rig.now.unix_millis / 1000 + 299;
    let unstamped = rig.packet(Code::DisconnectRequest, "User-Name=alice", SECRET);
    let request = rig.packet(Code::DisconnectRequest, &format!("User-Name=alice, Event-Timestamp={stamp}"), SECRET);
    assert_eq!(rig.request(Port::Coa, "10.0.1.1", &unstamped), None);
    rig.request(Port::Coa, "10.0.1.1", &request).unwrap();
    rig.start("alice", A);
    for _ in 0..12 {
        rig.wait("59s");
        rig.request(Port::Coa, "10.0.1.1", &request);
    }
    assert_eq!((rig.status().sessions.active, rig.status().coa.duplicates, rig.status().coa.stale), (1, 10, 3));
}
