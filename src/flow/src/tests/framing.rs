use super::*;
use crate::testing::{encoded, halves};

#[test]
fn v5_v9_and_ipfix_give_the_same_flow() {
    let records = [upload_with(&[
        number(7, 2, 50_000),
        number(11, 2, 443),
        number(4, 1, 6),
        number(5, 1, 0xb8),
        number(10, 2, 3),
        number(14, 2, 4),
        number(16, 2, 64_500),
        number(17, 2, 64_501),
    ])];
    let mut collector = Collector::new();
    collector.receive(&V5::new(0).build(&records));
    collector.send(Message::v9(0).flows(256, &records));
    collector.send(Message::ipfix(0).flows(256, &records));
    let flow = Flow {
        source: End { address: ip(SUBSCRIBER), port: 50_000, as_number: 64_500, interface: 3, ..End::default() },
        destination: End { address: ip(REMOTE), port: 443, as_number: 64_501, interface: 4, ..End::default() },
        protocol: 6,
        tos: 0xb8,
        forward: Counters { octets: 100, packets: 1 },
        sampling_rate: SamplingRate::UNSAMPLED,
        clock: NOW,
        ..Flow::default()
    };
    assert_eq!(collector.flows, [flow; 3]);
    assert_eq!(collector.warnings(), []);
}

#[test]
fn a_v5_datagram_shorter_than_its_count_bills_nothing() {
    let datagram = V5::new(0).build(&[upload(1), upload(2)]);
    let outcome = Collector::new().receive(&datagram[..100]);
    assert_eq!((outcome.records, outcome.malformed), (0, Some(Malformed::Length { declared: 120, received: 100 })));
}

#[test]
fn other_versions_are_named() {
    let cause = |datagram: &[u8]| Collector::new().receive(datagram).malformed;
    assert_eq!(cause(&[0, 7, 0, 1]), Some(Malformed::Version(7)));
    assert_eq!(cause(&[0, 0, 0, 4]), Some(Malformed::SflowVersion(4)));
    assert_eq!(cause(&[0, 9, 0, 1, 0]), Some(Malformed::ShortHeader));
    assert_eq!(cause(&[]), Some(Malformed::ShortHeader));
}

#[test]
fn padding_need_not_be_zero_nor_align_the_next_set() {
    let padded = [encoded(&[upload(1)]), vec![0xff; 3]].concat();
    let mut collector = Collector::new();
    let outcome = collector.send(Message::v9(0).template(256, &upload(0)).set(256, &padded).data(256, &[upload(2)]));
    assert_eq!((collector.octets(), outcome.malformed), (vec![1, 2], None));
}

#[test]
fn long_tails_of_zeros_are_neither_records_nor_faults() {
    for record in [upload(1), [upload(1), vec![bytes(96, b"dns").variable()]].concat()] {
        let padded = [encoded(std::slice::from_ref(&record)), vec![0; 500]].concat();
        let outcome = Collector::new().send(Message::v9(0).template(256, &record).set(256, &padded).raw(&[0; 64]));
        assert_eq!(outcome, Outcome { records: 1, ..Outcome::default() });
    }
}

#[test]
fn a_bad_set_ends_the_message_and_earlier_sets_count() {
    for length in [0, 3, 999] {
        let mut collector = Collector::new();
        let message = Message::ipfix(0).flows(256, &[upload(1)]).raw(&halves(&[256, length])).data(256, &[upload(2)]);
        assert_eq!(collector.send(message).malformed, Some(Malformed::SetLength { set: 256, length, left: 32 }));
        assert_eq!(collector.octets(), [1]);
    }
}

#[test]
fn an_ipfix_message_cut_between_sets_is_malformed() {
    let datagram = Message::ipfix(0).flows(256, &[upload(1)]).data(256, &[upload(2)]).build();
    let outcome = Collector::new().receive(&datagram[..68]);
    assert_eq!((outcome.records, outcome.malformed), (1, Some(Malformed::Length { declared: 96, received: 68 })));
}

#[test]
fn reserved_sets_are_skipped() {
    let outcome = Collector::new().send(Message::ipfix(0).set(100, &[1, 2, 3]).flows(256, &[upload(1)]));
    assert_eq!(outcome, Outcome { records: 1, ..Outcome::default() });
}

#[test]
fn counters_have_any_size_up_to_eight_bytes() {
    for length in 1..=8 {
        let largest = u64::MAX >> (64 - 8 * length);
        let counters = addressed(&[number(1, length, largest), number(2, length, largest - 1)]);
        assert_eq!(decode(counters).forward, Counters { octets: largest, packets: largest - 1 });
    }
}

#[test]
fn fields_of_no_length_count_as_absent() {
    let flow = decode(addressed(&[bytes(0, &[]), bytes(1, &[]), number(231, 4, 77), bytes(0, &[])]));
    assert_eq!(flow.forward.octets, 77);
}

#[test]
fn a_repeated_element_is_read_where_it_first_stands() {
    assert_eq!(decode(upload_with(&[number(1, 4, 5)])).forward.octets, 100);
}

#[test]
fn variable_lengths_work_in_both_forms_and_in_v9() {
    let named = |length, octets| [vec![bytes(96, &vec![b'x'; length]).variable()], upload(octets)].concat();
    for message in [Message::v9(0), Message::ipfix(0)] {
        let mut collector = Collector::new();
        collector.send(message.flows(256, &[named(0, 1), named(254, 2), named(255, 3), named(700, 4)]));
        assert_eq!(collector.octets(), [1, 2, 3, 4]);
    }
}

#[test]
fn a_variable_field_that_overruns_its_set_is_malformed() {
    let record = upload_with(&[bytes(96, b"example").variable()]);
    let body = encoded(&[record.clone(), record.clone()]);
    let outcome = Collector::new().send(Message::ipfix(0).template(256, &record).set(256, &body[..body.len() - 1]));
    assert_eq!((outcome.records, outcome.malformed), (1, Some(Malformed::ShortRecord(256))));
}

#[test]
fn an_enterprise_field_is_not_the_standard_one_of_its_number() {
    assert_eq!(decode(addressed(&[number(1, 4, 9).enterprise(9), number(1, 4, 5)])).forward.octets, 5);
}

#[test]
fn v9_has_no_enterprise_bit() {
    let mut collector = Collector::new();
    collector.send(Message::v9(0).flows(256, &[addressed(&[number(56_701, 4, 9), number(1, 4, 5)])]));
    assert_eq!(collector.octets(), [5]);
}

#[test]
fn tcp_framing_takes_only_ipfix() {
    assert_eq!(ipfix_message_length([0, 10, 1, 0]), Ok(256));
    assert_eq!(ipfix_message_length([0, 10, 0, 15]), Err(Malformed::DeclaredLength(15)));
    assert_eq!(ipfix_message_length([0, 9, 1, 0]), Err(Malformed::NotIpfix(9)));
}
