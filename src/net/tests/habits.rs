//! What a device's messages show about it, with no setting: its sampling, its restarts and its counters.

use flow::testing::words;

use super::*;

fn upload(octets: u64, more: &[Value]) -> Vec<Value> {
    [&record(A, OUTSIDE, octets, 50), more].concat()
}

fn gaps(rig: &Rig) -> Vec<String> {
    rig.status().gaps.into_iter().map(|gap| types::word(gap.cause)).collect()
}

fn recognized(rig: &Rig) -> Vec<String> {
    rig.ingest.exporters("dpi").remove(0).report.recognized
}

fn announcing(rate: u64) -> Message {
    Message::v9(500).options(300, &[vec![number(1, 4, 0), number(34, 4, rate)]])
}

fn rebooted(sequence: u32) -> Message {
    Message::v9(sequence).exported(EXPORTED + 90).uptime(20_000)
}

#[test]
fn a_swapped_rate_is_put_right_and_a_plausible_one_is_taken_as_sent() {
    for (rate, expected) in [(0x6400_0000, 6000), (100, 6000), (0x0001_0000, 60 << 16)] {
        let mut rig = rig("");
        rig.export(DPI, &Message::v9(0).flows(256, &[upload(60, &[number(34, 4, rate)])]).build());
        assert_billed(rig, (expected, 0), &[]);
    }
}

#[test]
fn each_template_has_its_own_rate() {
    let mut rig = rig("");
    let rates = [(256, 1000), (257, 100)].map(|(id, rate)| vec![number(145, 2, id), number(34, 4, rate)]);
    let message = Message::ipfix(0).options(300, &rates).flows(256, &[upload(1400, &[])]);
    rig.export(DPI, &message.flows(257, &[download(1400, &[])]).flows(258, &[download(7, &[])]).build());
    assert_billed(rig, (1_400_000, 140_007), &[]);
}

#[test]
fn a_flow_waits_for_its_samplers_rate_and_is_unscaled_if_that_does_not_come() {
    for (pause, expected, gap) in [("2s", 140_000, &[][..]), ("61s", 1400, &["no_sampling_rate"])] {
        let mut rig = rig("");
        rig.export(DPI, &Message::v9(0).flows(256, &[upload(1400, &[number(48, 1, 3)])]).build());
        rig.wait(pause);
        rig.export(
            DPI,
            &Message::v9(1).options(300, &[vec![number(1, 4, 0), number(48, 1, 3), number(50, 4, 100)]]).build(),
        );
        rig.wait("1s");
        assert_eq!(gaps(&rig), gap);
        assert_billed(rig, (expected, 0), &[]);
    }
}

#[test]
fn a_rate_ends_with_the_exporters_restart_even_while_the_gateway_is_down() {
    for is_down in [false, true] {
        for (message, expected) in [(rebooted(0), 1000), (Message::v9(501), 1_000_000)] {
            let mut rig = rig("");
            rig.export(DPI, &announcing(1000).build());
            rig.wait("2s");
            if is_down {
                rig.crash("90s");
            }
            rig.export(DPI, &message.flows(256, &[download(1000, &[])]).build());
            rig.wait("61s");
            assert_billed(rig, (0, expected), &[]);
        }
    }
}

#[test]
fn a_rate_that_has_ended_stays_so_through_a_crash() {
    let mut rig = rig("");
    rig.export(DPI, &announcing(1000).build());
    rig.export(DPI, &rebooted(0).flows(256, &[download(1000, &[])]).build());
    rig.wait("63s");
    rig.crash("1s");
    rig.export(DPI, &rebooted(1).data(256, &[download(20, &[])]).build());
    assert_billed(rig, (0, 1020), &[]);
}

