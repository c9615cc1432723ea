//! A session's counters, and their parts on each side of the open boundaries of periods.

use format::{Damaged, Storable, state};
use smallvec::SmallVec;
use types::{Groups, RatedUsage, Time, Usage};

use crate::periods::Boundary;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub started: Time,
    pub usage: Usage,
    pub groups: Groups,
    /// How many of the octets billing has confirmed. Without billing, all of them count as that.
    pub confirmed: u64,
    extra: Option<Box<Extra>>,
}

/// What most sessions do without, most of the time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Extra {
    free: Groups,
    /// By boundary, how much of the whole passed after it, and before the next. That of a closed one means nothing.
    later: SmallVec<[(Time, RatedUsage); 1]>,
}

/// The usage before the first of some boundaries, and that after each of them.
pub type Parts = SmallVec<[RatedUsage; 2]>;

impl Counters {
    pub fn new(started: Time) -> Self {
        Self { started, ..Self::default() }
    }

    /// Acct-Session-Time.
    pub fn seconds_until(&self, time: Time) -> u32 {
        u32::try_from(time.since(self.started).as_secs()).unwrap_or(u32::MAX)
    }

    /// The traffic that `usage` and `groups` leave out.
    pub fn free(&self) -> Groups {
        self.extra.as_ref().map(|extra| extra.free.clone()).unwrap_or_default()
    }

    pub fn has_traffic(&self) -> bool {
        !self.usage.is_zero() || self.extra.as_ref().is_some_and(|extra| !extra.free.is_empty())
    }

    pub fn total(&self) -> RatedUsage {
        RatedUsage { usage: self.usage, groups: self.groups.clone(), free: self.free() }
    }

    pub fn parts(&self, open: &[Boundary]) -> Parts {
        let later = self.extra.as_ref().map_or(&[][..], |extra| &extra.later);
        let mut parts: Parts = [self.total()].into_iter().collect();
        for boundary in open {
            let piece = later.iter().find(|(since, _)| *since == boundary.at);
            let piece = piece.map(|(_, piece)| piece.clone()).unwrap_or_default();
            parts[0] -= &piece;
            parts.push(piece);
        }
        parts
    }

    /// With other `parts` in the place of its own.
    pub fn with_parts(&self, parts: &[RatedUsage], open: &[Boundary]) -> Self {
        let mut counters = Self { started: self.started, confirmed: self.confirmed, ..Self::default() };
        let boundaries = [None].into_iter().chain(open.iter().map(|boundary| Some(boundary.at)));
        for (part, since) in parts.iter().zip(boundaries).filter(|(part, _)| !part.is_zero()) {
            counters.usage += part.usage;
            counters.groups.add_all(&part.groups);
            counters.add_free(&part.free, since);
            if let Some(since) = since {
                let later = counters.later_mut(since);
                later.usage = part.usage;
                later.groups = part.groups.clone();
            }
        }
        counters
    }

    /// For noting that some of what it has been credited passed after the boundary at `since`.
    pub(super) fn later_mut(&mut self, since: Time) -> &mut RatedUsage {
        let later = &mut self.extra.get_or_insert_default().later;
        let index = later.iter().position(|(own, _)| *own == since).unwrap_or_else(|| {
            later.push((since, RatedUsage::default()));
            later.len() - 1
        });
        &mut later[index].1
    }

    pub(super) fn add_free(&mut self, free: &Groups, since: Option<Time>) {
        if free.is_empty() {
            return;
        }
        self.extra.get_or_insert_default().free.add_all(free);
        if let Some(since) = since {
            self.later_mut(since).free.add_all(free);
        }
    }

    pub(super) fn subtract(&mut self, used: &RatedUsage, since: Option<Time>) {
        self.usage = self.usage.growth_over(used.usage);
        self.groups.subtract(&used.groups);
        if let Some(extra) = &mut self.extra {
            extra.free.subtract(&used.free);
        }
        if let Some(since) = since {
            *self.later_mut(since) -= used;
        }
    }

    pub(super) fn clear_groups(&mut self) {
        self.groups = Groups::default();
        for (_, piece) in self.extra.iter_mut().flat_map(|extra| &mut extra.later) {
            piece.groups = Groups::default();
        }
    }

    pub(super) fn forget_boundaries_until(&mut self, closed: Time) {
        if let Some(extra) = &mut self.extra {
            extra.later.retain(|(since, _)| closed < *since);
        }
        self.extra.take_if(|extra| extra.free.is_empty() && extra.later.is_empty());
    }
}

impl Storable for Counters {
    type Stored = state::Counters;

    fn to_stored(&self) -> state::Counters {
        let later = self.extra.iter().flat_map(|extra| &extra.later);
        state::Counters {
            started: self.started.millis(),
            usage: self.usage.into(),
            groups: self.groups.to_stored(),
            confirmed: self.confirmed,
            free: self.free().to_stored(),
            later: later.map(Storable::to_stored).collect(),
        }
    }

    fn from_stored(stored: state::Counters) -> Result<Self, Damaged> {
        let state::Counters { started, usage, groups, confirmed, free, later } = stored;
        let extra = Extra { free: free.into(), later: Vec::from_stored(later)?.into() };
        let extra = (extra != Extra::default()).then(|| Box::new(extra));
        Ok(Self { started: Time::from_millis(started), usage: usage.into(), groups: groups.into(), confirmed, extra })
    }
}
