//! From a session's cumulative readings to what it has used since the last, between each two open boundaries.

use std::collections::BTreeMap;

use format::{Damaged, Storable, pipeline as stored};
use types::{RatedUsage, RatingGroup, Stamp, Time, Usage};

use super::Reading;
use super::cycles::CycleId;

/// `None` stands for the usage that was not sorted into groups.
pub type Group = Option<RatingGroup>;

/// A session's last reading.
#[derive(Default)]
pub struct LastReading {
    total: RatedUsage,
    /// How much of that passed after each boundary that was open.
    later: Vec<(Time, RatedUsage)>,
    pub counted: Counted,
}

/// The newest cycle that has counted a session, and each of its groups. So have those before it.
#[derive(Default)]
pub struct Counted {
    pub session: CycleId,
    pub groups: BTreeMap<Group, CycleId>,
}

/// What has changed of the usage that passed between two boundaries.
pub struct Change {
    /// The later boundary; `None` if the time has not ended.
    pub until: Option<Time>,
    /// An instant in its periods.
    pub date: Stamp,
    pub growth: Growth,
    /// Usage that was read since the last cut may have proved to be somebody else's.
    pub withdrawn: Growth,
}

pub struct Growth(pub RatedUsage);

impl LastReading {
    pub fn decode(bytes: &[u8]) -> Result<Self, Damaged> {
        let (stored::LastReading { usage, groups, counted, counted_groups }, end) = format::decode_extended(bytes)?;
        let stored::LastReadingEnd { free, later } = end.unwrap_or_default();
        Ok(Self {
            total: RatedUsage { usage: usage.into(), groups: groups.into(), free: free.into() },
            later: Storable::from_stored(later)?,
            counted: Counted {
                session: CycleId::from_stored(counted)?,
                groups: Storable::from_stored(counted_groups)?,
            },
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let format::RatedUsage { usage, groups, free } = self.total.to_stored();
        let counted = self.counted.session.to_stored();
        let counted_groups = self.counted.groups.to_stored();
        let end = stored::LastReadingEnd { free, later: self.later.to_stored() };
        format::encode(&(stored::LastReading { usage, groups, counted, counted_groups }, end))
    }

    /// Makes `reading` the last. Returns what has changed, earliest first, and the growth that no longer depends on an
    /// open boundary.
    pub fn replace(&mut self, reading: &Reading, is_last: bool, arrived: Stamp) -> (Vec<Change>, Growth) {
        let dating = reading.dating.as_ref();
        let later = dating.map_or(&[][..], |dating| &dating.later);
        let free = dating.map(|dating| dating.free.clone()).unwrap_or_default();
        let total = RatedUsage { usage: reading.usage, groups: reading.groups.clone(), free };
        let settled_before = self.settled();
        let mut rest_before = std::mem::replace(&mut self.total, total);
        let pieces = later.iter().map(|piece| (piece.since, piece.used.clone())).collect();
        let pieces_before = std::mem::replace(&mut self.later, pieces);

        let nothing = RatedUsage::default();
        let mut changes = Vec::with_capacity(1 + later.len());
        for (index, piece) in later.iter().enumerate() {
            let before = pieces_before.iter().find(|(since, _)| *since == piece.since).map_or(&nothing, |(_, own)| own);
            rest_before -= before;
            changes.push(Change::between(before, &piece.used, later.get(index + 1).map(|next| next.since), piece.date));
        }
        let settled = self.settled();
        let date = dating.map_or(arrived, |dating| dating.date);
        changes.insert(0, Change::between(&rest_before, &settled, later.first().map(|first| first.since), date));
        (changes, Growth::between(&settled_before, if is_last { &self.total } else { &settled }))
    }

    fn settled(&self) -> RatedUsage {
        let mut settled = self.total.clone();
        for (_, piece) in &self.later {
            settled -= piece;
        }
        settled
    }
}

impl Change {
    fn between(before: &RatedUsage, now: &RatedUsage, until: Option<Time>, date: Stamp) -> Self {
        Self { until, date, growth: Growth::between(before, now), withdrawn: Growth::between(now, before) }
    }

    pub fn is_empty(&self) -> bool {
        self.growth.0.is_zero() && self.withdrawn.0.is_zero()
    }
}

impl Growth {
    /// What is billed of it. The parts add up to the whole.
    pub fn groups(&self) -> impl Iterator<Item = (Group, Usage)> {
        let RatedUsage { usage, groups, .. } = &self.0;
        let ungrouped = Some((None, usage.growth_over(groups.total()))).filter(|(_, usage)| !usage.is_zero());
        groups.iter().map(|(group, usage)| (Some(group), usage)).chain(ungrouped)
    }

    /// The totals are what is billed, so the groups get no more than those have grown.
    fn between(before: &RatedUsage, now: &RatedUsage) -> Self {
        let mut growth = now.clone();
        growth -= before;
        let mut rest = growth.usage;
        let limited = growth.groups.iter().map(|(group, usage)| {
            let own = usage.growth_over(usage.growth_over(rest));
            rest = rest.growth_over(own);
            (group, own)
        });
        Self(RatedUsage { groups: limited.collect(), ..growth })
    }
}
