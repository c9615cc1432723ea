//! Running totals to deltas. [`step`] is the one algorithm; the rest keeps each counter's last reading.

mod batch;
mod raw;
mod step;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::time::Duration;

pub use batch::{BatchIds, BatchOutcome, CounterBatch, GroupCounters};
use flow::{Charge, Total};
use format::Storable;
use format::state::{self, Change};
pub use raw::RawUsage;
pub use step::{Evidence, Restart, Step, WRAP, step};
use types::{Groups, Now, Prefix, SourceId, Time, Traffic, Usage};

use crate::journal::{Journaled, StoredEntry};
use crate::recent::{RecentMap, life_while_running};
use crate::settings::Limits;

/// Export times are whole seconds.
const SLACK: Duration = Duration::from_secs(1);
const FLOW_LIFE: Duration = Duration::from_secs(86_400);
const ADDRESS_LIFE: Duration = Duration::from_secs(35 * 86_400);

#[derive(Default)]
pub struct CounterNormalizer {
    flows: RecentMap<u128, FlowBaseline>,
    addresses: RecentMap<(SourceId, Prefix), AddressReading>,
    /// When this state was first used, and since when no baseline has been forgotten. A counter that began later and
    /// has no baseline is new, and counts from zero.
    created: Time,
    complete_since: Time,
}

/// What a flow that reports running totals has been billed so far.
#[derive(Clone, Copy, Debug)]
struct FlowBaseline {
    usage: Usage,
    /// The sum of the parts that were reported ahead of the total.
    parts: Usage,
    end: Time,
}

#[derive(Debug, PartialEq, Eq)]
pub enum FlowGrowth {
    None,
    Grew(Charge),
    /// The flow began before the gateway could hear of it, so its total only sets the baseline.
    FirstTotal,
    /// The same, but some of it may have been billed under a baseline that had to go.
    BaselineLost,
}

/// The counters of one address at one source.
#[derive(Clone, Debug, PartialEq)]
pub struct AddressReading {
    pub usage: Usage,
    pub groups: Groups,
    /// When they were read: in Unix seconds by the source's clock, and by ours.
    pub own_time: Option<f64>,
    pub at: Time,
}

#[derive(Debug, PartialEq)]
pub enum AddressGrowth {
    /// The reading is older than the last.
    Stale,
    /// It only sets the baseline. The counters may have run since then.
    FirstTotal {
        since: Option<Time>,
    },
    Grew {
        growth: AddressReading,
        since: Time,
    },
    /// The counters have begun anew since the reading at `last`, and count whole.
    BeganAnew {
        growth: AddressReading,
        last: Time,
    },
}

impl CounterNormalizer {
    pub fn resume(&mut self, manifest: &state::Manifest) {
        self.created = Time::from_millis(manifest.created);
        self.complete_since = Time::from_millis(manifest.baselines_since);
    }

    pub fn save(&self, manifest: &mut state::Manifest) {
        manifest.created = self.created.millis();
        manifest.baselines_since = self.complete_since.millis();
    }

    pub fn restore_flow(&mut self, flow: u128, stored: state::FlowBaseline, at: Time) {
        let end = Time::from_millis(stored.end);
        self.flows.put_saved(flow, FlowBaseline { usage: stored.usage.into(), parts: stored.parts.into(), end }, at);
    }

    pub fn restore_address(&mut self, key: (SourceId, Prefix), stored: state::AddressBaseline, at: Time) {
        let state::AddressBaseline { usage, groups, own_time, at: read_at } = stored;
        let reading =
            AddressReading { usage: usage.into(), groups: groups.into(), own_time, at: Time::from_millis(read_at) };
        self.addresses.put_saved(key, reading, at);
    }

    /// What a flow's running total, or a part of one, adds to its baseline, and over which time.
    pub fn flow_growth(&mut self, charge: Charge, total: Total, now: Time) -> FlowGrowth {
        let known = self.flows.get(&total.key).copied();
        let zero = FlowBaseline { usage: Usage::default(), parts: Usage::default(), end: charge.start };
        let mut baseline = known.unwrap_or(zero);
        let evidence = baseline.evidence(&charge, total);
        if total.is_part {
            baseline.parts += charge.usage;
        }
        let reading = if total.is_part { baseline.parts } else { charge.usage };
        let usage = match step(&mut baseline.usage, reading, evidence) {
            Step::Older => Usage::default(),
            Step::Grew(growth) => growth,
            Step::BeganAnew => {
                baseline.end = charge.start;
                reading
            }
        };
        let start = baseline.end.clamp(charge.start, charge.end);
        baseline.end = baseline.end.max(charge.end);
        self.flows.put(total.key, baseline, now);

        if known.is_none() && !total.is_part && charge.start < self.complete_since {
            return if charge.start < self.created { FlowGrowth::FirstTotal } else { FlowGrowth::BaselineLost };
        }
        if usage.is_zero() { FlowGrowth::None } else { FlowGrowth::Grew(Charge { usage, start, ..charge }) }
    }

