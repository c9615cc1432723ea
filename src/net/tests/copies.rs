//! Traffic that is reported twice, and traffic that only looks so.

use super::*;

const BOB: &str = "100.64.0.2";

/// The DPI and a second router.
fn two_routers(setting: &str) -> Rig {
    rig(&format!("[[source]]\nname = 'edge'\naddress = '10.0.0.2'\n{setting}"))
}

/// One connection's fields, with its times in seconds before the export.
fn connection(port: u64, (began, ended): (u64, u64)) -> Vec<Value> {
    let ago = |seconds: u64| (u64::from(EXPORTED) - seconds) * 1000;
    vec![
        number(4, 1, 6),
        number(7, 2, 443),
        number(11, 2, port),
        number(152, 8, ago(began)),
        number(153, 8, ago(ended)),
    ]
}

fn part(octets: u64, port: u64, times: (u64, u64)) -> Vec<Value> {
    [record(OUTSIDE, A, octets, octets / 1000), connection(port, times)].concat()
}

fn at(record: Vec<Value>, [ingress, egress, direction]: [u64; 3]) -> Vec<Value> {
    [record, vec![number(10, 4, ingress), number(14, 4, egress), number(61, 1, direction)]].concat()
}

#[test]
fn one_exporters_copies_from_other_interfaces_or_directions_are_duplicates() {
    for record in [part(50_000, 5000, (9, 1)), download(50_000, &[])] {
        let mut rig = rig("");
        for point in [[1, 2, 0], [2, 3, 0], [1, 2, 1]] {
            rig.flow(DPI, at(record.clone(), point));
        }
        assert_billed(rig, (0, 50_000), &[("duplicate", 100_000)]);
    }
}

#[test]
fn what_is_sent_anew_from_one_point_is_billed_and_its_copies_are_not() {
    let mut rig = two_routers("");
    for from in [DPI, BRAS] {
        for octets in [30_000, 30_000, 20_000] {
            rig.flow(from, part(octets, 5000, (9, 1)));
        }
    }
    assert_billed(rig, (0, 80_000), &[("duplicate", 80_000)]);
}

#[test]
fn traffic_between_subscribers_on_two_routers_is_billed_once_to_each() {
    let mut rig = two_routers("");
    rig.start("bob", BOB);
    for from in [DPI, BRAS] {
        rig.flow(from, [record(A, BOB, 90_000, 70), connection(5000, (9, 1))].concat());
    }
    rig.flow(BRAS, [record(OUTSIDE, BOB, 7, 1), connection(5000, (9, 1))].concat());
    assert_eq!([rig.usage(A), rig.usage(BOB)], [(90_000, 0), (0, 90_007)]);
    assert_eq!(rig.books(), "seen 360007 = pending 180007 + duplicate 180000");
}

#[test]
fn routers_in_series_bill_many_connections_once_from_the_first_copy_on() {
    let mut rig = two_routers("");
    let records: Vec<Vec<Value>> = (1..=1000).map(|port| part(1000, port, (9, 1))).collect();
    for from in [DPI, BRAS] {
        rig.export(from, &Message::ipfix(0).flows(256, &records).build());
        rig.wait("30s");
    }
    assert_billed(rig, (0, 1_000_000), &[("duplicate", 1_000_000)]);
}

#[test]
fn routers_that_cut_a_connection_differently_or_lose_packets_bill_the_larger_sum() {
    let mut rig = two_routers("");
    rig.flow(BRAS, part(10_000, 1, (120, 90)));
    rig.flow(DPI, part(60_000, 1, (120, 60)));
    rig.flow(BRAS, part(80_000, 1, (90, 30)));
    rig.flow(DPI, part(40_000, 1, (60, 0)));
    rig.flow(BRAS, part(10_000, 1, (30, 0)));
    rig.flow(BRAS, part(99_000, 2, (9, 1)));
    rig.flow(DPI, part(100_000, 2, (9, 1)));
    assert_billed(rig, (0, 200_000), &[("duplicate", 199_000)]);
}

#[test]
fn other_connections_other_times_and_shared_packets_are_no_copies() {
    for (second, expected) in [
        (part(50_000, 5001, (60, 30)), 100_000),
        (part(50_000, 5000, (30, 0)), 100_000),
        (part(50_000, 5000, (90, 60)), 100_000),
        (part(30_000, 5000, (60, 30)), 80_000),
    ] {
        let mut rig = two_routers("");
        rig.flow(DPI, part(50_000, 5000, (60, 30)));
        rig.flow(BRAS, second);
        assert_billed(rig, (0, expected), &[]);
    }
}