#[test]
fn after_a_restart_data_waits_for_the_new_template() {
    let reordered = ends(A, OUTSIDE, &[number(7, 2, 50_000), number(11, 2, 443), number(1, 4, 1000)]);
    for is_down in [false, true] {
        let mut rig = rig("");
        let old = ends(A, OUTSIDE, &[number(1, 4, 5), number(7, 2, 50_000), number(11, 2, 443)]);
        rig.export(DPI, &Message::v9(500).flows(256, &[old]).build());
        rig.wait("2s");
        if is_down {
            rig.crash("90s");
        }
        rig.export(DPI, &rebooted(0).data(256, std::slice::from_ref(&reordered)).build());
        rig.export(DPI, &rebooted(1).template(256, &reordered).build());
        assert_billed(rig, (1005, 0), &[]);
    }
}

#[test]
fn data_whose_template_never_comes_is_a_gap() {
    let mut rig = rig("");
    rig.export(DPI, &Message::v9(0).data(256, &[download(100, &[])]).build());
    rig.wait("66m");
    rig.export(DPI, &Message::v9(1).build());
    rig.wait("1s");
    assert_eq!(gaps(&rig), ["no_template"]);
}

fn with_post(octets: u64, packets: u64) -> Vec<Value> {
    upload(4000, &[number(23, 4, octets), number(24, 4, packets)])
}

#[test]
fn fields_23_and_24_are_replies_once_a_record_shows_it_and_stay_so_through_a_crash() {
    let mut rig = rig("");
    rig.export(DPI, &Message::ipfix(0).flows(256, &[with_post(4000, 50), with_post(900_000, 620)]).build());
    rig.wait("2s");
    rig.crash("1s");
    rig.export(DPI, &Message::ipfix(2).data(256, &[with_post(300, 3)]).build());
    assert_eq!(recognized(&rig), ["replies in fields 23 and 24 of template 256"]);
    assert_billed(rig, (12_000, 904_300), &[]);
}

#[test]
fn the_same_packets_in_fields_23_and_24_are_no_replies_and_a_setting_wins() {
    for (setting, (octets, packets)) in [
        ("", (4000, 50)),
        ("", (0, 0)),
        ("", (2400, 30)),
        ("", (7000, 50)),
        ("fields.octets = 1", (900_000, 620)),
        ("profile = 'fortigate'", (900_000, 620)),
    ] {
        let mut rig = rig(setting);
        rig.flow(DPI, with_post(octets, packets));
        assert_eq!(recognized(&rig), [""; 0]);
        assert_billed(rig, (4000, 0), &[]);
    }
}

#[test]
fn acknowledgements_are_replies_too() {
    let mut rig = rig("");
    rig.flow(DPI, ends(A, OUTSIDE, &[(1, 900_000), (2, 620), (23, 4000), (24, 50)].map(|(id, it)| number(id, 4, it))));
    assert_billed(rig, (900_000, 4000), &[]);
}

#[test]
fn one_odd_record_does_not_double_the_bills_of_a_device_that_repeats_its_counters() {
    for (equal_before, download) in [(20, 0), (0, 900_000)] {
        let mut rig = rig("");
        let equal = |count| vec![with_post(4000, 50); count];
        let sets = [equal(equal_before), vec![with_post(900_000, 620)], equal(20)];
        for (sequence, set) in (0..).step_by(100).zip(sets).filter(|(_, set)| !set.is_empty()) {
            rig.export(DPI, &Message::ipfix(sequence).flows(256, &set).build());
        }
        assert_billed(rig, ((equal_before as u64 + 21) * 4000, download), &[]);
    }
}

#[test]
fn an_asa_is_known_by_its_template_unless_a_setting_says_otherwise() {
    for (setting, field, expected) in
        [("", 33_002, (3040, 1000)), ("firewall_events = 'all'", 33_002, (6080, 2000)), ("", 210, (6080, 2000))]
    {
        let mut rig = rig(setting);
        for (sequence, (event, sent, received)) in (0..).zip([(5, 3000, 1000), (5, 40, 0), (2, 3040, 1000)]) {
            let fields = [number(233, 1, event), number(field, 2, 0), number(231, 4, sent), number(232, 4, received)];
            rig.export(DPI, &Message::v9(sequence).flows(256, &[ends(A, OUTSIDE, &fields)]).build());
        }
        assert_eq!(recognized(&rig).len(), usize::from(expected.0 == 3040));
        assert_billed(rig, expected, &[]);
    }
}

