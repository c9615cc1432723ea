use format::Storable;

use super::*;

const DAY: u32 = 86_400;

/// Seconds after the first message by our clock and by the exporter's, its uptime in seconds, and its sequence number.
type Step = (u32, i64, u32, u32);

fn message(is_ipfix: bool, (_, its_clock, uptime, sequence): Step) -> Message {
    let message = if is_ipfix { Message::ipfix(sequence) } else { Message::v9(sequence) };
    message.exported((i64::from(EXPORTED) + its_clock) as u32).uptime(uptime.wrapping_mul(1000))
}

/// Whether the template of the `first` message still serves the `next`, which may come after our own restart.
fn template_holds(is_ipfix: bool, first: Step, next: Step, were_down: bool) -> bool {
    let mut collector = Collector::new();
    collector.send(message(is_ipfix, first).flows(256, &[upload(1)]));
    if were_down {
        let stored = collector.exporter.poll_saved().unwrap().to_bytes();
        collector = Collector::new();
        collector.exporter.restore(Storable::from_bytes(&stored).unwrap());
    }
    collector.now += u64::from(next.0) * 1000;
    collector.send(message(is_ipfix, next).data(256, &[upload(2)])).records == 1
}

#[test]
fn a_v9_restart_shows_in_the_uptime_and_nothing_else_looks_like_one() {
    let wrap = 4_294_967;
    for (what, first, next, holds) in [
        ("a reboot", (0, 0, 9000, 500), (90, 90, 20, 0), false),
        ("within a second", (0, 0, 60, 5), (0, 0, 1, 0), false),
        ("with no clock of its own", (0, 0, 9000, 500), (90, -8980, 20, 0), false),
        ("after 40 days", (0, 0, 40 * DAY, 500), (90, 90, 20, 0), false),
        ("and up for longer than before", (0, 0, 100, 5), (DAY, DAY.into(), 5000, 9000), false),
        ("and by its sequence alone", (0, 0, 60, 5000), (5, 5, 600, 0), false),
        ("a long silence", (0, 0, 100, 5), (DAY, DAY.into(), DAY + 130, 9000), true),
        ("the uptime wraps", (0, 0, wrap - 5, 500), (60, 60, wrap + 55, 900), true),
        ("its clock is set back", (0, 0, 9000, 500), (60, -5000, 9060, 900), true),
        ("its clock is set ahead", (0, 0, 100, 500), (600, 50_000, 700, 900), true),
        ("a late datagram", (0, 0, 9000, 500), (1, -80, 8920, 300), true),
        ("an uptime that stands still", (0, 0, 0, 500), (600, 600, 0, 900), true),
    ] {
        for were_down in [false, true] {
            assert_eq!(template_holds(false, first, next, were_down), holds, "{what}, {were_down}");
        }
    }
}

#[test]
fn an_ipfix_restart_shows_in_the_sequence() {
    for (what, first, next, holds) in [
        ("a reboot", (0, 0, 0, 90_000), (90, 90, 0, 0), false),
        ("within a second", (0, 0, 0, 90_000), (0, 0, 0, 0), false),
        ("soon after the last", (0, 0, 0, 7), (90, 90, 0, 0), false),
        ("a late datagram", (0, 0, 0, 90_000), (1, -20, 0, 80_000), true),
        ("a loss", (0, 0, 0, 90_000), (90, 90, 0, 500_000_000), true),
        ("the sequence wraps", (0, 0, 0, u32::MAX - 9000), (90, 90, 0, 5), true),
        ("a sequence that stands still", (0, 0, 0, 0), (90, 90, 0, 0), true),
    ] {
        for were_down in [false, true] {
            assert_eq!(template_holds(true, first, next, were_down), holds, "{what}, {were_down}");
        }
    }
    assert!(template_holds(true, (0, 0, 0, 90_000), (1, 1, 0, 89_990), false));
}

#[test]
fn the_stored_sequence_keeps_up_without_a_write_for_each_message() {
    let mut collector = Collector::new();
    let saves = |sequence| {
        collector.send(Message::ipfix(sequence).flows(256, &[upload(1)]));
        collector.exporter.poll_saved().map(|saved| saved.streams[0].mark.sequence)
    };
    assert_eq!((0..100).filter_map(saves).collect::<Vec<_>>(), [0, 1, 2, 4, 8, 16, 32, 64]);
}

#[test]
fn two_numberings_in_one_stream_are_taken_for_a_restart_only_once_and_lose_nothing() {
    let mut collector = Collector::new();
    collector.send(
        Message::ipfix(90_000).options(300, &[vec![number(144, 4, 1), number(34, 4, 10)]]).template(256, &upload(0)),
    );
    let records =
        [5, 90_001, 6, 90_002].map(|sequence| collector.send(Message::ipfix(sequence).data(256, &[upload(1)])).records);
    assert_eq!(records, [0, 2, 1, 1]);
    assert_eq!(collector.each(|flow| flow.sampling_rate.scale(1)), [10; 4]);
}

#[test]
fn a_restart_ends_the_rates_for_that_domain_alone_whichever_port_it_now_has() {
    for port in [4000, 4001] {
        let mut collector = Collector::new();
        collector.send(Message::v9(9).options(300, &[vec![number(1, 4, 0), number(34, 4, 10)]]));
        for domain in [1, 2] {
            collector.send(Message::v9(500).domain(domain).flows(256, &[upload(1)]));
        }
        collector.send(Message::v9(501).domain(2).flows(256, &[upload(2)]));
        collector.port(port).send(Message::v9(0).uptime(1000).domain(1).flows(256, &[upload(3)]));
        collector.port(4000).send(Message::v9(502).domain(2).flows(256, &[upload(4)]));
        collector.finish();
        assert_eq!(collector.each(|flow| flow.sampling_rate.scale(flow.forward.octets)), [10, 10, 20, 40, 3]);
    }
}

#[test]
fn data_from_before_a_restart_is_never_read_by_a_template_from_after_it() {
    let mut collector = Collector::new();
    collector.send(Message::v9(500).data(256, &[upload(1)]));
    collector.send(Message::v9(0).uptime(1000).flows(256, &[upload(2)]));
    let gap = Gap { cause: GapCause::NoTemplate, from: NOW, to: NOW, lost: Default::default() };
    assert_eq!((collector.octets(), collector.exporter.poll_gap()), (vec![2], Some(gap)));
}
