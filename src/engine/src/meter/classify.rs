//! Whose traffic a flow is, how much of it there is, and in which rating group.

use std::net::IpAddr;

use flow::{
    Bits, Charge, Counting, Declined, Element, End, Flow, Orientation, PlainFlows, RecordChunk, Remote, Sink,
    SourceRules, Total, flow_times,
};
use types::{Books, ExporterId, MeterKey, Name, NetworksBySpace, Prefix, RatingGroup, SourceId, Time, Unbilled, Usage};

use super::RuleSet;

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
}

/// A charge again, with the fields that aggregation asks for. It bills nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detail {
    pub charge: Charge,
    pub fields: Vec<(Element, Vec<u8>)>,
}

/// What a receive thread gathers between two visits to the meters. Its memory is reused.
#[derive(Debug, Default)]
pub struct Batch {
    pub(super) charges: Vec<Charge>,
    pub(super) singles: Vec<SingleCharge>,
    pub(super) details: Vec<Detail>,
    /// What has been seen, and what of that is not to be billed.
    pub(super) books: Books,
    pub(super) active_sources: Vec<SourceId>,
}

/// Classifies the flows of one message into a batch.
pub struct Sorter<'a> {
    pub classifier: &'a Classifier,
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
        classifier.classify(flow, self.from, self.now, &mut batch);
        let plain = batch.charges.iter().map(|charge| (charge, None));
        let mut all = plain.chain(batch.singles.iter().map(|single| (&single.charge, single.total)));
        if let Some((charge, total)) = all.find(|(charge, _)| charge.key.address() == address) {
            let group = (classifier.group_count > 0).then_some(charge.group);
            let unbilled = total.filter(|total| total.filtered).map(|_| Unbilled::Filtered);
            return Verdict { usage: charge.usage, group, is_total: total.is_some(), unbilled };
        }
        let [forward, reverse] =
            [flow.forward, flow.reverse].map(|counters| self.from.1.scale(counters, flow.sampling_rate));
        let is_source = [flow.source.address, flow.source.translated, flow.source.tunnelled].contains(&Some(address));
        let (upload, download) = if is_source { (forward, reverse) } else { (reverse, forward) };
        let unbilled = Unbilled::ALL.into_iter().find(|reason| batch.books.unbilled(*reason).0 > 0);
        Verdict { usage: Usage { upload, download }, group: None, is_total: flow.counting != Counting::Delta, unbilled }
    }
}

impl Sink for Sorter<'_> {
    const TAKES_PLAIN: bool = true;

    fn take(&mut self, flow: &Flow<'_>) {
        self.classifier.classify(flow, self.from, self.now, self.batch);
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

    #[cold]
    fn add_detail(&mut self, charge: Charge, flow: &Flow<'_>) {
        let fields =
            flow.wanted.iter().flatten().map(|(element, value)| (*element, value[..value.len().min(255)].into()));
        self.details.push(Detail { charge, fields: fields.collect() });
    }
}

impl Classifier {
    /// Whether any of `prefix` is metered. With no networks at all, usage can only come from counters.
    pub fn is_metered(&self, prefix: Prefix) -> bool {
        self.networks.of(prefix.space).is_some_and(|networks| networks.is_empty() || networks.overlaps(&prefix.net))
    }

    /// Adds a charge for each side of `flow` that is a subscriber's.
    fn classify(&self, flow: &Flow<'_>, from: (SourceId, &SourceRules, IpAddr), now: Time, batch: &mut Batch) {
        let rules = from.1;
        let forward = rules.scale(flow.forward, flow.sampling_rate);
        let reverse = rules.scale(flow.reverse, flow.sampling_rate);
        let as_sent = Usage { upload: forward, download: reverse };
        if as_sent.is_zero() {
            return;
        }
        let source = self.subscriber(&flow.source, rules);
        if let Some(address) = source {
            self.charge(Side { flow, address, usage: as_sent, login: flow.login, number: 0 }, from, now, batch);
        }
        if let Some(address) = self.subscriber(&flow.destination, rules) {
            let usage = match (flow.orientation, source) {
                (Orientation::Subscriber, None) => as_sent,
                _ => Usage { upload: reverse, download: forward },
            };
            let login = flow.login.filter(|_| source.is_none());
            self.charge(Side { flow, address, usage, login, number: 1 }, from, now, batch);
        }
    }

    /// Behind NAT or in a tunnel an end has several addresses, and the subscriber is charged under one.
    #[inline]
    fn subscriber(&self, end: &End, rules: &SourceRules) -> Option<IpAddr> {
        let mut found = None;
        for address in [&end.address, &end.translated, &end.tunnelled].into_iter().flatten() {
            if self.networks.contains(rules.space, *address) && !address.is_unspecified() {
                if rules.bills(*address) {
                    return Some(*address);
                }
                found = found.or(Some(*address));
            }
        }
        found
    }

    #[inline]
    fn charge(&self, side: Side<'_>, from: (SourceId, &SourceRules, IpAddr), now: Time, batch: &mut Batch) {
        let Side { flow, address, usage, .. } = side;
        let (source, rules, exporter) = from;
        let filtered = flow.filtered || !rules.bill || !rules.bills(address);
        let total = Total::of(flow.counting, exporter, side.number, filtered);
        let refusal = match (filtered && total.is_none(), rules.is_plausible(usage, flow.age)) {
            (true, _) => Some(Unbilled::Filtered),
            (false, false) => Some(Unbilled::Implausible),
            (false, true) => None,
        };
        // Of a running total, only the engine knows how much is new.
        if total.is_none() || refusal.is_some() {
            batch.books.seen += usage.octets();
        }
        if let Some(reason) = refusal {
            return batch.books.leave_unbilled(reason, usage.octets());
        }
        let (start, end) = flow_times(flow.age, now);
        let remote = usize::from(1 - side.number);
        let group = self.group(flow, remote);
        let exporter = ExporterId::new(source, exporter);
        let charge = Charge { key: MeterKey::new(rules.space, address), usage, group, exporter, start, end };
        if flow.wanted[0].is_some() && total.is_none() {
            batch.add_detail(charge, flow);
        }
        match (side.login, total) {
            (None, None) => batch.charges.push(charge),
            (login, _) => {
                batch.singles.push(SingleCharge { charge, login: login.and_then(|login| Name::new(login).ok()), total })
            }
        }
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