    /// `zero_at` is when the source says that the counters were zero, by its own clock.
    pub fn address_growth(
        &mut self,
        key: (SourceId, Prefix),
        reading: AddressReading,
        zero_at: Option<f64>,
        now: Now,
    ) -> AddressGrowth {
        let Some(last) = self.addresses.get(&key).cloned() else {
            self.addresses.put(key, reading.clone(), now.time);
            let own_time = reading.own_time.unwrap_or(now.unix_millis as f64 / 1000.0);
            let age = zero_at.and_then(|zero_at| Duration::try_from_secs_f64((own_time - zero_at).max(0.0)).ok());
            return match age.map(|age| reading.at - age) {
                Some(since) if since >= self.complete_since => AddressGrowth::Grew { growth: reading, since },
                since => AddressGrowth::FirstTotal { since },
            };
        };
        let order = reading.own_time.zip(last.own_time).map_or(Ordering::Greater, |(own, last)| own.total_cmp(&last));
        let was_zeroed = zero_at.zip(last.own_time).is_some_and(|(zero_at, last)| zero_at > last);
        let restart = if was_zeroed { Restart::Stated } else { Restart::Possible };
        let mut baseline = last.usage;
        let growth = match step(&mut baseline, reading.usage, Evidence { order, restart, may_wrap: false, ages: None })
        {
            Step::Older => return AddressGrowth::Stale,
            Step::BeganAnew => AddressGrowth::BeganAnew { growth: reading.clone(), last: last.at },
            Step::Grew(usage) => {
                let growth = AddressReading { usage, groups: group_growth(&last, &reading, baseline), ..reading };
                AddressGrowth::Grew { growth, since: last.at.min(reading.at) }
            }
        };
        self.addresses.put(key, AddressReading { usage: baseline, ..reading }, now.time);
        growth
    }

    pub fn expire(&mut self, now: Time, uptime: Duration, limits: Limits) {
        let flows = self.flows.expire_all(now, life_while_running(FLOW_LIFE, uptime), limits.baselines);
        let addresses = self.addresses.expire_all(now, life_while_running(ADDRESS_LIFE, uptime), limits.sessions);
        self.complete_since = self.complete_since.max(flows.max(addresses).unwrap_or_default());
    }

    pub fn has_unsaved(&self) -> bool {
        self.flows.has_unsaved() || self.addresses.has_unsaved()
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 2] {
        [&mut self.flows, &mut self.addresses]
    }
}

impl FlowBaseline {
    /// Exporters send reports out of order, so a lower one proves nothing unless it is clearly later. Then it is
    /// another flow under the same key if it began after the last report, or else a 32-bit counter may have wrapped.
    fn evidence(&self, report: &Charge, total: Total) -> Evidence {
        let has_32_bits = report.usage.upload.octets.max(report.usage.download.octets) < WRAP;
        let may_wrap = has_32_bits && !total.is_part && report.end + SLACK >= self.end;
        if total.is_part || !self.parts.is_zero() || report.end <= self.end + SLACK {
            return Evidence { order: Ordering::Equal, restart: Restart::Excluded, may_wrap, ages: None };
        }
        let fall = self.usage.growth_over(report.usage);
        if fall.octets().0 > 0 && report.start + SLACK >= self.end {
            // The times of a young flow, like those of a report without any, cannot show that it is another one.
            let is_another = report.start > self.end + SLACK && report.start < report.end;
            let restart = if is_another || !may_wrap { Restart::Stated } else { Restart::Possible };
            return Evidence { order: Ordering::Greater, restart, may_wrap, ages: None };
        }
        let ages = Some((self.end.since(report.start), report.end.since(report.start)));
        Evidence { order: Ordering::Greater, restart: Restart::Excluded, may_wrap, ages }
    }
}

/// In a direction whose total has begun anew, so have the groups.
fn group_growth(last: &AddressReading, reading: &AddressReading, baseline: Usage) -> Groups {
    let start = |group: Traffic, before: Traffic, after: Traffic| {
        if after.octets < before.octets { Traffic::default() } else { group }
    };
    let growth = reading.groups.iter().map(|(group, usage)| {
        let earlier = last.groups.get(group);
        let upload = start(earlier.upload, last.usage.upload, baseline.upload);
        let download = start(earlier.download, last.usage.download, baseline.download);
        (group, usage.growth_over(Usage { upload, download }))
    });
    growth.collect()
}

impl StoredEntry<u128> for FlowBaseline {
    fn change(&self, flow: &u128, at: u64) -> Change {
        let baseline =
            state::FlowBaseline { usage: self.usage.into(), parts: self.parts.into(), end: self.end.millis() };
        Change::FlowBaseline { flow: *flow, at, baseline }
    }
}

impl StoredEntry<(SourceId, Prefix)> for AddressReading {
    fn change(&self, (source, prefix): &(SourceId, Prefix), at: u64) -> Change {
        let baseline = state::AddressBaseline {
            usage: self.usage.into(),
            groups: (&self.groups).into(),
            own_time: self.own_time,
            at: self.at.millis(),
        };
        Change::AddressBaseline { source: source.0, prefix: prefix.to_stored(), at, baseline }
    }
}
