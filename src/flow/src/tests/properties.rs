use std::net::Ipv4Addr;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::testing::{ethernet, seeded, sflow, udp};

/// Every element that a plan reads.
#[rustfmt::skip]
const MEANINGFUL: &[u16] = &[
    1, 2, 4, 5, 7, 8, 10, 12, 14, 21, 22, 23, 24, 27, 28, 34, 48, 50, 61, 85, 86, 89, 96, 102, 103, 104, 145, 148, 149,
    150, 151, 152, 153, 154, 155, 158, 159, 160, 161, 162, 180, 195, 225, 226, 231, 232, 233, 302, 305, 306, 307, 308,
    309, 310, 311, 312, 313, 314, 315, 316, 317, 322, 323, 329, 330, 331, 332, 396, 397, 398, 399, 408, 409, 410,
];

fn demanding() -> Collector {
    Collector::with(ExporterSettings {
        filter: toml::from_str("direction = 'ingress'\ninterfaces = [1]\nforwarded_only = true").unwrap(),
        fields: toml::from_str("rating_group = 96\nlogin = 96").unwrap(),
        ..Profile::CiscoAsa.settings()
    })
}

fn any_value() -> impl Strategy<Value = Value> {
    let length = select(&[0, 1, 2, 4, 4, 8, 8, 16, 19][..]);
    let content = length.prop_flat_map(|it| prop_oneof![vec(any::<u8>(), it), Just(vec![0xff; it]), Just(vec![0; it])]);
    (select(MEANINGFUL), content, prop::bool::weighted(0.05)).prop_map(|(element, content, variable)| {
        if variable { bytes(element, &content).variable() } else { bytes(element, &content) }
    })
}

fn valid_datagrams() -> Vec<Vec<u8>> {
    let record = upload_with(&[bytes(96, b"dns").variable(), number(48, 1, 1), number(21, 4, 5)]);
    let sets =
        |it: Message| it.options(300, &[vec![number(48, 1, 1), number(50, 4, 9)]]).flows(256, &vec![record.clone(); 2]);
    let frame = ethernet(&[0x8100, 1, 0x8847, 1, 0x0140], &udp("[2001:db8::1]:1", "[2001:db8::2]:2", &[]));
    vec![
        V5::new(0).build(&[upload(1)]),
        sets(Message::v9(0)).build(),
        sets(Message::ipfix(0)).build(),
        sflow(0, &[Sample::of_frame(1, &frame).build()]),
    ]
}

fn check(collector: &mut Collector, datagram: &[u8]) -> Result<Outcome, TestCaseError> {
    collector.flows.clear();
    let outcome = collector.receive(datagram);
    prop_assert_eq!(outcome.records as usize, collector.flows.len());
    for flow in &collector.flows {
        prop_assert!(
            (1..=1_000_000).contains(&flow.sampling_rate.scale(1)) && flow.age.is_none_or(|age| age.start >= age.end),
            "{flow:?}"
        );
    }
    Ok(outcome)
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn flows_come_back_whatever_the_order_and_size_of_their_fields(
        flows in vec((1..u32::MAX, any::<u64>(), vec(any::<u8>(), 0..300)), 1..10),
        order in Just(vec![0, 1, 2, 3]).prop_shuffle(),
        (width, filler, variable, ipfix) in (1..=8usize, 0..12usize, any::<bool>(), any::<bool>()),
    ) {
        let fitted = |octets: u64| octets >> (64 - 8 * width);
        let records: Vec<Vec<_>> = flows.iter().map(|(source, octets, text)| {
            let other = if variable { bytes(96, text).variable() } else { bytes(96, &vec![0xff; filler]) };
            let fields = [number(8, 4, (*source).into()), address(12, REMOTE), number(1, width, fitted(*octets)), other];
            order.iter().map(|&index: &usize| fields[index].clone()).collect()
        }).collect();
        let mut collector = Collector::new();
        collector.send(if ipfix { Message::ipfix(0) } else { Message::v9(0) }.flows(256, &records));
        let sent: Vec<_> = flows.iter().map(|flow| (Some(Ipv4Addr::from(flow.0).into()), fitted(flow.1))).collect();
        prop_assert_eq!(collector.each(|flow| (flow.source.address, flow.forward.octets)), sent);
    }

    #[test]
    fn any_order_of_arrival_with_repeats_bills_once_and_leaves_no_gap(
        arrivals in Just((1..20).chain(5..10).collect::<Vec<u32>>()).prop_shuffle(),
    ) {
        let mut collector = Collector::new();
        for sequence in [0].into_iter().chain(arrivals) {
            collector.send(Message::v9(sequence).flows(256, &[upload(1 << sequence)]));
        }
        let stream = collector.stream();
        prop_assert_eq!(collector.octets().iter().sum::<u64>(), (1 << 20) - 1);
        prop_assert_eq!((stream.gaps, stream.lost, stream.restarts, stream.repeated), (0, 0, 0, 5));
    }

    #[test]
    fn any_values_in_any_template_give_a_sound_flow(fields in vec(any_value(), 1..16), header in any::<[u32; 3]>()) {
        let records = [addressed(&fields)];
        let mut collector = demanding();
        for message in [Message::v9(header[0]), Message::ipfix(header[0])] {
            let message = message.exported(header[1]).uptime(header[2]).options(300, &records).flows(256, &records);
            let outcome = check(&mut collector, &message.build())?;
            let unusable = outcome.unusable + collector.finish().unusable;
            prop_assert!(collector.flows.len() == 1 || collector.flows.is_empty() && unusable > 0);
        }
    }

    #[test]
    fn damaged_datagrams_never_panic(damage in vec((vec(any::<(Index, u8)>(), 0..6), any::<Option<Index>>()), 1..6)) {
        let mut collector = demanding();
        for (changes, cut) in damage {
            for mut datagram in valid_datagrams() {
                for (place, byte) in &changes {
                    *place.get_mut(&mut datagram) = *byte;
                }
                datagram.truncate(cut.map_or(usize::MAX, |cut| cut.index(datagram.len())));
                check(&mut collector, &datagram)?;
            }
        }
        let report = collector.exporter.report();
        prop_assert_eq!(serde_json::from_value::<ExporterReport>(serde_json::to_value(&report)?)?, report);
    }

    #[test]
    fn arbitrary_bytes_never_panic(
        start in select(vec![&[0u8; 0] as &[u8], &[0, 5, 0, 1], &[0, 9], &[0, 10, 0, 80], &[0, 0, 0, 5, 0, 0, 0, 1]]),
        rest in vec(prop_oneof![0..4u8, any::<u8>()], 0..200),
    ) {
        check(&mut demanding(), &[start, &rest].concat())?;
    }
}
