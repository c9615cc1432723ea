use flow::{Age, Counters, End, Flow, Sink};
use types::{ExporterId, RatingGroup};

use jiff::tz::TimeZone;

use super::*;
use crate::meter::{Classifier, Holder, Sorter};
use crate::testing::groups;
use crate::testing::{BRAS, at, net, settings, usage};

const A: &str = "100.64.0.1";

fn meters(max_loose: usize) -> Meters {
    let meters = Meters::new(MeterSize(64));
    meters.lock().configure(max_loose, false, &groups(Vec::new()));
    meters
}

fn held(since: u64, contested: bool) -> Assignment {
    Assignment { holder: Some(Holder::new(Slot(0), true, true, None)), since: at(since), contested, by_source: false }
}

/// A download that began so many seconds before second 100, when it arrives.
fn download(meters: &Meters, address: &str, octets: u64, age: u64) {
    let settings = settings();
    let networks = settings.networks_by_space();
    let classifier = Classifier::new(networks, &groups(Vec::new()), &TimeZone::UTC);
    let mut batch = Batch::default();
    let from = (BRAS, &settings.sources[1].rules, net("10.0.0.2").net.addr());
    Sorter { classifier: &classifier, meters, from, now: at(100), batch: &mut batch }.take(&Flow {
        destination: End { address: Some(net(address).net.addr()), ..End::default() },
        forward: Counters { octets, packets: 0 },
        age: Some(Age { start: age * 1000, end: 0 }),
        ..Flow::default()
    });
    meters.lock().add(&mut batch, at(100));
}

fn octets(readings: &Readings) -> Vec<u64> {
    readings.iter().map(|(reading, _)| reading.usage.download.octets).collect()
}

#[test]
fn what_comes_between_the_last_reading_and_a_release_keeps_its_time_and_waits_for_no_next_holder() {
    for (is_provisional, start) in [(true, at(90)), (false, at(101) - Duration::from_millis(1))] {
        let meters = meters(9);
        let holder = Some(Holder::new(Slot(7), false, is_provisional, None));
        meters.lock().assign(net(A), Assignment { holder, ..held(0, false) });
        download(&meters, A, 500, 10);
        let mut meters = meters.lock();
        meters.assign(net(A), Assignment::released(at(101)));
        meters.assign(net(A), held(102, true));
        assert_eq!(meters.unread(), Octets(500));

        let mut readings = Readings::default();
        meters.read_changed(9, &mut readings);
        let singles = meters.take_urgent(9, true, &mut readings).charges;
        let singles: Vec<_> = singles.iter().map(|own| (own.charge.usage.download.octets, own.charge.start)).collect();
        assert_eq!((singles, octets(&readings), meters.unread()), (vec![(500, start)], vec![], Octets(0)));
    }
}

#[test]
fn a_peek_shows_what_a_read_then_takes() {
    let meters = meters(9);
    meters.lock().assign(net("100.64.0.0/24"), held(0, false));
    for (address, octets) in [(A, 100), (A, 20), ("100.64.0.2", 3), ("198.51.100.1", 4000)] {
        download(&meters, address, octets, 0);
    }
    let mut meters = meters.lock();
    let [mut peeked, mut read, mut again] = <[Readings; 3]>::default();
    meters.peek(net("100.64.0.0/24"), &mut peeked);
    assert_eq!((octets(&peeked), meters.books().seen, meters.unread()), (vec![120, 3], Octets(123), Octets(123)));

    meters.read_prefix(net("100.64.0.0/24"), &mut read);
    meters.read_changed(9, &mut again);
    assert_eq!((read, again, meters.unread()), (peeked, Readings::default(), Octets(0)));
    assert_eq!(meters.raw(net(A).into()).unwrap().usage, usage(0, 120));
}

