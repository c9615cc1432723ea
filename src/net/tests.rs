//! Each way in which exporters differ, from the datagram to the bill and the books.

mod copies;
mod habits;
mod subscribers;

use engine::Action;
use flow::testing::{EXPORTED, Message, Sample, V5, Value, address, bytes, ethernet, number, record, sflow, udp};
use types::StopReason;

use crate::stories::rig::{BRAS, DPI, OUTSIDE, Rig};

const A: &str = "100.64.0.1";

/// Alice holds A and an IPv6 /64, and the DPI has these further keys.
fn rig(source: &str) -> Rig {
    let mut rig =
        Rig::new(&format!("accounting.on_off = false\n[[source]]\nname = 'dpi'\naddress = '10.0.0.1'\n{source}"));
    rig.start("alice", "100.64.0.1 2001:db8::/64");
    rig.billed();
    rig
}

/// Alice's Stop has `bill`, and the books hold nothing else but `unbilled`.
#[track_caller]
fn assert_billed(mut rig: Rig, (upload, download): (u64, u64), unbilled: &[(&str, u64)]) {
    rig.act(A, Action::Stop(StopReason::AdminReset)).unwrap();
    assert_eq!(rig.billed(), [format!("Stop alice #1 {upload}/{download} admin_reset")]);
    let terms =
        [("acknowledged", upload + download)].into_iter().chain(unbilled.iter().copied()).filter(|term| term.1 > 0);
    let seen: u128 = terms.clone().map(|term| u128::from(term.1)).sum();
    assert_eq!(
        rig.books(),
        format!(
            "seen {seen} = {}",
            terms.map(|(name, octets)| format!("{name} {octets}")).collect::<Vec<_>>().join(" + ")
        )
    );
}

fn download(octets: u64, more: &[Value]) -> Vec<Value> {
    [&record(OUTSIDE, A, octets, 2), more].concat()
}

fn ends(source: &str, destination: &str, more: &[Value]) -> Vec<Value> {
    [&record(source, destination, 0, 0)[..2], more].concat()
}

#[test]
fn every_version_is_billed_from_one_port() {
    let mut rig = rig("");
    rig.export(DPI, &V5::new(0).build(&[download(1, &[])]));
    rig.export(DPI, &Message::v9(0).flows(256, &[download(20, &[])]).build());
    rig.export(DPI, &Message::ipfix(0).flows(256, &[record("2001:db8::5", "2001:2::1", 300, 1)]).build());
    let frame = ethernet(&[0x0800], &udp("198.51.100.9:1", "100.64.0.1:2", &[0; 12]));
    rig.export(DPI, &sflow(0, &[Sample::of_frame(100, &frame).build()]));
    assert_billed(rig, (300, 4021), &[]);
}

#[test]
fn sflow_counts_the_ip_length_under_vlan_qinq_mpls_and_pppoe() {
    let mut rig = rig("");
    let packet = udp("100.64.0.1:2", "198.51.100.9:1", &[0; 72]);
    let layers: [&[u16]; 4] = [
        &[0x8100, 5, 0x0800],
        &[0x88a8, 5, 0x8100, 6, 0x0800],
        &[0x8847, 1, 0x0040, 2, 0x0140],
        &[0x8864, 0x1100, 9, 102, 0x0021],
    ];
    rig.export(DPI, &sflow(0, &layers.map(|layers| Sample::of_frame(10, &ethernet(layers, &packet)).build())));
    assert_billed(rig, (4000, 0), &[]);
}

#[test]
fn a_repeat_a_malformed_datagram_and_an_unknown_sender_are_counted_and_change_no_bill() {
    let mut rig = rig("");
    let good = V5::new(0).build(&[download(100, &[])]);
    let after_a_gap = V5::new(50).build(&[download(20, &[])]);
    for (from, datagram) in [
        (DPI, &good[..]),
        (DPI, &good),
        (DPI, &after_a_gap),
        (DPI, &good[..30]),
        (DPI, b"\0\x63junk"),
        (DPI, b""),
        ("10.9.9.9", &good),
    ] {
        rig.export(from, datagram);
    }
    let counts = rig.ingest.counts();
    assert_eq!(
        [
            counts.datagrams,
            counts.records,
            counts.repeated,
            counts.malformed,
            counts.unknown_senders,
            counts.sequence_gaps
        ],
        [7, 2, 1, 3, 1, 1]
    );
    assert_billed(rig, (0, 120), &[]);
}

#[test]
fn the_sets_before_a_bad_one_count_and_padding_and_tails_do_no_harm() {
    let mut rig = rig("");
    rig.export(DPI, &Message::v9(0).flows(256, &[download(100, &[])]).raw(&[1, 0, 0, 99, 7]).build());
    rig.export(
        DPI,
        &Message::v9(1)
            .set(256, &[flow::testing::encoded(&[download(20, &[])]), vec![0xff; 3]].concat())
            .raw(&[0; 40])
            .build(),
    );
    assert_billed(rig, (0, 120), &[]);
}

