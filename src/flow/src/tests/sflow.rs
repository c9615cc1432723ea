use super::*;
use crate::testing::{ethernet, halves, sflow, udp, words};

fn v4() -> Vec<u8> {
    udp("100.64.0.7:5000", "203.0.113.9:53", &[0; 972])
}

fn v6() -> Vec<u8> {
    udp("[2001:db8::7]:5000", "[2001:db8::9]:53", &[0; 952])
}

fn plain() -> Sample {
    Sample::of_frame(512, &ethernet(&[0x0800], &v4()))
}

fn sampled(sample: Sample) -> Flow<'static> {
    let mut collector = Collector::new();
    assert_eq!(collector.receive(&sflow(0, &[sample.build()])), Outcome { records: 1, ..Outcome::default() });
    collector.flows[0]
}

fn ipv4_summary(length: u32) -> (u32, Vec<u8>) {
    (3, words(&[length, 17, 0x6440_0007, 0xcb00_7109, 5000, 53, 0, 0]))
}

#[test]
fn compact_and_expanded_samples_give_the_same_flow() {
    let flow = Flow {
        source: End { address: ip(SUBSCRIBER), port: 5000, interface: 1, ..End::default() },
        destination: End { address: ip(REMOTE), port: 53, interface: 2, ..End::default() },
        protocol: 17,
        forward: Counters { octets: 1000, packets: 1 },
        sampling_rate: SamplingRate::one_in(512),
        age: Some(Age { start: 0, end: 0 }),
        clock: NOW,
        direction: Some(Direction::Ingress),
        ..Flow::default()
    };
    assert_eq!(sampled(plain()), flow);
    assert_eq!(sampled(Sample { expanded: true, ..plain() }), flow);
    assert_eq!(sampled(Sample { records: vec![ipv4_summary(1000)], ..plain() }), flow);
}

#[test]
fn the_ip_length_is_found_under_any_encapsulation() {
    let pseudowire = [halves(&[0, 0]), ethernet(&[0x0800], &v4())].concat();
    for (layers, packet) in [
        (&[0x86dd][..], v6()),
        (&[0x8100, 10, 0x0800], v4()),
        (&[0x88a8, 10, 0x8100, 20, 0x86dd], v6()),
        (&[0x8847, 1, 0x0040, 2, 0x0140], v4()),
        (&[0x8847, 1, 0x0140], v6()),
        (&[0x8847, 1, 0x0140], pseudowire),
        (&[0x8100, 10, 0x8864, 0x1100, 1, 1002, 0x0021], v4()),
        (&[0x8864, 0x1100, 1, 1002, 0x0057], v6()),
    ] {
        let flow = sampled(Sample::of_frame(1, &ethernet(layers, &packet)));
        assert_eq!((flow.forward.octets, flow.destination.port), (1000, 53), "{layers:x?}");
    }
}

#[test]
fn a_packet_described_twice_counts_once_by_its_header() {
    let header = plain().records.remove(0);
    for records in [vec![ipv4_summary(1018), header.clone()], vec![header, ipv4_summary(1018)]] {
        assert_eq!(sampled(Sample { records, ..plain() }).forward.octets, 1000);
    }
}

#[test]
fn an_ipv6_summary_stands_in_for_the_header() {
    let summary = words(&[1280, 6, 0x2001_0db8, 0, 0, 7, 0x2001_0db8, 0, 0, 9, 5000, 443, 0, 0]);
    let flow = sampled(Sample { records: vec![(4, summary)], ..plain() });
    assert_eq!((flow.destination.address, flow.forward.octets), (ip("2001:db8::9"), 1280));
}

#[test]
fn an_ip_length_of_zero_or_beyond_the_frame_gives_way_to_the_frame() {
    for claimed in [[0, 0], [0xff, 0xff]] {
        let mut packet = v4();
        packet[2..4].copy_from_slice(&claimed);
        assert_eq!(sampled(Sample::of_frame(1, &ethernet(&[0x0800], &packet))).forward.octets, 1000);
    }
}

#[test]
fn a_later_fragment_has_no_ports() {
    let mut packet = v4();
    packet[7] = 185;
    let flow = sampled(Sample::of_frame(1, &ethernet(&[0x0800], &packet)));
    assert_eq!((flow.forward.octets, flow.source.port, flow.protocol), (1000, 0, 17));
}

#[test]
fn gateway_and_nat_records_add_to_the_flow() {
    let mut sample = plain();
    sample.records.push((1003, words(&[1, 0xc000_0201, 64_500, 64_501, 0, 1, 2, 2, 64_502, 64_503, 0, 0])));
    sample.records.push((1007, words(&[1, 0xc000_0201, 1, 0])));
    let Flow { source, destination, .. } = sampled(sample);
    assert_eq!((source.as_number, destination.as_number), (64_501, 64_503));
    assert_eq!((source.translated, destination.translated), (ip("192.0.2.1"), None));
}

#[test]
fn counter_samples_and_frames_without_ip_are_skipped() {
    let arp = Sample::of_frame(1, &ethernet(&[0x0806], &[0; 28]));
    let datagram = sflow(0, &[(2, vec![1; 40]), arp.build(), (9 << 12 | 1, vec![1; 8]), plain().build()]);
    assert_eq!(Collector::new().receive(&datagram), Outcome { records: 1, unusable: 1, ..Outcome::default() });
}

#[test]
fn a_sample_cut_short_ends_the_datagram() {
    let datagram = sflow(0, &[plain().build(), plain().build()]);
    let outcome = Collector::new().receive(&datagram[..datagram.len() - 1]);
    assert_eq!((outcome.records, outcome.malformed), (1, Some(Malformed::ShortSample)));
}

#[test]
fn filters_and_rating_groups_work_on_samples() {
    let egress = Sample { data_source: 2, ..plain() };
    let dropped = Sample { output: 1 << 30 | 258, ..plain() };
    let internal = Sample { output: 0x3fff_ffff, ..plain() };
    let datagram = sflow(0, &[plain().build(), egress.build(), dropped.build(), internal.build()]);
    for (filter, filtered) in [
        ("", [false, false, true, false]),
        ("direction = 'ingress'", [false, true, true, false]),
        ("forwarded_only = true", [false, false, true, true]),
        ("forwarded_only = false\nignore_interfaces = [2]", [true, true, false, false]),
    ] {
        let mut collector = Collector::filtering(filter);
        collector.receive(&datagram);
        assert_eq!(collector.each(|flow| flow.filtered), filtered);
    }
    let mut collector = Collector::mapping("rating_group = 'egressInterface'");
    collector.receive(&datagram);
    assert_eq!(collector.each(|flow| flow.rating_group), [Some(2), Some(2), Some(0), Some(0)]);
}