/// A download whose header says 1,400 octets, with so much of its frame sampled.
fn sample(frame_length: u32, captured: usize) -> Sample {
    let frame = ethernet(&[0x0800], &udp("198.51.100.9:1", "100.64.0.1:2", &[0; 1372]));
    let header = [&words(&[1, frame_length, 4, captured as u32]), &frame[..captured]].concat();
    Sample { records: vec![(1, header)], ..Sample::of_frame(1000, &frame) }
}

#[test]
fn a_cut_frame_length_gives_way_to_the_ip_length() {
    let mut rig = rig("");
    rig.export(DPI, &sflow(0, &[sample(132, 128).build()]));
    rig.wait("2s");
    rig.crash("1s");
    assert_eq!(recognized(&rig), ["frame lengths that are cut to the sampled header: the IP length counts"]);
    assert_billed(rig, (0, 1_400_000), &[]);
}

#[test]
fn a_forged_ip_length_is_not_believed_in_a_short_frame_or_of_an_agent_that_has_shown_whole_ones() {
    let mut rig = rig("");
    rig.export(DPI, &sflow(0, &[sample(64, 60).build(), sample(1418, 128).build()]));
    rig.wait("2s");
    rig.crash("1s");
    rig.export(DPI, &sflow(1, &[sample(132, 128).build()]));
    assert_billed(rig, (0, 46_000 + 1_400_000 + 114_000), &[]);
}

#[test]
fn samples_that_an_agent_drops_are_a_gap() {
    for (drops, expected) in [([7, 7], &[][..]), ([7, 9], &["dropped_samples"])] {
        let mut rig = rig("");
        for (sequence, drops) in (0..).zip(drops) {
            rig.export(DPI, &sflow(sequence, &[Sample { drops, ..sample(1418, 128) }.build()]));
        }
        rig.wait("1s");
        assert_eq!(gaps(&rig), expected);
        assert_billed(rig, (0, 2_800_000), &[]);
    }
}

#[test]
fn a_running_total_that_wraps_loses_nothing_with_or_without_times_and_packets() {
    let totals = |octets, packets: Option<u64>| {
        [vec![number(85, 4, octets)], packets.map(|it| number(86, 4, it)).into_iter().collect()].concat()
    };
    for (began, pause) in [(Some(5), 0), (Some(5), 60), (Some(0), 3), (None, 0), (None, 60)] {
        for packets in [[None; 2], [Some(3_000_000), Some(3_000_002)]] {
            let mut rig = rig("");
            for (after, fields) in [(0, totals(4_294_966_296, packets[0])), (pause, totals(500, packets[1]))] {
                rig.wait(&format!("{after}s"));
                match began {
                    Some(began) => timed(&mut rig, began, after, &fields),
                    None => rig.flow(DPI, ends(OUTSIDE, A, &fields)),
                }
            }
            assert_billed(rig, (0, (1 << 32) + 500), &[]);
        }
    }
}

#[test]
fn what_cannot_be_billed_to_any_address_is_counted() {
    let mut rig = rig("");
    rig.flow(DPI, record(OUTSIDE, "192.0.2.9", 700, 1));
    rig.flow(DPI, [record(OUTSIDE, "192.0.2.9", 3, 1), vec![number(34, 4, 10)]].concat());
    rig.flow(DPI, vec![number(1, 4, 100)]);
    rig.flow(DPI, ends(OUTSIDE, A, &[number(352, 4, 100)]));
    rig.flow(DPI, ends(OUTSIDE, A, &[number(1, 4, 0), number(23, 4, 100), number(61, 1, 1)]));
    rig.flow(DPI, download(20, &[]));
    for counts in [rig.ingest.counts(), rig.ingest.source_counts("dpi")] {
        assert_eq!((counts.outside_networks, counts.unusable), (730, 3));
    }
    assert_billed(rig, (0, 20), &[]);
}
