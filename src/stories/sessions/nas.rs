//! RADIUS accounting from a NAS, and usage from its counters.

use engine::Port;

use super::*;

fn counters(rig: &mut Rig, status: &str, input: u64, output: u64, more: &str) {
    rig.nas(status, &format!("{ALICE}, Acct-Input-Octets={input}, Acct-Output-Octets={output}, {more}"));
}

#[test]
fn class_station_ids_ports_and_the_listed_attributes_are_passed_on_and_stay_frozen() {
    let mut rig = Rig::new("nas.pass_on = ['Connect-Info', 'VasExperts-Policing-Profile']");
    let described = "Class=one, Class=two, Calling-Station-Id=mac, Called-Station-Id=ac, NAS-Port=7, NAS-Port-Type=15, NAS-Port-Id=eth0";
    rig.nas(
        "Start",
        &format!("{ALICE}, {described}, Connect-Info=100M, VasExperts-Policing-Profile=fast, Filter-Id=no"),
    );
    rig.nas("Interim", &format!("{}, NAS-Port=8, Class=three", ALICE.replace("alice", "renamed")));
    rig.act("session=a1", STOP).unwrap();
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/0 admin_reset"]);
    for sent in [rig.last("Start"), rig.last("Stop")] {
        let names = [
            "Calling-Station-Id",
            "Called-Station-Id",
            "NAS-Port",
            "NAS-Port-Type",
            "NAS-Port-Id",
            "Connect-Info",
            "VasExperts-Policing-Profile",
            "Filter-Id",
            "NAS-IP-Address",
        ];
        assert_eq!(
            names.map(|name| sent.get(name)),
            ["mac", "ac", "7", "Ethernet", "eth0", "100M", "fast", "", "192.0.2.12"]
        );
        assert_eq!(sent.all("Class"), ["0x6f6e65", "0x74776f"]);
    }
}

#[test]
fn a_duplicate_is_answered_from_the_cache_and_proxy_state_is_echoed() {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    let start = rig.packet(Code::AccountingRequest, &format!("Acct-Status-Type=1, {ALICE}, Proxy-State=p"), SECRET);
    let answer = rig.request(Port::Nas, BRAS, &start);
    rig.nas("Stop", ALICE);
    assert_eq!(answer.as_deref(), Some("Accounting-Response Proxy-State=0x70"));
    assert_eq!(rig.request(Port::Nas, BRAS, &start), answer);
    assert_eq!((rig.status().sessions.active, rig.status().nas.duplicates), (0, 1));
}

#[test]
fn bad_requests_are_counted_and_change_nothing() {
    let mut rig = Rig::new("");
    let text = format!("Acct-Status-Type=1, {ALICE}");
    let (wrong, right) =
        (rig.packet(Code::AccountingRequest, &text, "wrong"), rig.packet(Code::AccountingRequest, &text, SECRET));
    assert_eq!(
        [(BRAS, &wrong[..]), ("10.0.0.99", &right), (BRAS, &right[..25])].map(|(from, datagram)| rig.request(
            Port::Nas,
            from,
            datagram
        )),
        [None, None, None]
    );
    for unusable in [
        "User-Name=x, Framed-IP-Address=100.64.0.1",
        "User-Name=y, Framed-IP-Address=100.64.0.1",
        "Acct-Session-Id=1x, Framed-IP-Address=192.0.2.77",
    ] {
        rig.nas("Start", unusable);
    }
    let status = rig.status();
    assert_eq!(
        [status.nas.wrong_secret, status.unknown_nas_senders, status.nas.malformed, status.nas.unusable],
        [1, 1, 1, 3]
    );
    let named = rig.engine.view().source("bras").unwrap().unusable_records;
    let named: Vec<_> = named.iter().map(|last| (last.cause.as_str(), last.count, last.user.as_deref())).collect();
    let outside = ("it has no address within subscribers.networks, or the networks of its address space", 1, None);
    assert_eq!(named, [outside, ("it has no Acct-Session-Id", 2, Some("y"))]);
    assert_eq!(rig.billed(), NOTHING);
}

#[test]
fn an_interim_for_an_unknown_session_recovers_it() {
    let mut rig = Rig::new("");
    rig.nas("Interim", &format!("{ALICE}, Acct-Session-Time=5000"));
    rig.download(A, 9);
    assert_eq!((rig.billed(), rig.usage(A)), (vec!["Start alice #1".into()], (0, 9)));
}

