use analytics::report::ReportError;
use analytics::traffic::{Key, Labels, Net, Peer, Sample, Slices};
use flow::testing::seeded;
use proptest::prelude::*;
use storage::export::Filter;
use types::{Now, Time, Traffic, Usage};

use super::*;

#[test]
fn a_long_flow_is_spread_over_its_slices() {
    let mut story = Story::new("", "");
    story.rig.wait("649500ms");
    story.flow(OUTSIDE, ANN, 1001, &times(600, 0));
    assert_eq!(story.rows("step=5m&by="), ["15.08:00 400/0", "15.08:05 500/0", "15.08:10 101/0"]);
}

#[test]
fn every_level_has_every_octet_at_all_times_whatever_crashes_or_comes_late() {
    let (mut story, mut sum) = (Story::new("", ""), 0);
    for (round, wait) in ["1m", "4m", "7m", "50m", "3m", "15h", "11m", "2h"].into_iter().enumerate() {
        let octets = 1_000_003 << round;
        story.flow(OUTSIDE, ANN, octets, &times(2000, 30));
        story.rig.wait("2s");
        match round % 3 {
            0 => story.rig.crash("5s"),
            1 => story.pipeline = story.pipeline.restart(story.rig.config.reports.clone()),
            _ => (story.rig.shut_down(), story.rig.crash("1m")).0,
        }
        story.rig.wait(wait);
        sum += octets;
        for step in ["step=5m&", "step=hour&", "step=day&", "step=month&", "from=2027-01-15T07:10&", ""] {
            let rows = story.report(&format!("{step}by=")).unwrap().rows;
            assert_eq!(rows.iter().map(|row| row.in_octets).sum::<u64>(), sum, "{step} after round {round}");
        }
    }
}

#[test]
fn keys_beyond_the_bound_give_up_their_peer_and_never_their_customer() {
    let mut story = Story::new("max_keys = 10", "");
    for peer in 1..=30 {
        story.flow(OUTSIDE, ANN, peer * 100, &[tcp(443, 40_000), vec![number(16, 4, peer)]].concat());
    }
    story.flow(OUTSIDE, CAMPUS, 1, &[udp(53, 40_000), vec![number(16, 4, 99)]].concat());
    story.rig.wait("11m");
    let expected = [
        "WWW other 32500/0",
        "WWW AS30 3000/0",
        "WWW AS29 2900/0",
        "WWW AS28 2800/0",
        "WWW AS27 2700/0",
        "WWW AS26 2600/0",
        "DNS other 1/0",
    ];
    assert_eq!(story.rows("by=application,peer"), expected);
    assert_eq!(story.rows(""), ["home 46500/0", "campus 1/0"]);
}

#[test]
fn the_95th_percentile_leaves_out_the_highest_twentieth_of_the_slices() {
    let mut story = Story::new("", "");
    for slice in 1..=40 {
        story.flow(OUTSIDE, ANN, slice * 300, &[]);
        story.flow(CAMPUS, OUTSIDE, if slice < 3 { 9_000_000 } else { 0 }, &[]);
        story.rig.wait("5m");
    }
    let report = story.report("from=08:00&to=11:20").unwrap();
    let rows: Vec<_> = report.rows.iter().map(|row| (row.in_octets, row.in_p95, row.out_p95)).collect();
    assert_eq!(rows, [(0, Some(0), Some(0)), (246_000, Some(38 * 8), Some(0))]);
}

#[test]
fn a_range_beyond_the_slices_is_answered_from_roll_ups_or_refused_with_the_limit() {
    let mut story =
        Story::new("", "reports.table_retention = { traffic = '2d', traffic_5m = '1d', traffic_month = 0 }");
    story.flow(OUTSIDE, ANN, 777, &[]);
    story.rig.wait("11m");
    story.reader();
    story.rig.crash("30h");
    story.rig.wait("11m");
    let report = story.report("from=2027-01-15T08:20&to=2027-01-15T08:40").unwrap();
    assert_eq!(
        format!("{} {} {}", report.from, report.to, report.rows[0].in_octets),
        "2027-01-15T08:00:00Z 2027-01-15T09:00:00Z 777"
    );
    assert!(
        report.remark.unwrap().starts_with("There are no percentiles: traffic_5m is kept only from 2027-01-15 14:22")
    );
    assert_eq!(story.rows("from=1971-01-01"), ["home 777/0"]);
    assert!(story.report("from=2027-01-15&step=5m").unwrap_err().contains("take a longer step"));

    let mut story = Story::new("", "reports.table_retention.traffic = 0");
    assert!(story.report("from=2020-01-01&step=5m").unwrap_err().starts_with("that is more than 27000 steps of 5m"));
}

#[test]
fn a_rate_far_above_its_own_history_is_an_anomaly_and_a_small_or_early_one_is_not() {
    let mut story = Story::new("", "");
    let megabits = |rate: u64| rate * 1_000_000 * 300 / 8;
    for slice in 0..20 {
        story.flow(OUTSIDE, ANN, megabits(if slice == 3 { 600 } else { 100 }), &tcp(443, 40_000));
        story.flow(
            CAMPUS,
            OUTSIDE,
            megabits([1, 1, 9, 200][usize::from(slice == 15) * 2 + usize::from(slice == 18) * 3]),
            &udp(53, 53),
        );
        story.rig.wait("5m");
    }
    let mut found = Vec::new();
    let noted = story.reader().anomalies(&Filter::default(), |own| {
        found.push(format!(
            "{} {} {} {} {}",
            jiff::Timestamp::from(own.period_start),
            own.name,
            own.direction,
            own.rate,
            own.usual_rate / 100_000
        ));
        Ok::<_, ReportError>(())
    });
    noted.unwrap();
    assert_eq!(found, ["2027-01-15T09:30:00Z DNS out 200000000 14", "2027-01-15T09:30:00Z campus out 200000000 14"]);
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_parts_of_any_flows_add_up_exactly_and_within_the_bound(
        flows in prop::collection::vec((0..1_u64 << 50, 0..200_000_000_u64, 0..3_600_000_u64, 0..500_u32), 1..40),
        unix_millis in 0..4_000_000_000_000_u64,
    ) {
        let now = Now { time: Time::from_millis(300_000_000), unix_millis };
        let (slices, other) = (Slices::new(now), Labels::default().label("other"));
        slices.lock().configure(1);
        for (octets, lasted, ago, peer) in &flows {
            let key = Key { customer: other, peer: Peer::As(*peer), application: other, net: Net::Off, source: other };
            let usage = Usage { download: Traffic { octets: *octets, packets: 0 }, ..Usage::default() };
            let [start, end] = [ago + lasted, *ago].map(|ago| Time::from_millis(now.time.millis() - ago));
            slices.lock().add(Sample { key, usage, start, end });
        }
        let drained = slices.lock().drain(now);
        let cells = drained.iter().flat_map(|(_, cells)| cells.cells());
        prop_assert_eq!(cells.map(|(_, volume)| volume.inbound).sum::<u64>(), flows.iter().map(|flow| flow.0).sum::<u64>());
        prop_assert!(drained.len() <= 302 && drained.iter().all(|(_, cells)| cells.cells().len() <= 9));
    }
}
