//! An ordinary session, from Start to Stop.

use super::*;

#[test]
fn a_session_is_billed_what_its_address_sent_and_received() {
    let mut rig = Rig::cold("");
    assert_eq!(rig.billed(), ["On flowtally"]);
    rig.download(A, 500);
    rig.start("alice", A);
    rig.upload(A, 100);
    rig.download(A, 2000);
    rig.download("203.0.113.1", 77);
    rig.act(A, Action::Interim).unwrap();
    rig.download(A, 3000);
    assert_eq!(rig.books(), "seen 5600 = acknowledged 2100 + pending 3000 + no_session 500");
    rig.act("user=alice", STOP).unwrap();

    assert_eq!(rig.billed(), ["Start alice #1", "Interim alice #1 100/2000", "Stop alice #1 100/5000 admin_reset"]);
    assert_eq!(rig.books(), "seen 5600 = acknowledged 5100 + no_session 500");
    assert_eq!(rig.engine.view().meter(A.parse::<std::net::IpAddr>().unwrap().into()).unwrap().download.octets, 5500);
}

#[test]
fn each_record_has_its_attributes_and_no_others() {
    let mut rig = with_alice("");
    rig.download(A, (5 << 32) + 7);
    rig.wait("100s");
    rig.act(A, Action::Interim).unwrap();
    rig.act(A, STOP).unwrap();
    rig.billed();

    let head = [
        "Acct-Status-Type",
        "Acct-Session-Id",
        "NAS-IP-Address",
        "NAS-Identifier",
        "Event-Timestamp",
        "Acct-Delay-Time",
    ];
    let identity = ["User-Name", "Framed-IP-Address", "Acct-Authentic"];
    let counters = [
        "Acct-Session-Time",
        "Acct-Input-Octets",
        "Acct-Output-Octets",
        "Acct-Input-Gigawords",
        "Acct-Output-Gigawords",
        "Acct-Input-Packets",
        "Acct-Output-Packets",
    ];
    assert_eq!(rig.last("On").names(), head);
    assert_eq!(rig.last("Start").names(), [&head[..], &identity].concat());
    assert_eq!(rig.last("Interim").names(), [&head[..], &identity, &counters, &["VasExperts-Acct-Type"]].concat());
    let stop = rig.last("Stop");
    assert_eq!(
        stop.names(),
        [&head[..], &identity, &counters, &["Acct-Terminate-Cause", "VasExperts-Acct-Terminate-Cause"]].concat()
    );
    assert_eq!(counters.map(|name| stop.number(name)), [100, 7, 0, 5, 0, 1, 0]);
}

#[test]
fn swap_dir_makes_input_the_upload_and_a_reload_does_not_turn_a_running_session() {
    let mut rig = with_alice("accounting.swap_dir = true");
    rig.upload(A, 100);
    rig.reload("gateway = { nas_ip = '192.0.2.99', nas_id = 'renamed' }");
    rig.act(A, Action::Restart).unwrap();
    rig.upload(A, 30);
    rig.act(A, STOP).unwrap();
    rig.billed();

    let identity = |line: &str| {
        ["Acct-Input-Octets", "Acct-Output-Octets", "NAS-IP-Address", "NAS-Identifier"]
            .map(|name| rig.last(line).get(name))
    };
    assert_eq!(identity("Stop alice #1"), ["100", "0", "192.0.2.1", "flowtally"]);
    assert_eq!(identity("Stop alice #2"), ["0", "30", "192.0.2.99", "renamed"]);
}

#[test]
fn addresses_given_together_share_a_session() {
    let mut rig = Rig::new("");
    rig.start("alice", "100.64.1.0/24 100.64.0.1 100.64.0.2 2001:db8:0:1::/64 2001:db8:5::/56 2001:db8:0:2::7");
    for address in [A, B, "100.64.1.200", "2001:db8:0:1::99", "2001:db8:5:ff::1", "2001:db8:0:2::8"] {
        rig.download(address, 10);
    }
    rig.act("2001:db8:5:1::1", STOP).unwrap();

    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/60 admin_reset"]);
    let stop = rig.last("Stop");
    assert_eq!(stop.all("Framed-IP-Address"), [A]);
    assert_eq!(stop.all("Framed-Route"), ["100.64.1.0/24 0.0.0.0 1", "100.64.0.2/32 0.0.0.0 1"]);
    let ipv6 = ["Framed-IPv6-Prefix", "Delegated-IPv6-Prefix", "Framed-IPv6-Address"].map(|name| stop.get(name));
    assert_eq!(ipv6, ["2001:db8:0:1::/64", "2001:db8:5::/56", "2001:db8:0:2::7"]);
}

