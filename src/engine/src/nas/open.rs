//! The table of the sessions that their NASes have not ended.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::Duration;

use format::Storable;
use format::state::Change;
use types::{Name, SourceId, Time};

use super::NasId;
use super::session::{NasSession, Role};
use crate::journal::{Journaled, Row, continue_map_checkpoint};
use crate::session::Slot;

/// Further services of one session add no addresses to it.
const MAX_MEMBERS: usize = 64;

/// The id comes first, so that a session can be found without its NAS.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionKey {
    pub id: Name,
    pub nas: NasId,
}

#[derive(Default)]
pub struct OpenSessions {
    sessions: BTreeMap<SessionKey, NasSession>,
    /// The session that each names as its parent or its group, and its own id.
    members: BTreeSet<(SessionKey, Option<Name>)>,
    /// Those without a binding, by their last record. No binding's timeout looks after them.
    unbound: BTreeSet<(Time, SessionKey)>,
    by_unique_key: BTreeSet<(Name, Slot)>,
    counts: BTreeMap<NasId, usize>,
    unsaved: BTreeSet<SessionKey>,
    checkpoint_from: Option<Bound<SessionKey>>,
}

impl OpenSessions {
    pub fn get(&self, key: &SessionKey) -> Option<&NasSession> {
        self.sessions.get(key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&SessionKey, &NasSession)> {
        self.sessions.iter()
    }

    /// At any NAS.
    pub fn with_id<'a>(&'a self, id: &'a Name) -> impl Iterator<Item = (&'a SessionKey, &'a NasSession)> {
        let first = SessionKey { id: id.clone(), nas: NasId { source: SourceId(0), number: 0 } };
        self.sessions.range(first..).take_while(move |(key, _)| key.id == *id)
    }

    /// The sessions that name this one as their parent or their group.
    pub fn members(&self, parent: &SessionKey) -> Vec<(SessionKey, &NasSession)> {
        let own = self.members.range((parent.clone(), None)..).take_while(|(named, _)| named == parent);
        let keys = own.filter_map(|(_, id)| Some(SessionKey { id: id.clone()?, nas: parent.nas }));
        keys.filter_map(|key| Some((key.clone(), self.get(&key)?))).take(MAX_MEMBERS).collect()
    }

    pub fn unbound(&self) -> impl Iterator<Item = &SessionKey> {
        self.unbound.iter().map(|(_, key)| key)
    }

    /// The oldest without a binding, if it has been silent for `keep`, or if there are more than `most`.
    pub fn overdue(&self, now: Time, keep: Duration, most: usize) -> Option<SessionKey> {
        let oldest = self.unbound.first().filter(|(last, _)| *last + keep <= now || self.unbound.len() > most);
        oldest.map(|(_, key)| key.clone())
    }

    pub fn bindings_with_unique_key(&self, unique: &Name) -> Vec<Slot> {
        let same = self.by_unique_key.range((unique.clone(), Slot(0))..=(unique.clone(), Slot(u32::MAX)));
        same.map(|(_, slot)| *slot).collect()
    }

    pub fn count(&self, nas: NasId) -> usize {
        self.counts.get(&nas).copied().unwrap_or(0)
    }

    pub fn insert(&mut self, key: SessionKey, session: NasSession) {
        self.unsaved.insert(key.clone());
        self.set(key, Some(session));
    }

    pub fn remove(&mut self, key: &SessionKey) -> Option<NasSession> {
        self.unsaved.insert(key.clone());
        self.set(key.clone(), None)
    }

    /// Returns the one before. The journal does not hear of it.
    pub fn set(&mut self, key: SessionKey, session: Option<NasSession>) -> Option<NasSession> {
        let before = self.sessions.remove(&key);
        if let Some(before) = &before {
            self.index(&key, before, false);
        }
        if let Some(session) = session {
            self.index(&key, &session, true);
            self.sessions.insert(key, session);
        }
        before
    }

    pub fn has_unsaved(&self) -> bool {
        !self.unsaved.is_empty()
    }

    fn index(&mut self, key: &SessionKey, session: &NasSession, is_in: bool) {
        let count = self.counts.entry(key.nas).or_default();
        *count = if is_in { *count + 1 } else { *count - 1 };
        if let Role::Grouped(id) | Role::Service(id) = &session.role {
            toggle(&mut self.members, (SessionKey { id: id.clone(), nas: key.nas }, Some(key.id.clone())), is_in);
        }
        match (session.binding, &session.unique_key) {
            (None, _) => toggle(&mut self.unbound, (session.progress.last.at, key.clone()), is_in),
            (Some(slot), Some(unique)) => toggle(&mut self.by_unique_key, (unique.clone(), slot), is_in),
            (Some(_), None) => {}
        }
    }
}

impl Journaled for OpenSessions {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for key in std::mem::take(&mut self.unsaved) {
            row.push(&change(&key, self.sessions.get(&key)));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        continue_map_checkpoint(&self.sessions, &mut self.checkpoint_from, row, up_to, |key, session| {
            change(key, Some(session))
        })
    }
}

fn change(key: &SessionKey, session: Option<&NasSession>) -> Change {
    let session = session.map(|session| Box::new(session.to_stored()));
    Change::NasSession { nas: key.nas.to_stored(), id: key.id.to_stored(), session }
}

fn toggle<T: Ord>(set: &mut BTreeSet<T>, entry: T, is_in: bool) {
    _ = if is_in { set.insert(entry) } else { set.remove(&entry) };
}
