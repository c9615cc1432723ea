//! Counters from a DPI that exports no flows, in batches that count once however often they are sent.

use std::time::Duration;

use flow::CounterKind;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{
    Groups, Name, RatingGroup, SourceId, StopReason, Time, Traffic, Unbilled, Usage, parse_prefix, show_prefix,
};
use utoipa::ToSchema;

use super::hands::MEMORY;
use super::usage::Portion;
use super::{CommandError, Engine, UsageFrom};

const MAX_COUNTERS: usize = 100_000;

#[derive(Clone, Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CounterBatch {
    pub id: String,
    /// It may be left out where there is only one source.
    #[serde(default)]
    pub source: Option<String>,
    #[serde(default)]
    pub kind: CounterKind,
    /// When the counters were read, in Unix seconds by the source's clock. It puts running totals in order.
    #[serde(default)]
    pub time: Option<f64>,
    /// When the running totals were zero, by the same clock.
    #[serde(default)]
    pub since: Option<f64>,
    /// Seconds from the reading to this send.
    #[serde(default)]
    pub delay: u32,
    pub counters: Vec<AddressCounters>,
}

/// Without `upload` and `download`, the totals are the sums of the groups.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AddressCounters {
    pub address: String,
    pub upload: Option<Traffic>,
    pub download: Option<Traffic>,
    #[serde(default)]
    pub rating_groups: Vec<GroupCounters>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct GroupCounters {
    pub group: RatingGroup,
    #[serde(default)]
    pub upload: Traffic,
    #[serde(default)]
    pub download: Traffic,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct BatchOutcome {
    pub id: String,
    /// The batch had been counted before, and changed nothing.
    pub duplicate: bool,
    pub counted: usize,
    /// Running totals that only set their baseline, or that were older than it.
    pub baselines: usize,
    pub stale: usize,
    pub outside_networks: usize,
}

/// The last running totals of one address at one source.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Totals {
    usage: Usage,
    groups: Groups,
    own_time: Option<f64>,
    at: Time,
}

impl Engine {
    /// Takes all of a batch, or refuses all of it.
    pub fn add_counters(&mut self, batch: &CounterBatch) -> Result<BatchOutcome, CommandError> {
        let source = self.batch_source(batch.source.as_deref())?;
        let id = Name::new(&batch.id).map_err(|_| CommandError::Invalid("a batch's id has 1 to 253 bytes".into()))?;
        if batch.counters.len() > MAX_COUNTERS {
            return Err(CommandError::Invalid(format!("a batch holds at most {MAX_COUNTERS} counters; split it")));
        }
        let checked = batch.counters.iter().enumerate().map(|(index, counters)| {
            self.check_counters(counters).map_err(|cause| CommandError::Invalid(format!("counters[{index}]: {cause}")))
        });
        let checked: Vec<(IpNet, Usage, Groups)> = checked.collect::<Result<_, _>>()?;
        let checksum = crc32fast::hash(
            &postcard::to_stdvec(&(batch.kind == CounterKind::Total, &batch.counters)).unwrap_or_default(),
        );
        let mut outcome = BatchOutcome { id: batch.id.clone(), ..BatchOutcome::default() };
        match self.memory.batches.get(&(source, id.clone())) {
            Some(known) if *known == checksum => return Ok(BatchOutcome { duplicate: true, ..outcome }),
            Some(_) => return Err(CommandError::BatchIdReused(id)),
            None => self.memory.batches.put((source, id), checksum, self.now.time),
        }
        self.sources.hear(source, self.now.time);
        let at = self.now.time - Duration::from_secs(batch.delay.into()).min(MEMORY);
        for (prefix, usage, groups) in checked {
            let reading = Totals { usage, groups, own_time: batch.time, at };
            let growth = match batch.kind {
                _ if !self.classifier.networks.contains(prefix.addr()) => Err(&mut outcome.outside_networks),
                CounterKind::Delta => Ok((reading, at)),
                CounterKind::Total => self
                    .growth_of_totals(source, prefix, reading, batch.since)
                    .map_err(|stale| if stale { &mut outcome.stale } else { &mut outcome.baselines }),
            };
            match growth {
                Ok((growth, start)) => {
                    outcome.counted += 1;
                    self.credit_counters(source, prefix, &growth, start);
                }
                Err(count) => *count += 1,
            }
        }
        Ok(outcome)
    }