#[test]
fn a_late_record_of_the_last_holder_never_touches_the_next() {
    let mut rig = with_nas_alice("accounting.late_flow_wait = 0");
    rig.wait("1m");
    rig.nas("Start", BOB);
    rig.wait("10s");
    rig.billed();
    rig.nas("Interim", ALICE);
    rig.nas("Stop", ALICE);
    rig.nas("Start", &format!("{ALICE}, Acct-Delay-Time=70"));
    rig.nas("Stop", &BOB.replace(A, B));
    let carol = "User-Name=carol, Framed-IP-Address=100.64.0.1, Acct-Session-Id=c1";
    rig.nas("Interim", &format!("{carol}, Acct-Session-Time=500, Acct-Delay-Time=80"));
    assert_eq!((rig.billed().len(), rig.status().nas.stale), (0, 5));
    assert_eq!(rig.show(A).unwrap().user, "bob");
}

#[test]
fn a_start_that_its_stop_overtook_opens_nothing_and_a_reused_id_does() {
    let mut rig = Rig::new("");
    rig.nas("Stop", ALICE);
    rig.nas("Start", ALICE);
    assert_eq!(rig.billed(), NOTHING);
    rig.wait("5m");
    rig.nas("Start", ALICE);
    assert_eq!(rig.billed(), ["Start alice #1"]);
}

#[test]
fn usage_comes_from_the_counters_or_from_flows_and_never_both() {
    let mut rig = with_nas_alice(NAS_COUNTS);
    rig.download(A, 1);
    rig.flow(BRAS, record(OUTSIDE, A, 20, 1));
    counters(&mut rig, "Interim", 100, 2000, "");
    counters(&mut rig, "Stop", 150, 2500, "Acct-Output-Gigawords=1");
    assert_eq!(rig.billed(), [format!("Stop alice #1 150/{} unspecified", (1_u64 << 32) + 2500)]);
    assert!(rig.books().ends_with("+ filtered 21"));

    let mut rig = with_nas_alice("");
    counters(&mut rig, "Interim", 100, 2000, "");
    assert_eq!(rig.usage(A), (0, 0));
}

#[test]
fn a_reading_that_is_older_by_the_nas_own_time_is_ignored() {
    for clock in ["Acct-Session-Time", "Event-Timestamp"] {
        let mut rig = with_nas_alice(NAS_COUNTS);
        counters(&mut rig, "Interim", 900, 900, &format!("{clock}=120"));
        counters(&mut rig, "Interim", 400, 400, &format!("{clock}=60"));
        counters(&mut rig, "Interim", 1000, 1000, &format!("{clock}=180"));
        assert_eq!((rig.billed().len(), rig.usage(A)), (0, (1000, 1000)));
    }
}

#[test]
fn a_wrap_of_32_bits_is_told_from_a_reboot() {
    let high = 4_294_967_000;
    for (before, after, rolls_over) in [
        ("", "", false),
        ("Acct-Output-Packets=3000000", "Acct-Output-Packets=3000001", false),
        ("Acct-Output-Packets=3000000", "Acct-Output-Packets=2", true),
        ("Acct-Output-Gigawords=0", "Acct-Output-Gigawords=0", true),
        ("Event-Timestamp=10, Acct-Session-Time=900", "Event-Timestamp=20, Acct-Session-Time=5", true),
    ] {
        let mut rig = with_nas_alice(NAS_COUNTS);
        counters(&mut rig, "Interim", 0, high, before);
        counters(&mut rig, "Interim", 0, 704, after);
        assert_eq!(rig.usage(A), (0, if rolls_over { 704 } else { high + 1000 }), "{after}");
    }
}

#[test]
fn a_recovered_sessions_counters_are_billed_only_if_it_began_while_the_gateway_listened() {
    let mut rig = Rig::new(NAS_COUNTS);
    counters(&mut rig, "Interim", 5000, 5000, "Acct-Session-Time=600");
    counters(&mut rig, "Interim", 5001, 5020, "Acct-Session-Time=660");
    rig.nas(
        "Interim",
        "User-Name=bob, Framed-IP-Address=100.64.0.2, Acct-Session-Id=b1, Acct-Session-Time=5, Acct-Input-Octets=70",
    );
    rig.nas(
        "Stop",
        "User-Name=carol, Framed-IP-Address=100.64.0.3, Acct-Session-Id=c1, Acct-Session-Time=5, Acct-Input-Octets=8",
    );
    assert_eq!([rig.usage(A), rig.usage(B)], [(1, 20), (70, 0)]);
    assert_eq!(rig.billed()[2..], ["Start carol #3", "Stop carol #3 8/0 unspecified"]);
}

