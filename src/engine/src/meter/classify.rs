//! Whose traffic a flow is, how much of it there is, and in which rating group.

use std::net::IpAddr;

use flow::{
    Bits, Charge, Counting, Declined, Element, Flow, Gap, Orientation, PlainFlows, RecordChunk, Remote, SamplingRate,
    Sink, SourceRules, Total, flow_times,
};
use types::{
    Books, ExporterId, MeterKey, Name, NetworksBySpace, Octets, Prefix, RatingGroup, SourceId, Time, Unbilled, Usage,
};

use super::copies::{Observer, Sighting};
use super::{Meters, RuleSet};

#[derive(Debug)]
pub struct Classifier {
    pub networks: NetworksBySpace,
    /// 0 if rating groups are off.
    pub group_count: u16,
    pub rules: RuleSet,
}

/// A charge that the engine must see by itself, and that a meter therefore does not add up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SingleCharge {
    pub charge: Charge,
    pub login: Option<Name>,
    pub total: Option<Total>,
    /// Until it has been checked for being a copy.
    pub sighting: Option<Sighting>,
}

/// A charge again, with the fields that aggregation asks for. It bills nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detail {
    pub charge: Charge,
    pub fields: Fields,
}

type Fields = Vec<(Element, Vec<u8>)>;

/// What a receive thread gathers between two visits to the meters. Its memory is reused.
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) charges: Vec<Charge>,
    /// Of their meters, while they are added.
    pub(super) slots: Vec<Option<u32>>,
    /// Those that are to be checked for being copies, by their index.
    pub(super) sightings: Vec<(usize, Sighting)>,
    /// Until then, none is.
    pub(super) compares_from: Time,
    /// Each with the fields that aggregation asks for.
    pub(super) singles: Vec<(SingleCharge, Fields)>,
    pub(super) gaps: Vec<(SourceId, Gap)>,
    /// Of flows with no end in `networks`.
    pub(super) outside: Octets,
    /// What has been seen, and what of that is not to be billed.
    pub(super) books: Books,
    pub(super) active_sources: Vec<SourceId>,
}

/// Classifies the flows of one message into a batch.
pub struct Sorter<'a> {
    pub classifier: &'a Classifier,
    /// They are locked only for a flow that has several addresses for one end, or that is taken at once.
    pub meters: &'a Meters,
    /// The source, and the exporter's address.
    pub from: (SourceId, &'a SourceRules, IpAddr),
    pub now: Time,
    pub batch: &'a mut Batch,
}

/// What becomes of one address's side of a flow before it reaches a meter.
pub struct Verdict {
    pub usage: Usage,
    pub group: Option<RatingGroup>,
    pub is_total: bool,
    pub unbilled: Option<Unbilled>,
}