#[test]
fn odd_sizes_variable_lengths_and_enterprise_fields_are_stepped_over() {
    let mut rig = rig("");
    let fields = [
        bytes(82, &[b'x'; 300]).variable(),
        number(1, 4, 9999).enterprise(9),
        number(1, 3, 70_000),
        number(2, 1, 3),
        bytes(210, &[]),
    ];
    rig.flow(DPI, ends(OUTSIDE, A, &fields));
    assert_billed(rig, (0, 70_000), &[]);
}

#[test]
fn data_before_its_template_is_held_and_templates_outlive_a_crash() {
    let mut rig = rig("");
    rig.export(DPI, &Message::ipfix(0).data(256, &[download(100, &[])]).build());
    rig.wait("15m");
    rig.export(DPI, &Message::ipfix(1).template(256, &download(0, &[])).build());
    rig.wait("2s");
    rig.crash("1s");
    rig.export(DPI, &Message::ipfix(1).data(256, &[download(20, &[])]).build());
    assert_billed(rig, (0, 120), &[]);
}

#[test]
fn counters_are_never_added_to_each_other_and_option_records_are_no_traffic() {
    let mut rig = rig("");
    rig.flow(DPI, download(100, &[number(23, 8, 100), number(85, 8, 5000), number(231, 8, 100)]));
    rig.export(
        DPI,
        &Message::ipfix(9).options(300, &[[&[number(149, 4, 0)], &download(6_800_000_000, &[])[..]].concat()]).build(),
    );
    assert_billed(rig, (0, 100), &[]);
}

#[test]
fn the_announced_sampling_rate_applies_unless_the_setting_says_otherwise() {
    for (setting, expected) in
        [("", 100 * 10 + 20 * 1000 + 3 * 50), ("sampling = 'off'", 123), ("sampling = 7", 123 * 7)]
    {
        let mut rig = rig(setting);
        rig.export(DPI, &V5 { sampling: 0x4000 | 10, ..V5::new(0) }.build(&[download(100, &[])]));
        let options = Message::v9(0).options(300, &[vec![number(1, 4, 0), number(34, 4, 1000)]]);
        rig.export(
            DPI,
            &options.flows(256, &[download(20, &[])]).flows(257, &[download(3, &[number(34, 4, 50)])]).build(),
        );
        assert_billed(rig, (0, expected), &[]);
    }
}

#[test]
fn reverse_counters_flow_from_destination_to_source() {
    let mut rig = rig("");
    rig.flow(DPI, [record(A, OUTSIDE, 100, 1), vec![number(1, 8, 4000).enterprise(29305)]].concat());
    rig.flow(DPI, ends(OUTSIDE, A, &[number(231, 4, 20), number(232, 4, 3)]));
    assert_billed(rig, (103, 4020), &[]);
}

/// A flow that began `began` seconds before the first report, as reported `after` seconds later.
fn timed(rig: &mut Rig, began: u64, after: u64, fields: &[Value]) {
    let exported = u64::from(EXPORTED) + after;
    let times = [number(152, 8, (u64::from(EXPORTED) - began) * 1000), number(153, 8, exported * 1000)];
    rig.export(
        DPI,
        &Message::ipfix(after as u32)
            .exported(exported as u32)
            .flows(256, &[ends(OUTSIDE, A, &[&times, fields].concat())])
            .build(),
    );
}

#[test]
fn a_running_total_bills_its_growth_through_reordering_and_a_crash() {
    let mut rig = rig("");
    timed(&mut rig, 5, 0, &[number(85, 8, 100)]);
    rig.wait("60s");
    timed(&mut rig, 5, 60, &[number(85, 8, 300)]);
    timed(&mut rig, 5, 30, &[number(85, 8, 200)]);
    rig.wait("2s");
    rig.crash("58s");
    timed(&mut rig, 5, 120, &[number(85, 8, 321)]);
    assert_billed(rig, (0, 321), &[]);
}

#[test]
fn a_running_total_that_began_before_the_gateway_only_sets_its_baseline() {
    let mut rig = rig("");
    timed(&mut rig, 3000, 0, &[number(85, 8, 1_000_000)]);
    timed(&mut rig, 3000, 1, &[number(85, 8, 1_000_050)]);
    assert_billed(rig, (0, 50), &[]);
}

#[test]
fn a_firewalls_teardown_repeats_its_updates_only_where_the_profile_says_so() {
    for (setting, expected) in [("profile = 'cisco-asa'", 130), ("", 250)] {
        let mut rig = rig(setting);
        for (after, event, octets) in [(0, 5, 100), (1, 5, 20), (2, 2, 130)] {
            timed(&mut rig, 5, after, &[number(148, 4, 77), number(233, 1, event), number(231, 4, octets)]);
        }
        assert_billed(rig, (0, expected), &[]);
    }
}

#[test]
fn behind_nat_and_in_a_tunnel_the_subscriber_is_charged_once() {
    let mut rig = rig("");
    rig.flow(DPI, [record(OUTSIDE, "192.0.2.80", 1, 1), vec![address(225, "0.0.0.0"), address(226, A)]].concat());
    rig.flow(DPI, download(20, &[address(226, "192.0.2.80")]));
    rig.flow(DPI, download(300, &[address(226, A)]));
    rig.flow(DPI, download(4000, &[address(27, "2001:2::1"), address(28, "2001:db8::1")]));
    rig.flow(
        DPI,
        [record("0.0.0.0", "0.0.0.0", 50_000, 1), vec![address(27, "2001:db8::1"), address(28, "2001:2::1")]].concat(),
    );
    assert_billed(rig, (50_000, 4321), &[]);
}