#[test]
fn addresses_given_apart_get_a_session_each_and_the_longest_prefix_wins() {
    let mut rig = Rig::new("");
    rig.start("office", "100.64.0.0/24");
    rig.start("alice", A);
    rig.start("alice", "2001:db8::/64");
    rig.wait("2s");
    rig.download(A, 1);
    rig.download(B, 20);
    rig.download("2001:db8::1", 300);
    assert_eq!([A, B, "2001:db8::1"].map(|key| rig.usage(key).1), [1, 20, 300]);

    rig.act(A, STOP).unwrap();
    rig.download(A, 4000);
    assert_eq!(rig.usage("user=office"), (0, 4020));
}

#[test]
fn traffic_between_two_subscribers_is_ones_upload_and_the_others_download() {
    let mut rig = with_alice("");
    rig.start("bob", B);
    rig.flow(DPI, record(A, B, 700, 1));
    assert_eq!([rig.usage(A), rig.usage(B)], [(700, 0), (0, 700)]);
    assert_eq!(rig.books(), "seen 1400 = pending 1400");
}

#[test]
fn a_held_address_is_refused_with_its_holders_name() {
    let mut rig = with_alice("");
    let error = rig.start_with("bob", &format!("{B} {A}"), StartRequest::default()).unwrap_err().to_string();
    assert!(error.starts_with("100.64.0.1 is held by alice (session "), "{error}");
    assert!(rig.show(B).is_err(), "nothing of the refused request is left");
}

#[test]
fn a_name_too_long_or_an_address_outside_the_networks_is_refused() {
    let mut rig = Rig::new("");
    let mut refusal =
        |user: &str, address: &str| rig.start_with(user, address, StartRequest::default()).unwrap_err().to_string();
    assert_eq!(
        refusal(&"x".repeat(254), A),
        "the user name is refused: it has 254 bytes, and a RADIUS attribute holds 1 to 253"
    );
    assert_eq!(refusal("x", "192.0.2.7"), "192.0.2.7 lies outside subscribers.networks, so it would never be metered");
}

#[test]
fn a_first_flow_starts_a_session_that_holds_it_and_the_next_begins_from_zero() {
    let mut rig = Rig::new("subscribers.on_first_flow = 'start'\naccounting.idle_timeout = '60s'");
    rig.download(A, 400);
    assert_eq!(rig.billed(), ["Start 100.64.0.1 #1"]);
    assert_eq!(rig.last("Start").get("NAS-Identifier"), "dpi");
    assert_eq!(rig.wait_for("Stop"), 60);
    rig.upload(A, 5);
    rig.act(A, STOP).unwrap();
    assert_eq!(
        rig.billed(),
        ["Stop 100.64.0.1 #1 0/400 idle_timeout", "Start 100.64.0.1 #2", "Stop 100.64.0.1 #2 5/0 admin_reset"]
    );
}

#[test]
fn traffic_keeps_a_session_from_going_idle() {
    let mut rig = with_alice("accounting.idle_timeout = '60s'");
    for _ in 0..10 {
        rig.wait("50s");
        rig.download(A, 1);
    }
    assert_eq!(rig.billed(), NOTHING);
}

#[test]
fn the_interims_of_a_mass_start_are_spread_evenly_and_come_once_an_interval() {
    let mut rig = Rig::new("accounting.interim_interval = '100s'");
    let addresses: Vec<String> = (0..1000).map(|number| format!("100.64.{}.{}", number / 250, number % 250)).collect();
    rig.load_list(&addresses.iter().map(|address| (address.as_str(), address.as_str())).collect::<Vec<_>>(), false)
        .unwrap();
    rig.wait("200s");

    let (interims, began) = (rig.sends("Interim"), rig.sends("Start")[0].at);
    let mut each_ten_seconds = [0; 20];
    interims.iter().for_each(|sent| each_ten_seconds[((sent.at - began) / 10_010) as usize] += 1);
    assert_eq!(interims.len(), 2000);
    assert!(each_ten_seconds.iter().all(|count| (85..=115).contains(count)), "{each_ten_seconds:?}");
}