#[test]
fn sums_without_a_connection_are_copies_only_if_they_are_equal() {
    let mut rig = two_routers("");
    let sum = |octets, times| [record("0.0.0.0", A, octets, 40), connection(0, times)[3..].into()].concat();
    rig.flow(DPI, sum(50_000, (60, 0)));
    rig.flow(BRAS, sum(49_900, (50, 10)));
    rig.flow(BRAS, sum(50_000, (60, 0)));
    assert_billed(rig, (0, 99_900), &[("duplicate", 50_000)]);
}

#[test]
fn a_biflow_has_its_copy_in_two_flows() {
    let mut rig = two_routers("");
    let upload = [record(A, OUTSIDE, 2000, 2), vec![number(4, 1, 6), number(7, 2, 5000), number(11, 2, 443)]].concat();
    let reverse = [number(1, 8, 50_000).enterprise(29305), number(2, 8, 50).enterprise(29305)];
    rig.flow(DPI, [&upload[..], &reverse].concat());
    rig.flow(BRAS, upload);
    rig.flow(BRAS, part(50_000, 5000, (9, 1)));
    assert_billed(rig, (2000, 50_000), &[("duplicate", 52_000)]);
}

#[test]
fn of_running_totals_the_growth_is_compared() {
    let mut rig = two_routers("");
    for (total, ended) in [(1000, 4), (3000, 0)] {
        for from in [DPI, BRAS] {
            rig.flow(from, ends(OUTSIDE, A, &[connection(5000, (8, ended)), vec![number(85, 8, total)]].concat()));
        }
    }
    assert_billed(rig, (0, 3000), &[("duplicate", 3000)]);
}

#[test]
fn a_wrong_clock_or_a_wrong_export_time_hides_no_copy() {
    let ahead = |record: Vec<Value>| {
        let later = |field: u16, ago: u64| number(field, 8, (u64::from(EXPORTED) + 7200 - ago) * 1000);
        [&record[..7], &[later(152, 9), later(153, 1)]].concat()
    };
    let record = part(50_000, 5000, (9, 1));
    for (copy, exported) in [(ahead(record.clone()), EXPORTED + 7200), (record.clone(), EXPORTED + 300)] {
        let mut rig = two_routers("");
        rig.wait("10m");
        rig.flow(DPI, record.clone());
        rig.export(BRAS, &Message::ipfix(0).exported(exported).flows(256, &[copy]).build());
        assert_billed(rig, (0, 50_000), &[("duplicate", 50_000)]);
    }
}

#[test]
fn a_source_that_is_not_billed_or_not_compared_takes_nothing_from_another() {
    for (setting, billed, unbilled) in [("bill = false", 50_000, 50_000), ("deduplicate = false", 100_000, 0)] {
        let mut rig = two_routers(setting);
        for from in [BRAS, DPI] {
            rig.flow(from, part(50_000, 5000, (9, 1)));
        }
        assert_billed(rig, (0, billed), &[("filtered", unbilled)]);
    }
}

#[test]
fn sampled_packets_are_copies_only_between_points_that_have_shown_the_very_same_one() {
    for (identifications, billed, copied) in [([3, 4], 5600, 0), ([1, 2], 2800, 2800)] {
        let mut rig = two_routers("");
        let sample = |identification: u8| {
            let mut packet = udp("198.51.100.9:443", "100.64.0.1:5000", &[0; 1372]);
            packet[5] = identification;
            Sample::of_frame(1000, &ethernet(&[0x0800], &packet)).build()
        };
        rig.export(DPI, &sflow(0, &[1, 2].map(sample)));
        rig.export(BRAS, &sflow(0, &identifications.map(sample)));
        assert_billed(rig, (0, billed * 1000), &[("duplicate", copied * 1000)]);
    }
}

#[test]
fn a_copy_is_found_behind_nat_and_whatever_stands_in_the_ports_of_icmp() {
    let mut rig = two_routers("");
    let outside = [record(OUTSIDE, "192.0.2.80", 50_000, 50), connection(61_000, (9, 1))].concat();
    rig.flow(BRAS, [outside, vec![address(226, A), number(228, 2, 5000)]].concat());
    rig.flow(DPI, part(50_000, 5000, (9, 1)));
    for (from, port) in [(DPI, 0x0800), (BRAS, 0)] {
        rig.flow(from, download(84, &[number(4, 1, 1), number(11, 2, port)]));
    }
    assert_billed(rig, (0, 50_084), &[("duplicate", 50_084)]);
}