#[test]
fn a_dpis_own_counters_are_from_the_subscribers_side_whichever_end_that_is() {
    let mut rig = rig("profile = 'procera'");
    let counters = [number(3, 8, 1000).enterprise(15397), number(4, 8, 20).enterprise(15397)];
    rig.flow(DPI, ends(A, OUTSIDE, &counters));
    rig.flow(DPI, ends(OUTSIDE, A, &counters));
    assert_billed(rig, (40, 2000), &[]);
}

#[test]
fn what_a_device_has_forwarded_is_billed_and_so_is_what_it_dropped_if_the_settings_say_so() {
    for (setting, status) in [("", 64), ("filter.forwarded_only = false", 128)] {
        let mut rig = rig(setting);
        rig.flow(DPI, download(100, &[number(89, 1, status)]));
        assert_billed(rig, (0, 100), &[]);
    }
}

#[test]
fn what_a_sources_settings_exclude_is_booked_as_filtered() {
    for (setting, field) in [
        ("filter.direction = 'ingress'", number(61, 1, 1)),
        ("filter.ignore_interfaces = [7]", number(10, 4, 7)),
        ("filter.interfaces = [1]", number(14, 4, 2)),
        ("filter.forwarded_only = true", number(89, 1, 128)),
        ("", number(89, 1, 128)),
        ("", number(233, 1, 3)),
    ] {
        let mut rig = rig(setting);
        rig.flow(DPI, download(100, &[field]));
        rig.flow(DPI, download(20, &[]));
        assert_billed(rig, (0, 20), &[("filtered", 100)]);
    }
    let mut rig = rig("networks = ['2001:db8::/32']\n[[source]]\nname = 'tap'\naddress = '10.0.0.2'\nbill = false");
    rig.download(A, 100);
    rig.download("2001:db8::1", 20);
    rig.flow(BRAS, download(3, &[]));
    assert_billed(rig, (0, 20), &[("filtered", 103)]);
}

#[test]
fn overhead_is_added_to_each_packet_before_sampling() {
    for (overhead, expected) in [(14, 1280), (-14, 720)] {
        let mut rig = rig(&format!("overhead = {overhead}\nsampling = 10"));
        rig.flow(DPI, download(100, &[]));
        assert_billed(rig, (0, expected), &[]);
    }
}

#[test]
fn an_impossible_rate_is_set_aside() {
    let mut rig = rig("max_flow_rate = '8kbit/s'");
    rig.late_download(A, 1000, 0, 0);
    rig.late_download(A, 10_001, 10, 0);
    rig.download(A, 3_600_000);
    rig.download(A, 3_600_001);
    assert_billed(rig, (0, 3_601_000), &[("implausible", 3_610_002)]);
}

#[test]
fn a_login_in_the_flow_names_the_session_and_a_new_one_is_a_change_of_hands() {
    let source = "[[source]]\nname = 'dpi'\naddress = '10.0.0.1'\nprofile = 'fastdpi'";
    let mut rig =
        Rig::new(&format!("subscribers.on_first_flow = 'start'\naccounting.late_flow_wait = '30s'\n{source}"));
    let mut flow = |login: &str, octets: u64, ago: u64| {
        let time = (u64::from(EXPORTED) - ago) * 1000;
        rig.flow(
            DPI,
            download(
                octets,
                &[
                    number(152, 8, time),
                    number(153, 8, time),
                    bytes(2003, login.as_bytes()).enterprise(43823).variable(),
                ],
            ),
        );
        rig.wait("10s");
    };
    for (login, octets, ago) in
        [("alice", 1, 0), ("alice", 20, 0), ("bob", 300, 0), ("alice", 4000, 15), ("bob", 50_000, 0)]
    {
        flow(login, octets, ago);
    }
    rig.wait("1s");
    assert_eq!(rig.billed(), ["Start alice #1", "Stop alice #1 0/4021 user_request", "Start bob #2"]);
    assert_eq!(rig.usage(A), (0, 50_300));
}

#[test]
fn the_whole_ipv4_space_can_be_metered() {
    let mut rig = Rig::new("subscribers.networks = ['0.0.0.0/0']");
    rig.start("alice", "255.255.255.255");
    rig.flow(DPI, record("1.2.3.4", "255.255.255.255", 5, 1));
    assert_eq!(rig.books(), "seen 10 = pending 5 + no_session 5");
}

#[test]
fn a_running_total_that_arrives_long_after_a_higher_one_is_not_billed_again() {
    let mut rig = rig("");
    rig.wait("60s");
    timed(&mut rig, 5, 60, &[number(85, 8, 300)]);
    rig.wait("30s");
    timed(&mut rig, 5, 30, &[number(85, 8, 200)]);
    assert_billed(rig, (0, 300), &[]);
}
