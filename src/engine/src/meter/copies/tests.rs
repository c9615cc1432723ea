use std::net::IpAddr;

use flow::{Age, End, Flow, SamplingRate};
use proptest::collection::vec;
use proptest::prelude::*;
use types::{RatingGroup, SourceId, Usage};

use super::recent::USUAL;
use super::*;
use crate::testing::{at, net};

#[derive(Default)]
struct Routers(Copies);

impl Routers {
    /// A download, which arrives at second 1,000. Returns how much of it is new.
    fn report(&mut self, router: u8, connection: u32, octets: u64, (start, end): (u64, u64)) -> u64 {
        let subscriber = net("100.64.0.1");
        let sender = IpAddr::from([10, 0, 0, router]);
        let flow = Flow { source: End { port: 443, ..End::default() }, ..Flow::default() };
        let addresses = [Some(subscriber.net.addr()), Some(IpAddr::from((connection + 1).to_be_bytes()))];
        let age = Age { start: (1000 - start) * 1000, end: (1000 - end) * 1000 };
        let observer = Observer::new(sender, subscriber.space, SamplingRate::UNSAMPLED, at(1000), 0);
        let sighting = observer.sighting(&&flow, 0, addresses, Some(age));
        let mut charge = Charge {
            key: subscriber.into(),
            usage: Usage { download: Traffic { octets, packets: octets }, ..Usage::default() },
            group: RatingGroup(0),
            exporter: ExporterId::new(SourceId(0), sender),
            start: at(start),
            end: at(end),
        };
        if !self.0.note_if_new(&charge, &sighting, at(1000)) {
            let copied = self.0.compare(&mut charge, &sighting, false, at(1000));
            assert_eq!(copied + charge.usage.octets(), Octets(octets.into()));
        }
        assert_eq!(charge.usage.download.packets, charge.usage.download.octets);
        charge.usage.download.octets
    }
}

#[test]
fn the_table_forgets_at_its_usual_size_and_grows_once_there_are_copies() {
    let mut routers = Routers::default();
    let fill = |routers: &mut Routers, first: u32| {
        for connection in (first..).take(USUAL + 1) {
            routers.report(1, connection, 5, (0, 9));
        }
    };
    fill(&mut routers, 0);
    assert_eq!([0, 100].map(|connection| routers.report(2, connection, 5, (0, 9))), [5, 0]);
    fill(&mut routers, 1 << 24);
    fill(&mut routers, 2 << 24);
    assert_eq!(routers.report(2, 2 << 24, 5, (0, 9)), 0);
}

/// The records of a router that exports every `timeout` slots of ten seconds, each with the time of its export.
fn records(slots: &[u64], timeout: usize, delay: u64) -> Vec<(u64, u64, (u64, u64))> {
    let cut = |(index, chunk): (usize, &[u64])| {
        let start = 10 * (index * timeout) as u64;
        let end = start + 10 * chunk.len() as u64;
        (end + delay, chunk.iter().sum(), (start, end))
    };
    slots.chunks(timeout).enumerate().map(cut).collect()
}

proptest! {
    #![proptest_config(flow::testing::seeded(300))]

    #[test]
    fn routers_in_series_bill_the_true_sum_however_they_cut_and_delay(
        slots in vec(1..5000u64, 1..40), timeouts in vec((1..8usize, 0..50u64), 2..4),
    ) {
        let mut all = Vec::new();
        for (router, (timeout, delay)) in (1..).zip(timeouts) {
            all.extend(records(&slots, timeout, delay).into_iter().map(|record| (record, router)));
        }
        all.sort_unstable();
        let mut routers = Routers::default();
        let billed: u64 = all.into_iter().map(|((_, octets, times), router)| routers.report(router, 0, octets, times)).sum();
        prop_assert_eq!(billed, slots.iter().sum::<u64>());
    }

    #[test]
    fn a_connection_that_moves_between_routers_is_billed_whole(turns in vec((1..4u8, 1..4u64), 1..40)) {
        let mut routers = Routers::default();
        for (slot, (router, octets)) in (0..).zip(turns) {
            prop_assert_eq!(routers.report(router, 0, octets, (10 * slot, 10 * slot + 10)), octets);
        }
    }
}
