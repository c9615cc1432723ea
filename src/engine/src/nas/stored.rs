//! The tracker's sessions to the journal and back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use format::state::{self, Change};
use format::{Damaged, Storable, storable_struct};
use types::{Name, SourceId, Time};

use super::NasTracker;
use super::reading::NasReading;
use super::tracker::{EndedSession, NasSession, SessionKey};
use crate::journal::{Journaled, Row, StoredEntry, continue_map_checkpoint};
use crate::session::Slot;

/// A map that knows which entries the journal lacks.
#[derive(Default)]
pub(super) struct LiveSessions {
    sessions: BTreeMap<SessionKey, NasSession>,
    unsaved: BTreeSet<SessionKey>,
    checkpoint_from: Option<Bound<SessionKey>>,
}

impl LiveSessions {
    pub fn get(&self, key: &SessionKey) -> Option<&NasSession> {
        self.sessions.get(key)
    }

    pub fn with_id(&self, id: &Name) -> impl Iterator<Item = &NasSession> {
        self.sessions.range((id.clone(), SourceId(0))..=(id.clone(), SourceId(u16::MAX))).map(|(_, session)| session)
    }

    pub fn insert(&mut self, key: SessionKey, session: NasSession) {
        self.unsaved.insert(key.clone());
        self.sessions.insert(key, session);
    }

    pub fn remove(&mut self, key: &SessionKey) -> Option<NasSession> {
        self.unsaved.insert(key.clone());
        self.sessions.remove(key)
    }
}

impl Journaled for LiveSessions {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for key in std::mem::take(&mut self.unsaved) {
            row.push(&live_change(&key, self.sessions.get(&key)));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        continue_map_checkpoint(&self.sessions, &mut self.checkpoint_from, row, up_to, |key, session| {
            live_change(key, Some(session))
        })
    }
}

impl NasTracker {
    pub fn restore_live(&mut self, key: SessionKey, stored: Option<state::NasSession>) -> Result<(), Damaged> {
        let Some(stored) = stored else {
            self.live.sessions.remove(&key);
            return Ok(());
        };
        let session = NasSession {
            slot: Slot(stored.slot),
            user: stored.user.try_into()?,
            addresses: stored.addresses.into(),
            since: Time::from_millis(stored.since),
            own_start: stored.own_start,
            unique_key: stored.unique_key.map(TryInto::try_into).transpose()?,
            reading: stored.reading.map(NasReading::from_stored).transpose()?.map(Box::new),
            is_stopping: false,
        };
        self.live.sessions.insert(key, session);
        Ok(())
    }

    pub fn restore_ended(&mut self, key: SessionKey, stored: state::EndedNasSession, at: Time) -> Result<(), Damaged> {
        self.ended.put_saved(key, EndedSession::from_stored(stored)?, at);
        Ok(())
    }

    /// Each live session's id, with the binding that it has made.
    pub fn bindings(&self) -> impl Iterator<Item = (&Name, Slot)> {
        self.live.sessions.iter().map(|((id, _), session)| (id, session.slot))
    }

    /// Call it once the journal is read.
    pub fn resume(&mut self, manifest: &state::Manifest) {
        self.complete_since = Time::from_millis(manifest.nas_sessions_since);
        let sessions = self.live.sessions.values();
        self.by_unique_key = sessions.filter_map(|session| Some((session.unique_key.clone()?, session.slot))).collect();
    }

    pub fn save(&self, manifest: &mut state::Manifest) {
        manifest.nas_sessions_since = self.complete_since.millis();
    }

    pub fn has_unsaved(&self) -> bool {
        !self.live.unsaved.is_empty() || self.ended.has_unsaved()
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 2] {
        [&mut self.live, &mut self.ended]
    }
}

fn live_change((id, source): &SessionKey, session: Option<&NasSession>) -> Change {
    let stored = |session: &NasSession| state::NasSession {
        slot: session.slot.0,
        user: (&session.user).into(),
        addresses: (&session.addresses).into(),
        since: session.since.millis(),
        own_start: session.own_start,
        unique_key: session.unique_key.as_ref().map(Into::into),
        reading: session.reading.as_deref().map(NasReading::to_stored),
    };
    Change::NasSession { source: source.0, id: id.into(), session: session.map(stored).map(Box::new) }
}

impl StoredEntry<SessionKey> for EndedSession {
    fn change(&self, (id, source): &SessionKey, at: u64) -> Change {
        Change::EndedNasSession { source: source.0, id: id.into(), at, session: Box::new(self.to_stored()) }
    }
}

storable_struct!(EndedSession => state::EndedNasSession { at, user, addresses, session, may_return, own_start, reading });
storable_struct!(NasReading => state::NasReading { usage, has_gigawords, stamp, session_time, at });
