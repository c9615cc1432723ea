//! The short way for the usual flow, which is billed and runs between one subscriber and the outside.
//!
//! It adds the charges that the whole classification would add. Which end is the subscriber's cannot be predicted, so
//! nothing here branches on it. Each pass is kept from being inlined, so that it has the registers to itself.

use std::hint::select_unpredictable;
use std::net::IpAddr;

use flow::{
    Bits, CHUNK_RECORDS, Charge, Declined, PlainFlow, PlainFlows, RecordChunk, Remote, SamplingRate, flow_times,
};
use types::{ExporterId, MeterKey, Networks, Octets, RatingGroup, Traffic, Usage};

use super::copies::Observer;
use super::rules::Seen;
use super::{Classifier, Sorter};

/// Which ends of a flow are in `networks`: a bit for the source, and a bit for the destination.
#[derive(Clone, Copy, Default)]
struct Inside(u8);

impl Sorter<'_> {
    pub(super) fn sort_plain(&mut self, plain: PlainFlows<'_, impl Bits, impl RecordChunk<Item: Remote>>) -> Declined {
        let PlainFlows { flows, remotes, sampling_rate, clock } = plain;
        let networks = self.classifier.networks.of(self.from.1.space);
        let Some(networks) = networks.filter(|_| !self.classifier.needs_circumstances()) else {
            return [true; CHUNK_RECORDS];
        };
        let insides = insides(flows, networks);
        let groups = self.classifier.groups(flows, remotes.clone(), &insides);
        let first = self.batch.charges.len();
        let declined = self.charge_plain(flows, &insides, &groups, sampling_rate);
        if let Some(observer) = self.observer(sampling_rate, clock) {
            let records = flows.iter().zip(remotes).zip(insides).zip(declined);
            let charged = records.filter(|((_, inside), is_declined)| inside.is_any() && !is_declined);
            self.note_sightings(first, charged.map(|(((flow, rest), inside), _)| (flow, rest, inside)), observer);
        }
        declined
    }

    /// `charged` has the records of the charges from `first` on.
    #[inline(never)]
    fn note_sightings<'f, A: Bits + 'f>(
        &mut self,
        first: usize,
        charged: impl Iterator<Item = (&'f PlainFlow<A>, impl Remote, Inside)>,
        observer: Observer,
    ) {
        for (index, (flow, rest, inside)) in (first..).zip(charged) {
            let addresses = [Some(end(flow, inside.own())), Some(end(flow, inside.remote()))];
            self.batch.sightings.push((index, observer.sighting(&rest, inside.remote(), addresses, flow.age)));
        }
    }

    #[inline(never)]
    fn charge_plain(
        &mut self,
        flows: &[PlainFlow<impl Bits>],
        insides: &[Inside; CHUNK_RECORDS],
        groups: &[RatingGroup; CHUNK_RECORDS],
        sampling_rate: SamplingRate,
    ) -> Declined {
        let (source, rules, sender) = self.from;
        let exporter = ExporterId::new(source, sender);
        let now = self.now;
        let charges = &mut self.batch.charges;
        let mut declined = [false; CHUNK_RECORDS];
        let mut seen = 0;
        let mut outside = 0;
        for (row, ((flow, inside), &group)) in flows.iter().zip(insides).zip(groups).enumerate() {
            let own = end(flow, inside.own());
            let traffic = rules.scale(flow.counters, sampling_rate);
            let is_usual = inside.is_one()
                && traffic.octets > 0
                && rules.is_plausible_at_any_age(traffic.octets)
                && !own.is_unspecified()
                && rules.bill
                && rules.bills(own);
            if is_usual {
                seen += u128::from(traffic.octets);
                let usage = inside.usage(traffic);
                let (start, end) = flow_times(flow.age, now);
                charges.push(Charge { key: MeterKey::new(rules.space, own), usage, group, exporter, start, end });
            } else if inside.is_any() || traffic.octets == 0 {
                declined[row] = true;
            } else {
                outside += u128::from(traffic.octets);
            }
        }
        self.batch.outside += Octets(outside);
        self.batch.books.seen += Octets(seen);
        declined
    }
}

#[inline(never)]
fn insides(flows: &[PlainFlow<impl Bits>], networks: &Networks) -> [Inside; CHUNK_RECORDS] {
    let mut insides = [Inside::default(); CHUNK_RECORDS];
    for (inside, flow) in insides.iter_mut().zip(flows) {
        let source = networks.contains(end(flow, 0));
        let destination = networks.contains(end(flow, 1));
        *inside = Inside(u8::from(source) | u8::from(destination) << 1);
    }
    insides
}

impl Classifier {
    #[inline(never)]
    fn groups(
        &self,
        flows: &[PlainFlow<impl Bits>],
        remotes: impl RecordChunk<Item: Remote>,
        insides: &[Inside; CHUNK_RECORDS],
    ) -> [RatingGroup; CHUNK_RECORDS] {
        if self.group_count == 0 {
            return [RatingGroup(0); CHUNK_RECORDS];
        }
        self.rules.groups(
            flows
                .iter()
                .zip(insides)
                .zip(remotes)
                .map(|((flow, inside), remote)| Seen::new(remote, inside.remote(), Some(end(flow, inside.remote())))),
        )
    }
}

impl Inside {
    fn is_any(self) -> bool {
        self.0 != 0
    }

    fn is_one(self) -> bool {
        matches!(self.0, 1 | 2)
    }

    /// The subscriber's end, if there is one.
    fn own(self) -> usize {
        usize::from(self.0 >> 1 & 1)
    }

    fn remote(self) -> usize {
        1 - self.own()
    }

    /// What went from the source to the destination, as the subscriber sees it.
    #[inline(always)]
    fn usage(self, traffic: Traffic) -> Usage {
        let only_if = |holds: bool| Traffic {
            octets: select_unpredictable(holds, traffic.octets, 0),
            packets: select_unpredictable(holds, traffic.packets, 0),
        };
        Usage { upload: only_if(self.own() == 0), download: only_if(self.own() == 1) }
    }
}

#[inline(always)]
fn end(flow: &PlainFlow<impl Bits>, end: usize) -> IpAddr {
    flow.addresses[end].address()
}
