use proptest::collection::vec;
use proptest::prelude::*;
use types::RatingGroup;

use super::*;
use crate::testing::{BRAS, BRAS_EXPORTER, at, net, now, settings, usage};

const LATER: Evidence = Evidence { order: Ordering::Greater, restart: Restart::Possible, may_wrap: true, ages: None };
const HIGH: u64 = WRAP - 300;

fn step_from(mut last: Usage, next: Usage, evidence: Evidence) -> Step {
    step(&mut last, next, evidence)
}

fn download(octets: u64, packets: u64) -> Usage {
    Usage { upload: Traffic::default(), download: Traffic { octets, packets } }
}

/// A normalizer whose state was first used at second 100.
fn normalizer() -> CounterNormalizer {
    let mut normalizer = CounterNormalizer::default();
    normalizer.resume(&state::Manifest {
        created: at(100).millis(),
        baselines_since: at(100).millis(),
        ..Default::default()
    });
    normalizer
}

/// What a report of flow number `flow` adds, and since when.
fn report(
    normalizer: &mut CounterNormalizer,
    flow: u128,
    octets: u64,
    times: [u64; 2],
    is_part: bool,
) -> Result<(u64, Time), FlowGrowth> {
    let [start, end] = times.map(at);
    let key = net("100.64.0.1").into();
    let charge = Charge { key, usage: usage(0, octets), group: RatingGroup(0), exporter: BRAS_EXPORTER, start, end };
    match normalizer.flow_growth(charge, Total { key: flow, is_part, filtered: false }, end) {
        FlowGrowth::Grew(growth) => Ok((growth.usage.download.octets, growth.start)),
        other => Err(other),
    }
}

#[test]
fn a_fall_in_one_direction_never_bills_the_other_again() {
    assert_eq!(step_from(usage(1000, 3000), usage(1100, 1500), LATER), Step::Grew(usage(100, 1500)));
    assert_eq!(step_from(usage(1000, 3000), usage(10, 1500), LATER), Step::BeganAnew);
    assert_eq!(
        step_from(usage(1000, 3000), usage(1100, 1500), Evidence { restart: Restart::Stated, ..LATER }),
        Step::BeganAnew
    );
}

#[test]
fn a_counter_has_wrapped_only_if_its_packets_could_hold_that() {
    assert_eq!(step_from(download(HIGH, 9000), download(700, 9001), LATER), Step::Grew(download(1000, 1)));
    assert_eq!(step_from(download(140_000, 100), download(18_000, 300), LATER), Step::BeganAnew);
    assert_eq!(
        step_from(download(HIGH, 9000), download(700, 9001), Evidence { may_wrap: false, ..LATER }),
        Step::BeganAnew
    );
}

#[test]
fn without_packets_the_shorter_way_round_is_believed() {
    assert_eq!(step_from(usage(0, HIGH), usage(0, 700), LATER), Step::Grew(usage(0, 1000)));
    assert_eq!(step_from(usage(0, 5000), usage(0, 700), LATER), Step::BeganAnew);
}

#[test]
fn with_times_and_without_packets_a_wrap_must_fit_the_rate_so_far() {
    let after = |seconds| Evidence { ages: Some((Duration::from_secs(1000), Duration::from_secs(seconds))), ..LATER };
    let (last, next) = (usage(0, 3_000_000_000), usage(0, 1000));
    assert_eq!(step_from(last, next, after(1500)), Step::Grew(usage(0, WRAP - 2_999_999_000)));
    assert_eq!(step_from(last, next, after(1010)), Step::BeganAnew);
}

#[test]
fn a_reading_of_zeros_says_nothing() {
    assert_eq!(step_from(usage(50, 900), usage(0, 0), LATER), Step::Older);
}

#[test]
fn a_lower_reading_that_is_not_later_leaves_the_baseline_alone() {
    for order in [Ordering::Less, Ordering::Equal] {
        let mut baseline = usage(50, 900);
        assert_eq!(
            (step(&mut baseline, usage(40, 400), Evidence { order, ..LATER }), baseline),
            (Step::Older, usage(50, 900))
        );
    }
}

