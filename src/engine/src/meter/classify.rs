//! Whose traffic a flow is, how much of it there is, and in which rating group.

use std::net::IpAddr;

use flow::{
    Bits, Charge, Counting, Declined, Element, Flow, Gap, Orientation, PlainFlows, RecordChunk, Remote, SamplingRate,
    Sink, SourceRules, Total, flow_times,
};
use jiff::tz::TimeZone;
use types::{
    Books, ExporterId, Groups, MeterKey, Name, NetworksBySpace, Octets, Prefix, RatingGroup, SourceId, Time, Unbilled,
    Usage,
};

use super::copies::{Observer, Sighting};
use super::{Circumstances, Meters, Regrouping, RuleSchedule, RuleSet, package_number};
use crate::settings::RatingGroups;

#[derive(Debug)]
pub struct Classifier {
    pub networks: NetworksBySpace,
    /// 0 if rating groups are off.
    pub group_count: u16,
    pub(super) rules: RuleSet,
    /// `None` unless a rule has hours or days.
    schedule: Option<RuleSchedule>,
    asks_for_packages: bool,
}

/// A charge that the engine must see by itself, and that a meter therefore does not add up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SingleCharge {
    pub charge: Charge,
    pub login: Option<Name>,
    pub total: Option<Total>,
    /// Until it has been checked for being a copy.
    pub sighting: Option<Sighting>,
    pub regrouping: Regrouping,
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
    /// Those during which the rating group changes, likewise.
    regroupings: Vec<(usize, Regrouping)>,
    /// Until then, none is checked.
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
        let key = MeterKey::new(rules.space, address);
        let (group, regrouping) = self.groups(flow, remote, key, (start, end));
        let exporter = ExporterId::new(source, sender);
        let charge = Charge { key, usage, group, exporter, start, end };
        let observer = self.observer(flow.sampling_rate, flow.clock);
        let sighting = observer.map(|observer| observer.sighting_of_flow(flow, remote, address));
        if side.login.is_none() && total.is_none() && flow.wanted[0].is_none() {
            self.batch.sightings.extend(sighting.map(|sighting| (self.batch.charges.len(), sighting)));
            if !regrouping.is_empty() {
                self.batch.regroupings.push((self.batch.charges.len(), regrouping));
            }
            return self.batch.charges.push(charge);
        }
        let wanted = flow.wanted.iter().flatten().filter(|_| total.is_none());
        let fields = wanted.map(|(element, value)| (*element, value[..value.len().min(255)].into())).collect();
        let login = side.login.and_then(|login| Name::new(login).ok());
        self.batch.singles.push((SingleCharge { charge, login, total, sighting, regrouping }, fields));
    }

    /// A group that the source names wins over the rules, if there is such a group.
    #[inline(always)]
    fn groups(&self, flow: &Flow<'_>, remote: usize, key: MeterKey, time: (Time, Time)) -> (RatingGroup, Regrouping) {
        let classifier = self.classifier;
        match flow.rating_group {
            _ if classifier.group_count == 0 => (RatingGroup(0), Regrouping::default()),
            Some(named) if named < classifier.group_count.into() => (RatingGroup(named as u16), Regrouping::default()),
            _ => {
                let package = if classifier.asks_for_packages { self.meters.lock().package(key) } else { 0 };
                classifier
                    .groups_over(time, package, |circumstances| classifier.rules.group(flow, remote, circumstances))
            }
        }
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

impl SingleCharge {
    pub(super) fn of(charge: Charge) -> Self {
        Self { charge, login: None, total: None, sighting: None, regrouping: Regrouping::default() }
    }
}

impl Batch {
    /// Divides the charges during which the group changes. Copies are found before that, by the whole flow.
    pub(super) fn regroup_charges(&mut self) {
        for (index, regrouping) in self.regroupings.drain(..) {
            let whole = self.charges[index];
            self.charges[index].usage = Usage::default();
            self.charges.extend(regrouping.parts(whole));
            self.slots.resize(self.charges.len(), self.slots[index]);
        }
    }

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
    pub fn new(networks: NetworksBySpace, groups: &RatingGroups, zone: &TimeZone) -> Self {
        let group_count = groups.sorted_into();
        let schedule = RuleSchedule::of(&groups.rules, zone).filter(|_| group_count > 0);
        let asks_for_packages = group_count > 0 && groups.depend_on_packages();
        Self { networks, group_count, rules: RuleSet::new(&groups.rules), schedule, asks_for_packages }
    }

    /// The wall clock is so many milliseconds ahead of the steady one.
    pub fn set_clock(&self, offset: i64) {
        if let Some(schedule) = &self.schedule {
            schedule.set_clock(offset);
        }
    }

    /// Whether the rules ask about more than the flow.
    pub fn needs_circumstances(&self) -> bool {
        self.schedule.is_some() || self.asks_for_packages
    }

    pub fn asks_for_packages(&self) -> bool {
        self.asks_for_packages
    }

    /// The rating groups of counters that name none, and that have grown evenly over `time`.
    pub fn groups_of_counters(&self, usage: Usage, time: (Time, Time), package: Option<&Name>) -> Groups {
        if !self.needs_circumstances() {
            return Groups::of(RatingGroup(0), usage);
        }
        let group_in = |circumstances| self.rules.group_without_flow(circumstances);
        let (group, regrouping) = self.groups_over(time, package_number(package), group_in);
        let (start, end) = time;
        let whole = Charge { key: MeterKey::default(), usage, group, exporter: ExporterId::default(), start, end };
        let mut groups = Groups::default();
        for part in regrouping.parts(whole) {
            groups.add(part.group, part.usage);
        }
        groups
    }

    /// Whether any of `prefix` is metered. With no networks at all, usage can only come from counters.
    pub fn is_metered(&self, prefix: Prefix) -> bool {
        self.networks.of(prefix.space).is_some_and(|networks| networks.is_empty() || networks.overlaps(&prefix.net))
    }

    #[inline(always)]
    fn groups_over(
        &self,
        (start, end): (Time, Time),
        package: u32,
        group_in: impl Fn(Circumstances) -> RatingGroup,
    ) -> (RatingGroup, Regrouping) {
        let group_at = |minute_of_week| group_in(Circumstances { minute_of_week, package });
        match &self.schedule {
            Some(schedule) => schedule.groups(start, end, group_at),
            None => (group_at(0), Regrouping::default()),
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
