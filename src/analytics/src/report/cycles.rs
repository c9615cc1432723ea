//! The periods that are being summed up, and the making of their records once they have ended.

use std::collections::{BTreeMap, VecDeque};

use format::{Damaged, Storable, pipeline as stored, storable_enum, storable_newtype, storable_struct};
use types::{Stamp, Time};

use super::ranking::{Metric, Ranking, Scope};
use super::stages::LogPosition;
use super::subscribers::{Subscriber, Tally};
use super::{Boundary, KvTable, ReportError, Settings, StageContext};

/// What a cycle is kept for. Roles whose periods are the same share one cycle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Usage,
    Short,
    Long,
    Peak,
}

/// Cycles are numbered from 1 as they open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CycleId(u64);

#[derive(Clone, Debug, PartialEq)]
pub struct Cycle {
    pub id: CycleId,
    pub(super) opened: LogPosition,
    /// These are the period's, unless a change of settings has cut it short.
    pub start: Stamp,
    pub end: Stamp,
    period: (Stamp, Stamp),
    roles: Vec<Role>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cycles {
    pub newest: CycleId,
    pub last_cut: Stamp,
    pub open: Vec<Cycle>,
    /// They have ended at a boundary, and take what passed before its time until it is closed.
    pub waiting: Vec<(Time, Cycle)>,
    /// They are worked through in steps, beside the log, so that midnight holds up no session record.
    closing: VecDeque<Closing>,
}

#[derive(Clone, Debug, PartialEq)]
struct Closing {
    cycle: Cycle,
    arrived: Stamp,
    /// The last subscriber that is done; `None` once all are, and only the rankings are left.
    after: Option<Vec<u8>>,
}

storable_enum!(Role => stored::Role { Usage, Short, Long, Peak });
storable_newtype!(CycleId => u64);
storable_struct!(Cycle => stored::Cycle { id, opened, start, end, period, roles });
storable_struct!(Closing => stored::ClosingCycle { cycle, arrived, after });

/// Without those that wait, which are stored apart.
impl Storable for Cycles {
    type Stored = stored::Cycles;

    fn to_stored(&self) -> stored::Cycles {
        let Self { newest, last_cut, open, closing, waiting: _ } = self;
        stored::Cycles { newest: newest.0, last_cut: last_cut.0, open: open.to_stored(), closing: closing.to_stored() }
    }

    fn from_stored(stored::Cycles { newest, last_cut, open, closing }: stored::Cycles) -> Result<Self, Damaged> {
        Ok(Self {
            newest: CycleId(newest),
            last_cut: Stamp(last_cut),
            open: Storable::from_stored(open)?,
            waiting: Vec::new(),
            closing: Storable::from_stored(closing)?,
        })
    }
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Usage => "usage",
            Self::Short => "short",
            Self::Long => "long",
            Self::Peak => "peak",
        }
    }
}

impl Cycle {
    fn ranked_roles(&self) -> impl Iterator<Item = Role> {
        self.roles.iter().copied().filter(|role| *role != Role::Usage)
    }
}

impl Cycles {
    /// For a log whose first cut is gone, because the stages' own state was removed.
    pub fn begin(&mut self, position: LogPosition, settings: &Settings) {
        if self.open.is_empty() {
            self.cut(position.arrived, position, settings);
        }
    }

    /// From here on, usage belongs to the periods around `instant`.
    pub fn cut(&mut self, instant: Stamp, position: LogPosition, settings: &Settings) {
        let ended = self.turn_to(instant, position, settings);
        self.closing.extend(ended.into_iter().map(|cycle| Closing::of(cycle, position)));
    }

    pub fn end_period(&mut self, boundary: Boundary, position: LogPosition, settings: &Settings) {
        let ended = self.turn_to(boundary.begins, position, settings);
        self.waiting.extend(ended.into_iter().map(|cycle| (boundary.at, cycle)));
    }

    pub fn close_period(&mut self, boundary: Boundary, position: LogPosition) {
        let closed = self.waiting.extract_if(.., |(at, _)| *at <= boundary.at);
        self.closing.extend(closed.map(|(_, cycle)| Closing::of(cycle, position)));
    }

    /// For each role, the cycle that takes usage from before the boundary at `until`; without one, the latest usage.
    pub fn taking(&self, until: Option<Time>) -> impl Iterator<Item = CycleId> {
        let waiting = self.waiting.iter().filter(move |(at, _)| until.is_some_and(|until| until <= *at));
        let mut served = [false; Role::Peak as usize + 1];
        let takers = waiting.map(|(_, cycle)| cycle).chain(&self.open).filter(move |cycle| {
            let is_first = cycle.roles.iter().any(|role| !served[*role as usize]);
            for role in &cycle.roles {
                served[*role as usize] = true;
            }
            is_first
        });
        takers.map(|cycle| cycle.id)
    }