#[test]
fn a_reload_stops_only_the_sessions_whose_network_it_removes() {
    let mut rig = with_alice("");
    rig.start("bob", "2001:db8::/64");
    rig.download("2001:db8::1", 9);
    rig.reload("subscribers.networks = ['100.64.0.0/10']\naccounting.interim_interval = '60s'\nsource = []");
    assert_eq!(rig.billed(), ["Start bob #2", "Stop bob #2 0/9 admin_reset"]);
    rig.wait("60s");
    assert_eq!(rig.billed(), ["Interim alice #1 0/0"]);
}

#[test]
fn without_billing_usage_is_metered_and_a_server_that_comes_later_gets_only_what_follows() {
    let mut rig = Rig::new("billing.server = []");
    rig.start("alice", A);
    rig.download(A, 300);
    assert_eq!(rig.usage(A), (0, 300));
    rig.reload("");
    rig.download(A, 20);
    rig.act(A, STOP).unwrap();
    assert_eq!(rig.billed(), ["On flowtally", "Start alice #1", "Stop alice #1 0/20 admin_reset"]);
    assert_eq!(rig.books(), "seen 320 = acknowledged 20 + no_billing 300");
}

#[test]
fn a_clock_step_moves_the_stamps_and_neither_the_timers_nor_the_session_time() {
    let mut rig = with_alice("accounting.idle_timeout = '100s'");
    rig.now.unix_millis += 86_400_000;
    assert_eq!(rig.wait_for("Stop"), 100);
    assert_eq!((rig.last("Stop").number("Acct-Session-Time"), rig.last("Stop").stamp()), (100, 86_511));
}

#[test]
fn usage_too_large_for_a_meter_is_billed_whole() {
    let mut rig =
        with_alice("rating_groups = { count = 2, max_subs = 1, default = true }\nstore.commit_interval = '1m'");
    (0..3).for_each(|_| rig.flow(DPI, record(OUTSIDE, A, 1 << 39, 1 << 23)));
    let session = rig.show(A).unwrap();
    assert_eq!((session.download.octets, session.download.packets), (3 << 39, 3 << 23));
    assert_eq!(session.rating_groups.unwrap()[0].download, session.download);
}

#[test]
fn a_start_on_an_idle_binding_is_refused_with_advice_that_works() {
    let mut rig = with_alice("");
    rig.act(A, Action::Idle).unwrap();
    assert_eq!(
        rig.start_with("bob", A, StartRequest::default()).unwrap_err().to_string(),
        "100.64.0.1 is held by alice (no session at present); end that binding with `session stop`, or add --replace"
    );
    rig.act(A, STOP).unwrap();
    rig.start("bob", A);
}

#[test]
fn a_fractional_sampling_rate_is_billed_exactly() {
    let mut rig = with_alice("");
    rig.flow(DPI, [record(A, OUTSIDE, 1000, 2), vec![number(309, 4, 2), number(310, 4, 3)]].concat());
    rig.flow(DPI, [record(OUTSIDE, A, 100, 2), vec![number(305, 4, 2), number(306, 4, 5)]].concat());
    assert_eq!(rig.usage(A), (1500, 350));
}

#[test]
fn a_list_shows_the_latest_usage_and_leaves_it_in_the_meters() {
    let mut rig = with_alice("store.commit_interval = '60s'");
    rig.start("wide", "100.64.1.0/24");
    rig.download(A, 100);
    rig.wait("61s");
    rig.download(A, 20);
    rig.download("100.64.1.7", 3);
    let (listed, _) = rig.engine.view().sessions(0, false);
    let listed: Vec<(&str, u64)> = listed.iter().map(|view| (view.user.as_str(), view.download.octets)).collect();
    assert_eq!(listed, [("alice", 120), ("wide", 3)]);
    assert_eq!(rig.engine.view().unsaved_bindings(), 0);
}