#[test]
fn counters_are_billed_once_across_a_crash_an_operators_stop_and_a_repeated_stop() {
    let mut rig = with_nas_alice(NAS_COUNTS);
    counters(&mut rig, "Interim", 0, 1000, "");
    rig.crash("1s");
    rig.wait("1s");
    counters(&mut rig, "Interim", 0, 1200, "");
    rig.act(A, STOP).unwrap();
    counters(&mut rig, "Interim", 0, 1230, "");
    counters(&mut rig, "Stop", 0, 1234, "");
    counters(&mut rig, "Stop", 0, 1234, "Acct-Delay-Time=3");
    let stops: Vec<String> = rig.billed().into_iter().filter(|line| line.starts_with("Stop")).collect();
    assert_eq!(
        stops,
        ["Stop alice #1 0/1000 source_reboot", "Stop alice #2 0/200 admin_reset", "Stop alice #3 0/34 unspecified"]
    );
    assert_eq!(rig.books(), "seen 1234 = acknowledged 1234");
}

#[test]
fn a_replaced_sessions_own_stop_still_brings_its_last_usage() {
    let mut rig = with_nas_alice(NAS_COUNTS);
    counters(&mut rig, "Interim", 0, 1000, "");
    rig.nas("Start", BOB);
    counters(&mut rig, "Stop", 0, 1500, "");
    rig.wait("91s");
    assert_eq!(rig.billed(), ["Stop alice #1 0/1500 user_request", "Start bob #2"]);
}

#[test]
fn a_name_reaches_billing_byte_for_byte() {
    let mut rig = Rig::new("");
    let name = b"a\x1b[2J\0\xff\n'--";
    let mut attributes =
        crate::stories::rig::attributes("Acct-Status-Type=1, Framed-IP-Address=100.64.0.1, Acct-Session-Id=1x");
    attributes.add_octets(radius::rfc2865::USER_NAME, name).unwrap();
    let request =
        radius::Packet::new(Code::AccountingRequest, 1, attributes).encode_request(&radius::Secret::new(SECRET));
    rig.request(Port::Nas, BRAS, &request).unwrap();
    rig.crash("1s");
    rig.billed();
    assert_eq!(rig.last("Stop").get("User-Name"), "0x611b5b324a00ff0a272d2d");
}

#[test]
fn a_delay_of_over_a_week_is_taken_as_none() {
    let mut rig = Rig::new("accounting.late_flow_wait = 0");
    rig.nas("Start", &format!("{ALICE}, Acct-Delay-Time=1700000000"));
    rig.wait("5s");
    rig.nas("On", "Acct-Delay-Time=604801");
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/0 fastdpi_acct_on", "On bras"]);
    assert_eq!(rig.last("Stop").number("Acct-Session-Time"), 5);
}

#[test]
fn a_delay_that_puts_a_stop_before_its_start_loses_no_late_flow() {
    for delay in [3600, 1_700_000_000] {
        let mut rig = with_nas_alice("accounting.late_flow_wait = '5s'");
        rig.wait("30s");
        rig.nas("Stop", &format!("{ALICE}, Acct-Delay-Time={delay}"));
        rig.late_download(A, 700, 20, 10);
        rig.wait("6s");
        assert_eq!(rig.billed(), ["Stop alice #1 0/700 unspecified"]);
    }
}

#[test]
fn a_start_under_the_id_of_an_unknown_stop_is_a_new_session_if_anything_tells_them_apart() {
    let (stop, start) = ("Acct-Session-Time=30, Event-Timestamp=1030", "Event-Timestamp=1003");
    for (reboots, start, is_new) in [
        (false, format!("{ALICE}, {start}"), false),
        (true, ALICE.to_string(), true),
        (false, format!("{ALICE}, Event-Timestamp=1050"), true),
        (false, format!("{}, {start}", ALICE.replace("alice", "bob")), true),
    ] {
        let mut rig = Rig::new("");
        rig.nas("Stop", &format!("{ALICE}, {stop}"));
        rig.wait("10s");
        if reboots {
            rig.nas("On", "Acct-Delay-Time=0");
        }
        rig.wait("10s");
        rig.nas("Start", &start);
        assert_eq!(rig.status().sessions.active, usize::from(is_new), "{start}");
    }
}