impl Sorter<'_> {
    /// Changes nothing.
    pub fn judge(&self, flow: &Flow<'_>, address: IpAddr) -> Verdict {
        let classifier = self.classifier;
        let mut batch = Batch::default();
        Sorter { batch: &mut batch, ..*self }.take(flow);
        let plain = batch.charges.iter().map(|charge| (charge, None));
        let mut all = plain.chain(batch.singles.iter().map(|(single, _)| (&single.charge, single.total)));
        if let Some((charge, total)) = all.find(|(charge, _)| charge.key.address() == address) {
            let group = (classifier.group_count > 0).then_some(charge.group);
            let unbilled = total.filter(|total| total.filtered).map(|_| Unbilled::Filtered);
            return Verdict {
                usage: charge.usage,
                group,
                is_total: total.is_some_and(|total| !total.is_part),
                unbilled,
            };
        }
        let [forward, reverse] =
            [flow.forward, flow.reverse].map(|counters| self.from.1.scale(counters, flow.sampling_rate));
        let is_source = [flow.source.address, flow.source.translated, flow.source.tunnelled].contains(&Some(address));
        let (upload, download) = if is_source { (forward, reverse) } else { (reverse, forward) };
        let unbilled = Unbilled::ALL.into_iter().find(|reason| batch.books.unbilled(*reason).0 > 0);
        Verdict {
            usage: Usage { upload, download },
            group: None,
            is_total: matches!(flow.counting, Counting::RunningTotal { .. }),
            unbilled,
        }
    }

    /// Meters a flow by itself, and returns how much of it was a copy.
    pub fn take_at_once(&mut self, flow: &Flow<'_>) -> Octets {
        self.meters.lock().add(self.batch, self.now);
        self.take(flow);
        self.meters.lock().add(self.batch, self.now)
    }

    /// `None` if the flows are not to be checked for being copies.
    #[inline]
    pub(super) fn observer(&self, rate: SamplingRate, clock: u64) -> Option<Observer> {
        let (_, rules, sender) = self.from;
        let compares = rules.deduplicate && self.now >= self.batch.compares_from;
        compares.then(|| Observer::new(sender, rules.space, rate, self.now, clock))
    }

    /// Adds a charge for each side of `flow` that is a subscriber's.
    fn classify(&mut self, flow: &Flow<'_>, [source, destination]: [Option<IpAddr>; 2]) {
        let rules = self.from.1;
        let forward = rules.scale(flow.forward, flow.sampling_rate);
        let reverse = rules.scale(flow.reverse, flow.sampling_rate);
        let as_sent = Usage { upload: forward, download: reverse };
        if as_sent.is_zero() {
            return;
        }
        if source.is_none() && destination.is_none() {
            self.batch.outside += as_sent.octets();
        }
        if let Some(address) = source {
            self.charge(Side { flow, address, usage: as_sent, login: flow.login, number: 0 });
        }
        if let Some(address) = destination {
            let usage = match (flow.orientation, source) {
                (Orientation::Subscriber, None) => as_sent,
                _ => Usage { upload: reverse, download: forward },
            };
            let login = flow.login.filter(|_| source.is_none());
            self.charge(Side { flow, address, usage, login, number: 1 });
        }
    }

    #[inline]
    fn charge(&mut self, side: Side<'_>) {
        let Side { flow, address, usage, .. } = side;
        let (source, rules, sender) = self.from;
        let filtered = flow.filtered || !rules.bill || !rules.bills(address);
        let total = Total::of(flow.counting, sender, side.number, filtered);
        let refusal = match (filtered && total.is_none(), rules.is_plausible(usage, flow.age)) {
            (true, _) => Some(Unbilled::Filtered),
            (false, false) => Some(Unbilled::Implausible),
            (false, true) => None,
        };
        // Of a running total, only the engine knows how much is new.
        if total.is_none() || refusal.is_some() {
            self.batch.books.seen += usage.octets();
        }
        if let Some(reason) = refusal {
            return self.batch.books.leave_unbilled(reason, usage.octets());
        }
        let (start, end) = flow_times(flow.age, self.now);
        let remote = usize::from(1 - side.number);
        let group = self.classifier.group(flow, remote);
        let exporter = ExporterId::new(source, sender);
        let charge = Charge { key: MeterKey::new(rules.space, address), usage, group, exporter, start, end };
        let observer = self.observer(flow.sampling_rate, flow.clock);
        let sighting = observer.map(|observer| observer.sighting_of_flow(flow, remote, address));
        if side.login.is_none() && total.is_none() && flow.wanted[0].is_none() {
            self.batch.sightings.extend(sighting.map(|sighting| (self.batch.charges.len(), sighting)));
            return self.batch.charges.push(charge);
        }
        let wanted = flow.wanted.iter().flatten().filter(|_| total.is_none());
        let fields = wanted.map(|(element, value)| (*element, value[..value.len().min(255)].into())).collect();
        let login = side.login.and_then(|login| Name::new(login).ok());
        self.batch.singles.push((SingleCharge { charge, login, total, sighting }, fields));
    }
}

impl Sink for Sorter<'_> {
    const TAKES_PLAIN: bool = true;

    fn take(&mut self, flow: &Flow<'_>) {
        let (inner, subscribers) = self.subscribers(flow);
        self.classify(inner.as_ref().unwrap_or(flow), subscribers);
    }

    fn take_plain(&mut self, plain: PlainFlows<'_, impl Bits, impl RecordChunk<Item: Remote>>) -> Declined {
        self.sort_plain(plain)
    }
}

impl Batch {
    /// Notes that a source sent something, flows or not.
    pub fn note_source(&mut self, source: SourceId) {
        if self.active_sources.last() != Some(&source) {
            self.active_sources.push(source);
        }
    }

    pub fn note_gap(&mut self, source: SourceId, gap: Gap) {
        self.gaps.push((source, gap));
    }

    /// It changes with each flow that has an end in `networks`.
    pub fn extent(&self) -> (usize, Octets) {
        (self.charges.len() + self.singles.len(), self.books.seen)
    }

    /// The octets that have had no end in `networks` since the last call.
    pub fn take_outside(&mut self) -> Octets {
        std::mem::take(&mut self.outside)
    }
}

impl Classifier {
    /// Whether any of `prefix` is metered. With no networks at all, usage can only come from counters.
    pub fn is_metered(&self, prefix: Prefix) -> bool {
        self.networks.of(prefix.space).is_some_and(|networks| networks.is_empty() || networks.overlaps(&prefix.net))
    }

    /// A group that the source names wins over the rules, if there is such a group.
    #[inline(always)]
    fn group(&self, flow: &Flow<'_>, remote: usize) -> RatingGroup {
        match flow.rating_group {
            _ if self.group_count == 0 => RatingGroup(0),
            Some(named) if named < self.group_count.into() => RatingGroup(named as u16),
            _ => self.rules.group(flow, remote, flow.end(remote).address),
        }
    }
}

#[derive(Clone, Copy)]
struct Side<'a> {
    flow: &'a Flow<'a>,
    address: IpAddr,
    usage: Usage,
    login: Option<&'a [u8]>,
    /// 0 if the subscriber is the source, and 1 if the destination.
    number: u8,
}