    /// Returns the cycles that end.
    fn turn_to(&mut self, instant: Stamp, position: LogPosition, settings: &Settings) -> Vec<Cycle> {
        let mut wanted: BTreeMap<(Stamp, Stamp), Vec<Role>> = BTreeMap::new();
        for (role, period) in settings.periods.iter().filter(|(_, period)| settings.calendar.covers(*period, instant)) {
            wanted.entry(settings.calendar.around(*period, instant)).or_default().push(*role);
        }
        let has_ended = |cycle: &mut Cycle| wanted.get(&cycle.period) != Some(&cycle.roles);
        let mut ended: Vec<Cycle> = self.open.extract_if(.., has_ended).collect();
        for cycle in ended.iter_mut().filter(|cycle| (cycle.start..cycle.end).contains(&instant)) {
            cycle.end = instant;
        }
        wanted.retain(|period, _| self.open.iter().all(|cycle| cycle.period != *period));
        for (period, roles) in wanted {
            let before =
                ended.iter().filter(|old| old.end <= instant && old.roles.iter().any(|role| roles.contains(role)));
            let start = before.map(|old| old.end).fold(period.0, Stamp::max);
            self.newest.0 += 1;
            self.open.push(Cycle { id: self.newest, opened: position, start, end: period.1, period, roles });
        }
        self.last_cut = instant;
        ended
    }

    /// Those with this role that have not been closed, oldest first.
    pub fn unclosed(&self, role: Role) -> impl Iterator<Item = &Cycle> {
        self.waiting.iter().map(|(_, cycle)| cycle).chain(&self.open).filter(move |cycle| cycle.roles.contains(&role))
    }

    pub fn is_closing_usage(&self) -> bool {
        self.closing.iter().any(|closing| closing.cycle.roles.contains(&Role::Usage))
    }

    /// Whether shares of this cycle must still be kept.
    pub fn needs(&self, id: CycleId) -> bool {
        let ended =
            self.waiting.iter().map(|(_, cycle)| cycle).chain(self.closing.iter().map(|closing| &closing.cycle));
        self.open.iter().chain(ended).any(|cycle| cycle.id == id)
    }

    pub fn is_closing(&self) -> bool {
        !self.closing.is_empty()
    }

    pub fn close_some(&mut self, context: &mut StageContext<'_>) -> Result<(), ReportError> {
        let Some(mut closing) = self.closing.pop_front() else { return Ok(()) };
        if let Some(after) = &closing.after {
            closing.after = self.close_subscribers(&closing, after, context)?;
        } else if !emit_rankings(&closing, context)? {
            return Ok(());
        }
        self.closing.push_front(closing);
        Ok(())
    }

    /// Returns the last subscriber of this step, if there was any.
    fn close_subscribers(
        &self,
        closing: &Closing,
        after: &[u8],
        context: &mut StageContext<'_>,
    ) -> Result<Option<Vec<u8>>, ReportError> {
        let Closing { cycle, arrived, .. } = closing;
        let settings = context.settings;
        let items = context.kv.step(KvTable::Subscribers, after)?;
        let subscribers: Vec<Subscriber> = items.iter().map(Subscriber::unpack).collect::<Result<_, _>>()?;
        let mut candidates: BTreeMap<Scope, Vec<(&Subscriber, Tally)>> = BTreeMap::new();
        for subscriber in &subscribers {
            if cycle.roles.contains(&Role::Usage) {
                for record in subscriber.usage(cycle, &settings.gateway, *arrived) {
                    context.batches.emit(record);
                }
            }
            if cycle.roles.contains(&Role::Long) {
                for record in subscriber.totals(cycle, &settings.gateway, *arrived) {
                    context.batches.emit(record);
                }
            }
            if cycle.ranked_roles().next().is_some() {
                for (scope, tally) in subscriber.standings(cycle, settings.top_by_package) {
                    candidates.entry(scope).or_default().push((subscriber, tally));
                }
            }
        }
        for (scope, candidates) in candidates {
            let key = scope.to_bytes();
            let mut ranking: Ranking = context.kv.get(KvTable::Rankings, &key)?.unwrap_or_default();
            let offer = |(subscriber, tally)| ranking.offer(settings.top_count, subscriber, tally);
            if candidates.into_iter().map(offer).filter(|placed| *placed).count() > 0 {
                context.kv.put(KvTable::Rankings, &key, &ranking)?;
            }
        }
        for mut subscriber in subscribers {
            // A row that is still needed sheds this cycle's shares when it is next written.
            if !subscriber.keep_needed(self) {
                subscriber.remove(context.kv)?;
            }
        }
        Ok(items.last().map(|(last, _)| last.clone()))
    }
}

impl Closing {
    fn of(cycle: Cycle, position: LogPosition) -> Self {
        Self { cycle, arrived: position.arrived, after: Some(Vec::new()) }
    }
}

/// Returns whether there were any.
fn emit_rankings(
    Closing { cycle, arrived, .. }: &Closing,
    context: &mut StageContext<'_>,
) -> Result<bool, ReportError> {
    let items = context.kv.step(KvTable::Rankings, &[])?;
    for (key, data) in &items {
        let scope = Scope::from_bytes(key)?;
        let ranking = Ranking::from_bytes(data)?;
        for (role, metric) in cycle.ranked_roles().flat_map(|role| Metric::ALL.map(|metric| (role, metric))) {
            let records = ranking.records(cycle, role, &scope, metric, &context.settings.gateway, *arrived);
            for record in records {
                context.batches.emit(record);
            }
        }
        context.kv.remove(KvTable::Rankings, key)?;
    }
    Ok(!items.is_empty())
}
