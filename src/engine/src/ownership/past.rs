//! Who held an address within the last hour, and who pays for the flows that come after they have left.

use std::ops::Range;
use std::time::Duration;

use format::state::{self, Change};
use format::{Storable, storable_enum, storable_struct};
use types::{ExporterId, Name, Prefix, PrefixTable, SessionId, Time, Unbilled};

use crate::journal::{Journaled, StoredEntry};
use crate::outbox::Seq;
use crate::recent::RecentMap;
use crate::session::{Binding, Payer, Phase};

/// How long an earlier holder is remembered, and how many for one address.
pub const MEMORY: Duration = Duration::from_secs(3600);
const MAX_PAST: usize = 16;

pub struct PastAssignments {
    /// For each prefix, in the order in which they ended.
    lists: RecentMap<Prefix, Vec<PastAssignment>>,
    /// The same keys, for look-up by address.
    index: PrefixTable<()>,
    /// [`MEMORY`], or longer if Stops are held for longer.
    memory: Duration,
}

/// The time for which somebody held an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PastAssignment {
    pub user: Name,
    pub from: Time,
    pub until: Time,
    /// If we only inferred its end, its NAS's last word of it. Another claim may reach back to that.
    pub last_record: Option<Time>,
    /// The last session, which takes late flows for as long as its Stop is held.
    pub session: SessionId,
    pub stop: Option<Seq>,
    /// Who exports its NAS's own flows.
    pub exporter: Option<ExporterId>,
    /// Somebody else has held it at the same time.
    pub is_shared: bool,
    pub late_usage: LateUsage,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LateUsage {
    Billed(Box<Payer>),
    Unbilled(Unbilled),
}

impl Default for PastAssignments {
    fn default() -> Self {
        Self { lists: RecentMap::default(), index: PrefixTable::default(), memory: MEMORY }
    }
}

impl PastAssignments {
    pub fn set_late_flow_wait(&mut self, wait: Duration) {
        self.memory = MEMORY.max(wait);
    }

    /// Whether somebody has lately given up `prefix`, or one around it.
    pub fn was_held(&self, prefix: Prefix) -> bool {
        self.index.covering(prefix).next().is_some()
    }

    /// The earlier holders of exactly this.
    pub fn of(&self, prefix: Prefix) -> &[PastAssignment] {
        self.lists.get(&prefix).map_or(&[], Vec::as_slice)
    }

    /// The earlier holders of `prefix` and of those around it, each with the length of what it held.
    pub fn around(&self, prefix: Prefix, now: Time) -> impl Iterator<Item = (u8, &PastAssignment)> {
        let lists = self.index.covering(prefix).map(|(held, ())| (held.length(), self.of(*held)));
        let all = lists.flat_map(|(length, list)| list.iter().map(move |past| (length, past)));
        all.filter(move |(_, past)| now < past.until + self.memory)
    }

    /// The earlier holders of the parts of `whole`.
    pub fn within(&self, whole: Prefix) -> impl Iterator<Item = &PastAssignment> {
        // Prefixes are ordered by address and then by length, so the parts follow the whole.
        let parts = self.lists.range(whole..).take_while(move |(part, _)| whole.contains(**part));
        parts.filter(move |(part, _)| **part != whole).flat_map(|(_, list)| list)
    }

    /// The last to give up `prefix`, or one around it.
    pub fn last(&self, prefix: Prefix, now: Time) -> Option<&PastAssignment> {
        self.around(prefix, now).map(|(_, past)| past).max_by_key(|past| past.until)
    }

    pub fn all(&self) -> impl Iterator<Item = (Prefix, &[PastAssignment])> {
        self.lists.iter().map(|(prefix, list)| (*prefix, list.as_slice()))
    }

    pub fn remember(&mut self, prefix: Prefix, past: PastAssignment, now: Time) {
        self.revise(prefix, now, |list| list.push(past));
    }

    /// A claim to `time` ends the assignments whose end we had only guessed, as far as it may.
    pub fn give_way(&mut self, prefix: Prefix, time: &Range<Time>, now: Time) {
        let shortened = |past: &PastAssignment| {
            Some(past.last_record?.max(time.start)).filter(|until| *until < past.until && past.from < time.end)
        };
        if self.of(prefix).iter().any(|past| shortened(past).is_some()) {
            self.revise(prefix, now, |list| {
                for past in list {
                    past.until = shortened(past).unwrap_or(past.until);
                }
            });
        }
    }

