use super::*;

const FIVE_TO_TWO: Option<Age> = Some(Age { start: 5000, end: 2000 });

fn ntp(milliseconds: u64) -> u64 {
    ((milliseconds / 1000 + 2_208_988_800) << 32) | (((milliseconds % 1000) << 32) / 1000)
}

fn by_uptime(header: u32, start: u32, end: u32) -> Option<Age> {
    let records = [upload_with(&[number(22, 4, start.into()), number(21, 4, end.into())])];
    let mut collector = Collector::new();
    collector.send(Message::v9(0).uptime(header).flows(256, &records));
    collector.receive(&V5 { uptime: header, ..V5::new(0) }.build(&records));
    assert_eq!(collector.flows[0].age, collector.flows[1].age);
    collector.flows[0].age
}

#[test]
fn every_usual_field_gives_the_same_age() {
    let start = NOW - 5000;
    let end = NOW - 2000;
    for fields in [
        vec![number(150, 4, start / 1000), number(151, 4, end / 1000)],
        vec![number(152, 8, start), number(153, 8, end)],
        vec![number(154, 8, ntp(start)), number(155, 8, ntp(end))],
        vec![number(156, 8, ntp(start)), number(157, 8, ntp(end))],
        vec![number(158, 4, 5_000_000), number(159, 4, 2_000_000)],
        vec![number(160, 8, NOW - 9000), number(22, 4, 4000), number(21, 4, 7000)],
        vec![number(152, 8, start), number(161, 4, 3000)],
        vec![number(153, 8, end), number(162, 4, 3_000_000)],
        vec![number(152, 8, start), number(323, 8, end)],
    ] {
        assert_eq!(decode(upload_with(&fields)).age, FIVE_TO_TWO, "{fields:?}");
    }
    assert_eq!(by_uptime(UPTIME, UPTIME - 5000, UPTIME - 2000), FIVE_TO_TWO);
}

#[test]
fn uptime_and_ntp_seconds_wrap() {
    assert_eq!(by_uptime(3000, u32::MAX - 1999, 1000), FIVE_TO_TWO);

    let wrap = 2_085_978_496;
    let record = upload_with(&[number(154, 8, ntp(wrap * 1000 - 1750)), number(155, 8, ntp(wrap * 1000 + 1250))]);
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).exported(wrap as u32 + 3).flows(256, &[record]));
    assert_eq!(collector.flows[0].age, Some(Age { start: 4750, end: 1750 }));
}

#[test]
fn a_flow_stamped_after_its_header_has_just_ended() {
    assert_eq!(by_uptime(UPTIME, UPTIME - 2500, UPTIME + 500), Some(Age { start: 3000, end: 0 }));
}

#[test]
fn swapped_times_are_put_in_order() {
    assert_eq!(by_uptime(UPTIME, UPTIME - 2000, UPTIME - 5000), FIVE_TO_TWO);
}

#[test]
fn times_of_zero_are_no_times() {
    assert_eq!(by_uptime(UPTIME, 0, 0), None);
    assert_eq!(decode(upload_with(&[number(152, 8, 0), number(153, 8, 0)])).age, None);
}

#[test]
fn ipfix_uptimes_give_only_the_duration_while_the_start_time_is_unknown() {
    let flows =
        |sequence| Message::ipfix(sequence).flows(256, &[upload_with(&[number(22, 4, 4000), number(21, 4, 7000)])]);
    let mut collector = Collector::new();
    collector.send(flows(90_000));
    collector.send(Message::ipfix(90_001).options(300, &[vec![number(143, 4, 1), number(160, 8, NOW - 9000)]]));
    collector.send(flows(90_002));
    // The exporter restarts, so the start time that it announced no longer holds, even for its first message.
    collector.send(flows(0).exported(EXPORTED + 600));
    let unanchored = Some(Age { start: 3000, end: 0 });
    assert_eq!(collector.each(|flow| flow.age), [unanchored, FIVE_TO_TWO, unanchored]);
}

#[test]
fn without_a_boot_time_the_flow_that_ended_last_shows_the_uptime() {
    let ended = |end: u32| upload_with(&[number(22, 4, (end - 1000).into()), number(21, 4, end.into())]);
    let mut collector = Collector::new();
    collector.send(Message::ipfix(0).flows(256, &[ended(u32::MAX - 30_000), ended(u32::MAX)]));
    collector.now += 20_000;
    collector.send(Message::ipfix(2).data(256, &[ended(4999)]));
    // A time that lies in the future misleads for a while, and no longer.
    collector.send(Message::ipfix(3).data(256, &[ended(100_000)]));
    for (sequence, minutes) in [(4, 10), (5, 20)] {
        collector.now += 600_000;
        collector.send(Message::ipfix(sequence).data(256, &[ended(19_999 + minutes * 60_000)]));
    }
    assert_eq!(collector.each(|flow| flow.age.unwrap().end), [30_000, 0, 15_000, 0, 80_001, 0]);
}

#[test]
fn times_from_another_clock_are_dropped_and_the_octets_kept() {
    let mut collector = Collector::new();
    let flow = collector.decode(upload_with(&[number(152, 8, 1000), number(153, 8, 2000)]));
    assert_eq!((flow.age, flow.forward.octets), (None, 100));
    assert_eq!(collector.warnings(), [Warning::UnusableTimes(ipfix_form(256))]);
}

#[test]
fn a_wrong_clock_changes_no_age_and_shows_in_the_report() {
    let mut collector = Collector { now: NOW + 7_200_000, ..Collector::new() };
    assert_eq!(
        collector.decode(upload_with(&[number(152, 8, NOW - 5000), number(153, 8, NOW - 2000)])).age,
        FIVE_TO_TWO
    );
    let report = collector.exporter.report();
    assert_eq!(
        (report.clock_skew_ms, report.longest_flow_ms, report.oldest_flow_end_ms),
        (Some(-7_200_000), 3000, 2000)
    );
}