#[test]
fn a_flow_that_began_before_a_reassignment_goes_to_the_engine_by_itself() {
    let meters = meters(9);
    meters.lock().assign(net(A), held(90, true));
    download(&meters, A, 7, 5);
    download(&meters, A, 500, 30);
    let mut readings = Readings::default();
    let urgent = meters.lock().take_urgent(9, true, &mut readings);
    let singles: Vec<_> = urgent.charges.iter().map(|single| (single.charge.usage, single.charge.start)).collect();
    assert_eq!(
        (singles, octets(&readings), meters.lock().unread()),
        (vec![(usage(0, 500), at(70))], vec![], Octets(7))
    );
}

#[test]
fn past_the_bound_on_meters_traffic_that_nobody_holds_still_stands_in_the_books() {
    let meters = meters(1);
    download(&meters, A, 5, 0);
    download(&meters, "100.64.0.2", 60, 0);
    let books = meters.lock().books();
    assert_eq!([books.seen, books.pending, books.unbilled(Unbilled::NoSession)], [65, 5, 60].map(Octets));
}

#[test]
fn a_divided_meter_counts_each_address_apart_and_a_reading_spans_its_flows() {
    let meters = meters(9);
    let whole = net("2001:db8::/64");
    let read = |is_divided| {
        meters.lock().set_divided(whole, is_divided);
        meters.lock().assign(whole, held(0, false));
        download(&meters, "2001:db8::1", 1, 30);
        download(&meters, "2001:db8::2", 20, 10);
        let mut readings = Readings::default();
        meters.lock().read_prefix(whole, &mut readings);
        readings.iter().map(|(reading, _)| (reading.key.prefix().to_string(), reading.span)).collect::<Vec<_>>()
    };
    let since = |second| Some((at(second), at(100)));
    assert_eq!(read(true), [("2001:db8::1".into(), since(70)), ("2001:db8::2".into(), since(90))]);
    assert_eq!(read(false), [("2001:db8::/64".into(), since(70))]);
}

#[test]
fn a_reading_has_the_groups_of_its_flows_in_order_and_the_rest_in_group_0() {
    let mut rng = fastrand::Rng::with_seed(1);
    let meters = meters(9);
    let mut meters = meters.lock();
    for round in 0..300 {
        let mut expected = BTreeMap::<RatingGroup, Usage>::new();
        let mut batch = Batch::default();
        let mut has_kept_groups = false;
        for keeps_groups in [rng.bool(), rng.bool()] {
            let holder = Some(Holder::new(Slot(0), keeps_groups, false, None));
            meters.assign(net(A), Assignment { holder, ..Assignment::default() });
            for _ in 0..rng.usize(1..60) {
                let group = RatingGroup(rng.u16(..=round % 7) * 50);
                let usage = usage(rng.u64(..2000), rng.u64(1..2000));
                let exporter = ExporterId { source: BRAS, host: 0 };
                batch.charges.push(Charge { key: net(A).into(), usage, group, exporter, start: at(1), end: at(1) });
                *expected.entry(if keeps_groups { group } else { RatingGroup(0) }).or_default() += usage;
            }
            meters.add(&mut batch, at(1));
            has_kept_groups |= keeps_groups;
        }
        let mut readings = Readings::default();
        while meters.read_changed(9, &mut readings) {}
        let groups: Vec<_> = readings.iter().map(|(_, groups)| groups.to_vec()).collect();
        assert_eq!(groups, [expected.into_iter().filter(|_| has_kept_groups).collect::<Vec<_>>()]);
    }
}

#[test]
fn a_holders_flows_keep_their_own_times_while_other_addresses_wait_for_their_leases() {
    let meters = meters(9);
    meters.lock().assign(net(A), held(0, false));
    let singles = || meters.lock().take_urgent(9, false, &mut Readings::default()).charges;
    singles();
    for (address, octets, age) in [(A, 1, 50), (A, 20, 2), ("100.64.0.2", 300, 50), ("100.64.0.2", 4000, 2)] {
        download(&meters, address, octets, age);
    }
    assert_eq!(singles().iter().map(|single| single.charge.usage).collect::<Vec<_>>(), [usage(0, 20)]);
}