    /// Returns whether there are any such.
    pub fn mark_shared(&mut self, prefix: Prefix, is_meant: impl Fn(&PastAssignment) -> bool, now: Time) -> bool {
        let has_any = self.of(prefix).iter().any(&is_meant);
        if has_any {
            self.revise(prefix, now, |list| {
                for past in list {
                    past.is_shared |= is_meant(past);
                }
            });
        }
        has_any
    }

    /// The user's NAS says that its session was over by `at`. Returns that assignment, as it is now.
    pub fn end_by(&mut self, prefix: Prefix, user: &Name, at: Time, now: Time) -> Option<PastAssignment> {
        let index = self.of(prefix).iter().rposition(|past| past.user == *user && past.from <= at)?;
        let known = &self.of(prefix)[index];
        let ended = PastAssignment { until: known.until.min(at), last_record: None, ..known.clone() };
        self.revise(prefix, now, |list| list[index] = ended.clone());
        Some(ended)
    }

    /// Forgets the past of one prefix, if any is too old or there are more than `most`. Returns it, and its last end.
    pub fn expire(&mut self, now: Time, most: usize) -> Option<(Prefix, Time)> {
        let (prefix, at, list) = self.lists.expire(now, self.memory, most)?;
        self.index.remove(prefix);
        Some((prefix, list.last().map_or(at, |last| last.until)))
    }

    pub fn restore(&mut self, prefix: Prefix, list: Vec<PastAssignment>, at: Time) {
        self.lists.put_saved(prefix, list, at);
        self.index.insert(prefix, ());
    }

    pub fn has_unsaved(&self) -> bool {
        self.lists.has_unsaved()
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.lists
    }

    fn revise(&mut self, prefix: Prefix, now: Time, revise: impl FnOnce(&mut Vec<PastAssignment>)) {
        let mut list = self.lists.remove_saved(&prefix).unwrap_or_default();
        revise(&mut list);
        list.sort_by_key(|past| past.until);
        let old = list.iter().take_while(|past| past.until + self.memory <= now).count();
        list.drain(..old.min(list.len().saturating_sub(1)));
        if list.len() > MAX_PAST {
            // The two oldest become one whose holder is unknown, so that their flows go to nobody else.
            let oldest = list.remove(0);
            list[0] = PastAssignment::unknown(prefix, oldest.from.min(list[0].from), list[0].until);
        }
        self.lists.put(prefix, list, now);
        self.index.insert(prefix, ());
    }
}

impl PastAssignment {
    /// Its end counts as stated, and its session as having no Stop.
    pub fn of(binding: &Binding, prefix: Prefix, until: Time) -> Self {
        let held = binding.held(prefix);
        let late_usage = match binding.phase() {
            _ if !binding.takes_flows() => LateUsage::Unbilled(Unbilled::Filtered),
            Phase::Off => LateUsage::Unbilled(Unbilled::ServiceOff),
            Phase::Rejected => LateUsage::Unbilled(Unbilled::Rejected),
            _ if !binding.is_admitted() => LateUsage::Unbilled(Unbilled::NoSession),
            _ => LateUsage::Billed(Box::new(Payer::of(binding))),
        };
        Self {
            user: binding.login().clone(),
            from: held.since,
            until: until.max(held.since),
            last_record: None,
            session: binding.session_id(),
            stop: None,
            exporter: binding.nas().map(|nas| nas.exporter),
            is_shared: held.is_shared,
            late_usage,
        }
    }

    fn unknown(prefix: Prefix, from: Time, until: Time) -> Self {
        Self {
            user: Name::of_prefix(prefix),
            from,
            until,
            last_record: None,
            session: SessionId::default(),
            stop: None,
            exporter: None,
            is_shared: false,
            late_usage: LateUsage::Unbilled(Unbilled::Late),
        }
    }
}

impl StoredEntry<Prefix> for Vec<PastAssignment> {
    fn change(&self, prefix: &Prefix, at: u64) -> Change {
        Change::PastAssignments { prefix: prefix.to_stored(), at, past: self.to_stored() }
    }
}

storable_struct!(PastAssignment => state::PastAssignment {
    user, from, until, last_record, session, stop, exporter, is_shared, late_usage,
});
storable_enum!(LateUsage => state::LateUsage { Billed(payer), Unbilled(reason) });
