use super::*;
use crate::repeats::GENERATION;
use crate::stream::MAX_STREAMS;

/// Sends IPFIX messages of so many records each. Returns what each found missing, and the gaps, lost and restarts.
fn run(messages: &[(u32, usize)]) -> (Vec<u64>, [u64; 3]) {
    let mut collector = Collector::new();
    let send = |&(sequence, count)| collector.send(Message::ipfix(sequence).flows(256, &vec![upload(1); count])).lost;
    let lost = messages.iter().map(send).collect();
    let stream = collector.stream();
    (lost, [stream.gaps, stream.lost, stream.restarts])
}

#[test]
fn each_protocol_counts_its_own_unit() {
    let mut collector = Collector::new();
    let two = [upload(1), upload(2)];
    for sequence in [0, 10] {
        collector.receive(&V5::new(sequence).build(&two));
        collector.send(Message::v9(sequence).flows(256, &two));
        collector.send(Message::ipfix(sequence).flows(256, &two));
        collector.receive(&testing::sflow(sequence, &[]));
    }
    let streams = collector.exporter.report().streams;
    assert_eq!(
        streams.iter().map(|it| (it.lost, it.lost_unit.as_str(), it.next_sequence)).collect::<Vec<_>>(),
        [(8, "flows", Some(12)), (9, "datagrams", Some(11)), (8, "records", Some(12)), (9, "datagrams", Some(11))]
    );
}

#[test]
fn v5_engines_are_numbered_apart() {
    let mut collector = Collector::new();
    let lost = [(0, 0), (1, 500), (0, 1), (1, 501)]
        .map(|(engine, sequence)| collector.receive(&V5 { engine, ..V5::new(sequence) }.build(&[upload(1)])).lost);
    assert_eq!(lost, [0; 4]);
}

#[test]
fn numbers_wrap() {
    assert_eq!(run(&[(u32::MAX - 2, 2), (u32::MAX, 2), (1, 2), (5, 2)]), (vec![0, 0, 0, 2], [1, 2, 0]));
}

#[test]
fn late_messages_close_their_gap() {
    assert_eq!(run(&[(0, 2), (8, 2), (4, 2)]), (vec![0, 6, 0], [2, 4, 0]));
    assert_eq!(run(&[(0, 2), (8, 2), (4, 2), (6, 2), (2, 2), (10, 2)]).1, [0, 0, 0]);
    assert_eq!(run(&[(4, 2), (0, 2), (2, 2), (6, 2)]), (vec![0; 4], [0, 0, 0]));
}

#[test]
fn numbers_may_include_their_own_message() {
    assert_eq!(run(&[(3, 3), (10, 7), (12, 2), (17, 5)]), (vec![0; 4], [0, 0, 0]));
    assert_eq!(run(&[(3, 3), (10, 7), (17, 5)]).1, [1, 2, 0]);
}

#[test]
fn options_records_may_be_numbered_or_not() {
    for next in [1, 2] {
        let mut collector = Collector::new();
        collector.send(Message::ipfix(0).options(300, &[vec![number(144, 4, 1)]]).flows(256, &[upload(1)]));
        assert_eq!(collector.send(Message::ipfix(next).data(256, &vec![upload(1); 3])).lost, 0);
    }
}

#[test]
fn a_restart_is_no_gap() {
    assert_eq!(run(&[(90_000, 2), (0, 2), (2, 2)]), (vec![0; 3], [0, 0, 1]));
    assert_eq!(run(&[(3_000_000_000, 2), (0, 2), (2, 2)]), (vec![0; 3], [0, 0, 1]));

    let mut collector = Collector::new();
    collector.send(Message::v9(5));
    collector.send(Message::v9(0).exported(EXPORTED + 60));
    assert_eq!((collector.stream().restarts, collector.stream().next_sequence), (1, Some(1)));
}

#[test]
fn records_that_wait_for_a_template_are_not_lost() {
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).data(256, &[upload(1), upload(2)]));
    assert_eq!(collector.send(Message::ipfix(2).flows(256, &[upload(3)])).lost, 0);
}

#[test]
fn only_identical_bytes_are_a_repeat() {
    let mut collector = Collector::new();
    let repeated = [1, 2, 1].map(|octets| collector.send(Message::v9(7).flows(256, &[upload(octets)])).repeated);
    assert_eq!((repeated, collector.octets()), ([false, false, true], vec![1, 2]));
    assert_eq!((collector.stream().datagrams, collector.stream().repeated), (3, 1));
}

#[test]
fn a_repeat_is_caught_thousands_of_datagrams_later_but_not_for_ever() {
    let mut collector = Collector::new();
    let mut repeated = |sequence: usize| collector.receive(&V5::new(sequence as u32).build(&[])).repeated;
    assert!(!(0..=GENERATION).any(&mut repeated));
    assert!(repeated(0));
    assert!(!(GENERATION + 1..=2 * GENERATION).any(&mut repeated));
    assert!(!repeated(0));
}

#[test]
fn the_stream_silent_for_longest_makes_room() {
    let mut collector = Collector::new();
    let mut refused = 0;
    for port in (1..=MAX_STREAMS as u16 + 10).rev() {
        collector.now += 1;
        refused += collector.port(port).receive(&V5::new(port.into()).build(&[upload(1)])).refused;
    }
    let streams = collector.exporter.report().streams;
    assert_eq!((refused, streams.len(), collector.flows.len()), (10, 256, 266));
    assert_eq!(streams[255].transport, Transport::Udp { port: 256 });
}
