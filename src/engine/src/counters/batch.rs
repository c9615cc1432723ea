//! Counters from a DPI that exports no flows, in batches that count once however often they are sent.

use std::time::Duration;

use flow::CounterKind;
use format::state::{self, Change};
use serde::{Deserialize, Serialize};
use types::{Groups, Name, Prefix, RatingGroup, SourceId, Space, Time, Traffic, Usage};
use utoipa::ToSchema;

use super::AddressReading;
use crate::journal::{Journaled, StoredEntry};
use crate::operator::CommandError;
use crate::ownership::MEMORY;
use crate::recent::{RecentMap, life_while_running};

const MAX_COUNTERS: usize = 100_000;
const ID_LIFE: Duration = Duration::from_secs(7 * 86_400);
const MAX_IDS: usize = 1_000_000;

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

/// The batches that have been counted.
#[derive(Default)]
pub struct BatchIds(RecentMap<(SourceId, Name), Checksum>);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Checksum(u32);

impl CounterBatch {
    /// All of its readings, or the first fault. `group_count` is 0 if rating groups are off.
    pub(crate) fn readings(
        &self,
        space: Space,
        group_count: u16,
        now: Time,
    ) -> Result<Vec<(Prefix, AddressReading)>, CommandError> {
        if self.counters.len() > MAX_COUNTERS {
            return Err(CommandError::Invalid(format!("a batch holds at most {MAX_COUNTERS} counters; split it")));
        }
        let at = now - Duration::from_secs(self.delay.into()).min(MEMORY);
        let readings = self.counters.iter().enumerate().map(|(index, counters)| {
            let invalid = |cause| CommandError::Invalid(format!("counters[{index}]: {cause}"));
            let prefix = Prefix::parse_in(space, &counters.address).map_err(invalid)?;
            if prefix.space != space {
                return Err(invalid(format!("{prefix} is not in the source's address space, {}", space.name())));
            }
            let (usage, groups) = counters.usage(group_count).map_err(invalid)?;
            Ok((prefix, AddressReading { usage, groups, own_time: self.time, at }))
        });
        readings.collect()
    }

    fn checksum(&self) -> Checksum {
        let counters = self.counters.iter().map(|counters| state::BatchCounters {
            address: &counters.address,
            upload: counters.upload.map(Into::into),
            download: counters.download.map(Into::into),
            groups: counters.rating_groups.iter().map(GroupCounters::stored).collect(),
        });
        let content = state::BatchContent { is_total: self.kind == CounterKind::Total, counters: counters.collect() };
        Checksum(crc32fast::hash(&format::encode(&content)))
    }
}

impl AddressCounters {
    fn usage(&self, group_count: u16) -> Result<(Usage, Groups), String> {
        let mut groups = Groups::default();
        for &GroupCounters { group, upload, download } in &self.rating_groups {
            if group_count > 0 && group.0 >= group_count {
                return Err(format!("there is no rating group {}: rating_groups.count is {group_count}", group.0));
            }
            groups.add(group, Usage { upload, download });
        }
        let sum = groups.total();
        let usage =
            Usage { upload: self.upload.unwrap_or(sum.upload), download: self.download.unwrap_or(sum.download) };
        if usage.has_fewer_octets_than(sum) {
            return Err("its rating groups hold more octets than its totals".into());
        }
        Ok((usage, groups))
    }
}

impl GroupCounters {
    fn stored(&self) -> format::GroupUsage {
        format::GroupUsage { group: self.group.0, usage: Usage { upload: self.upload, download: self.download }.into() }
    }
}

impl BatchIds {
    /// Returns whether the batch is new, and remembers it.
    pub fn admit(&mut self, source: SourceId, batch: &CounterBatch, now: Time) -> Result<bool, CommandError> {
        let id = Name::new(&batch.id).map_err(|_| CommandError::Invalid("a batch's id has 1 to 253 bytes".into()))?;
        let checksum = batch.checksum();
        match self.0.get(&(source, id.clone())) {
            Some(known) if *known == checksum => Ok(false),
            Some(_) => Err(CommandError::BatchIdReused(id)),
            None => {
                self.0.put((source, id), checksum, now);
                Ok(true)
            }
        }
    }

    pub fn restore(&mut self, key: (SourceId, Name), checksum: u32, at: Time) {
        self.0.put_saved(key, Checksum(checksum), at);
    }

    pub fn expire(&mut self, now: Time, uptime: Duration) {
        self.0.expire_all(now, life_while_running(ID_LIFE, uptime), MAX_IDS);
    }

    pub fn has_unsaved(&self) -> bool {
        self.0.has_unsaved()
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.0
    }
}

impl StoredEntry<(SourceId, Name)> for Checksum {
    fn change(&self, (source, id): &(SourceId, Name), at: u64) -> Change {
        Change::Batch { source: source.0, id: id.into(), at, checksum: self.0 }
    }
}