    fn batch_source(&self, name: Option<&str>) -> Result<SourceId, CommandError> {
        match (name, self.sources.configured().map(|(id, ..)| id).collect::<Vec<SourceId>>().as_slice()) {
            (Some(name), _) => self.find_source(name),
            (None, [only]) => Ok(*only),
            (None, _) => {
                Err(CommandError::Invalid("the batch must name its \"source\", one of the [[source]] names".into()))
            }
        }
    }

    fn check_counters(&self, counters: &AddressCounters) -> Result<(IpNet, Usage, Groups), String> {
        let prefix = parse_prefix(&counters.address)?;
        let count = self.classifier.group_count;
        let mut groups = Groups::default();
        for GroupCounters { group, upload, download } in counters.rating_groups.iter().copied() {
            if count > 0 && group.0 >= count {
                return Err(format!("there is no rating group {}: rating_groups.count is {count}", group.0));
            }
            groups.add(group, Usage { upload, download });
        }
        let sum = groups.total();
        let usage = Usage {
            upload: counters.upload.unwrap_or(sum.upload),
            download: counters.download.unwrap_or(sum.download),
        };
        if usage.has_fewer_octets_than(sum) {
            return Err("its rating groups hold more octets than its totals".into());
        }
        Ok((prefix, usage, groups))
    }

    /// The growth, and since when. The error is true for a reading that is older than the last, and false for one
    /// that only sets the baseline.
    fn growth_of_totals(
        &mut self,
        source: SourceId,
        prefix: IpNet,
        reading: Totals,
        since: Option<f64>,
    ) -> Result<(Totals, Time), bool> {
        let last = self.memory.totals.get(&(source, prefix)).cloned();
        let fell = last.as_ref().is_some_and(|last| reading.usage.has_fewer_octets_than(last.usage));
        let last_time = last.as_ref().and_then(|last| last.own_time);
        if reading.own_time.zip(last_time).is_some_and(|(own, last)| own < last || (own == last && fell)) {
            return Err(true);
        }
        self.memory.totals.put((source, prefix), reading.clone(), self.now.time);
        let Some(last) = last else {
            let own_time = reading.own_time.unwrap_or(self.now.unix_millis as f64 / 1000.0);
            let age = since.and_then(|since| Duration::try_from_secs_f64((own_time - since).max(0.0)).ok());
            let began = age.map(|age| reading.at - age).filter(|began| *began >= self.head.forgotten);
            return began.map(|began| (reading, began)).ok_or(false);
        };
        let start = last.at.min(reading.at);
        if fell || since.zip(last_time).is_some_and(|(since, last)| since > last) {
            warn!(
                "the counters of {} began anew at the source {}: it has rebooted",
                show_prefix(prefix),
                self.sources.name(source)
            );
            let holder = self.table.holder(self.settings.meter_size.unit(prefix.addr()));
            // Counters that begin anew with a new holder are no reboot.
            if let Some(slot) =
                holder.filter(|slot| self.table[*slot].has_session() && self.table[*slot].session.started <= last.at)
            {
                self.roll_over(slot, StopReason::SourceReboot);
            }
            let start = holder.map_or(start, |slot| self.table[slot].since.clamp(start, reading.at));
            return Ok((reading, start));
        }
        let mut groups = Groups::default();
        reading
            .groups
            .iter()
            .for_each(|(group, usage)| _ = groups.add(group, usage.growth_over(last.groups.get(group))));
        Ok((Totals { usage: reading.usage.growth_over(last.usage), groups, ..reading }, start))
    }

    fn credit_counters(&mut self, source: SourceId, prefix: IpNet, growth: &Totals, start: Time) {
        let Some(settings) = self.sources.settings(source) else { return };
        let (rules, usage, unit) = (&settings.rules, growth.usage, self.settings.meter_size.unit(prefix.addr()));
        if !rules.bill || !rules.bills(prefix.addr()) || settings.usage == UsageFrom::Radius {
            self.leave_unbilled(Unbilled::Filtered, usage);
        } else if !rules.is_plausible(usage, None) {
            self.leave_unbilled(Unbilled::Implausible, usage);
        } else if self.settings.meter_size.single(prefix).is_none() {
            // Its first address may be somebody else's.
            let holder = self.table.holders(prefix).next();
            match holder {
                Some((_, slot)) => self.credit_flows(slot, usage, &growth.groups, source),
                None => self.leave_unbilled(Unbilled::NoSession, usage),
            }
        } else if !usage.is_zero() {
            self.meters.lock().note(unit, usage, source, self.now.time);
            self.apportion(&Portion {
                unit,
                usage,
                groups: &growth.groups,
                source,
                start,
                end: growth.at,
                login: None,
            });
        }
    }
}
