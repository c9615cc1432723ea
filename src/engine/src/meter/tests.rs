use std::net::{IpAddr, Ipv4Addr};

use flow::testing::{EXPORTED, Message, Value, bytes, number, record};
use flow::{End, Exporter, Flow, Sink, SourceRules, Transport};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use types::{MeterSize, Networks, NetworksBySpace, RatingGroup, SourceId, Space, Time, parse_prefix};

use super::*;

fn net(text: &str) -> ipnet::IpNet {
    parse_prefix(text).unwrap()
}

fn rule() -> impl Strategy<Value = Rule> {
    let ranges = || vec((0..12u32, 0..4u32).prop_map(|(first, more)| first..=first + more), 0..2);
    let networks = vec((0..16u32, 28..=32u8), 0..3).prop_map(|list| {
        list.into_iter().map(|(bits, length)| ipnet::Ipv4Net::new_assert(bits.into(), length).trunc().into()).collect()
    });
    (1..999u16, networks, ranges(), ranges(), ranges()).prop_map(
        |(group, remote_networks, remote_ports, protocols, dscp)| Rule {
            group: RatingGroup(group),
            remote_networks,
            remote_ports,
            protocols,
            dscp,
            ..Rule::default()
        },
    )
}

/// Records of one template, with or without a variable field between the counters and the rest, and a forwarding status.
fn records() -> impl Strategy<Value = Vec<Vec<Value>>> {
    let ends = [["100.64.0.1", "100.64.1.2", "0.0.0.0", "0.0.0.9"], ["2001:db8::1", "2001:db8:1::2", "::", "3fff::9"]];
    let octets = prop_oneof![0..3u64, 0..1_000_000u64, any::<u64>()];
    let time = || prop_oneof![4 => EXPORTED - 5000..EXPORTED + 9, 1 => Just(0), 1 => any::<u32>()];
    let flow = ([0..4usize, 0..4usize], octets, [time(), time()], [0..16u64, 0..16u64], 0..4usize);
    (select(ends.to_vec()), any::<[bool; 2]>(), vec(flow, 1..80)).prop_map(|(ends, [has_text, has_status], flows)| {
        let fields = |([from, to], octets, [start, end], ports, text): ([usize; 2], u64, [u32; 2], [u64; 2], usize)| {
            let mut fields = record(ends[from], ends[to], octets, 3);
            fields.extend(has_text.then(|| bytes(96, &b"dns"[..text]).variable()));
            fields.extend([number(150, 4, start.into()), number(151, 4, end.into()), number(4, 1, 6)]);
            fields.extend([number(7, 2, ports[0]), number(11, 2, ports[1])]);
            fields.extend(has_status.then(|| number(89, 1, ports[0] * 10)));
            fields
        };
        flows.into_iter().map(fields).collect()
    })
}

fn source_rules() -> impl Strategy<Value = SourceRules> {
    let networks = proptest::option::of(Just(Networks::new(&[net("100.64.0.0/24"), net("2001:db8::/48")])));
    (prop::bool::weighted(0.9), networks, -1..=1i16).prop_map(|(bill, networks, overhead)| SourceRules {
        space: Space::DEFAULT,
        bill,
        networks,
        overhead,
        max_flow_rate: 4_000_000,
        deduplicate: true,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_short_way_charges_what_the_long_way_does(
        records in records(), rules in vec(rule(), 0..30), source in source_rules(),
    ) {
        let mut networks = NetworksBySpace::default();
        networks.insert(Space::DEFAULT, &["100.64.0.0/10", "0.0.0.0/32", "2001:db8::/32"].map(net));
        let classifier = Classifier::new(networks, &crate::testing::groups(rules), &jiff::tz::TimeZone::UTC);
        let (message, now) = (Message::ipfix(0).flows(256, &records).build(), u64::from(EXPORTED) * 1000);
        let [short, long] = [true, false].map(|is_short| {
            let (mut exporter, mut batch) = (Exporter::new(Default::default()), Batch::default());
            let (from, port) = ((SourceId(1), &source, Ipv4Addr::LOCALHOST.into()), Transport::Udp { port: 1 });
            let mut sorter = Sorter { classifier: &classifier, meters: &Meters::new(MeterSize(64)), from, now: Time::from_millis(now), batch: &mut batch };
            let outcome = match is_short {
                true => exporter.handle_into(port, &message, now, &mut sorter),
                false => exporter.handle_message(port, &message, now, &mut |flow| sorter.take(flow)),
            };
            assert_eq!(batch.charges.len(), batch.sightings.len());
            let mut charges: Vec<_> = batch.sightings.iter().map(|(index, own)| (batch.charges[*index], *own)).collect();
            charges.sort_by_cached_key(|charge| format!("{charge:?}"));
            (outcome, charges, batch.books, batch.outside, format!("{:?}", exporter.report()))
        });
        prop_assert_eq!(short.0.records as usize, records.len());
        prop_assert_eq!(short, long);
    }

    #[test]
    fn the_index_finds_the_rule_that_a_search_in_order_finds(
        rules in vec(rule(), 0..30), flows in vec((0..20u32, 0..16u16, 0..16u8, 0..64u8), 20),
    ) {
        let set = RuleSet::new(&rules);
        for (bits, port, protocol, tos) in flows {
            let address = IpAddr::from(Ipv4Addr::from_bits(bits));
            let meets = |list: &[std::ops::RangeInclusive<u32>], value: u32| {
                list.is_empty() || list.iter().any(|range| range.contains(&value))
            };
            let expected = rules.iter().find(|rule| {
                (rule.remote_networks.is_empty() || rule.remote_networks.iter().any(|net| net.contains(&address)))
                    && meets(&rule.remote_ports, port.into())
                    && meets(&rule.protocols, protocol.into())
                    && meets(&rule.dscp, u32::from(tos / 4))
            });
            let remote = End { address: Some(address), port, ..End::default() };
            let group = set.group(&Flow { protocol, tos, destination: remote, ..Flow::default() }, 1, Default::default());
            prop_assert_eq!(group, expected.map_or(RatingGroup(0), |rule| rule.group));
        }
    }
}