#[test]
fn a_flow_bills_its_growth_since_its_last_report_in_any_order() {
    let mut flows = normalizer();
    assert_eq!(report(&mut flows, 1, 500, [110, 120], false), Ok((500, at(110))));
    assert_eq!(report(&mut flows, 1, 900, [110, 180], false), Ok((400, at(120))));
    assert_eq!(report(&mut flows, 1, 700, [110, 150], false), Err(FlowGrowth::None));
    assert_eq!(report(&mut flows, 1, 30, [200, 210], false), Ok((30, at(200))));
}

#[test]
fn parts_that_come_ahead_of_their_total_are_not_billed_again() {
    let mut flows = normalizer();
    assert_eq!(report(&mut flows, 1, 100, [110, 120], true), Ok((100, at(110))));
    assert_eq!(report(&mut flows, 1, 200, [110, 130], true), Ok((200, at(120))));
    assert_eq!(report(&mut flows, 1, 350, [110, 140], false), Ok((50, at(130))));
}

#[test]
fn a_first_total_is_billed_only_if_nothing_of_it_can_have_been() {
    let mut flows = normalizer();
    assert_eq!(report(&mut flows, 1, 500, [90, 120], false), Err(FlowGrowth::FirstTotal));
    assert_eq!(report(&mut flows, 2, 500, [110, 130], false), Ok((500, at(110))));
    flows.expire(at(140), Duration::ZERO, Limits { baselines: 0, ..settings().limits });
    assert_eq!(report(&mut flows, 2, 600, [110, 150], false), Err(FlowGrowth::BaselineLost));
}

#[test]
fn an_addresss_groups_begin_anew_only_in_the_direction_whose_total_does() {
    let mut addresses = normalizer();
    let mut read = |second: u64, usage: Usage| {
        let reading = AddressReading {
            usage,
            groups: Groups::of(RatingGroup(2), usage),
            own_time: Some(second as f64),
            at: at(second),
        };
        addresses.address_growth((BRAS, net("100.64.0.1")), reading, None, now(second))
    };
    assert_eq!(read(110, usage(1000, 3000)), AddressGrowth::FirstTotal { since: None });
    assert_eq!(read(105, usage(900, 2000)), AddressGrowth::Stale);
    let AddressGrowth::Grew { growth, since } = read(170, usage(1100, 1500)) else { panic!() };
    assert_eq!((growth.usage, growth.groups.total(), since), (usage(100, 1500), usage(100, 1500), at(110)));
}

#[test]
fn a_batch_id_counts_once_and_is_refused_for_other_counters() {
    let batch = |octets: u64| CounterBatch {
        id: "1".into(),
        source: None,
        kind: flow::CounterKind::Delta,
        time: None,
        since: None,
        delay: 0,
        counters: vec![batch::AddressCounters {
            address: "100.64.0.1".into(),
            upload: Some(Traffic { octets, packets: 0 }),
            download: None,
            rating_groups: Vec::new(),
        }],
    };
    let mut ids = BatchIds::default();
    let admitted = [5, 5, 6].map(|octets| ids.admit(BRAS, &batch(octets), at(0)).ok());
    assert_eq!(admitted, [Some(true), Some(false), None]);
}

proptest! {
    #![proptest_config(flow::testing::seeded(256))]

    #[test]
    fn counters_of_32_bits_bill_what_was_used_however_they_wrap_and_are_repeated(
        steps in vec((0..WRAP - 1, 0..WRAP - 1, any::<bool>()), 1..30),
    ) {
        let (mut used, mut billed, mut baseline) = (Usage::default(), Usage::default(), Usage::default());
        let traffic = |octets: u64| Traffic { octets, packets: octets.div_ceil(1500) };
        let low = |Traffic { octets, packets }| Traffic { octets: octets % WRAP, packets: packets % WRAP };
        for (upload, download, is_repeated) in steps {
            used += Usage { upload: traffic(upload), download: traffic(download) };
            let reading = Usage { upload: low(used.upload), download: low(used.download) };
            let orders = [Ordering::Greater, Ordering::Equal];
            for order in orders.into_iter().take(1 + usize::from(is_repeated)) {
                let step = step(&mut baseline, reading, Evidence { order, ..LATER });
                prop_assert_ne!(&step, &Step::BeganAnew);
                if let Step::Grew(growth) = step {
                    billed += growth;
                }
            }
        }
        prop_assert_eq!(billed, used);
    }
}
