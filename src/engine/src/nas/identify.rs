//! Which session a record is of. Its id is unique only within one NAS, and only until that reboots.

use std::cmp::Reverse;

use types::Time;

use super::ended::{EndedKey, EndedSession, EndedSessions};
use super::nases::{Likeness, NasId, NasName, Nases};
use super::open::{OpenSessions, SessionKey};
use super::progress::Progress;
use super::record::{NasRecord, SLACK, Status};
use super::session::{NasSession, Relation};

/// Ended sessions with one id that are looked through.
const MAX_NAMESAKES: usize = 4096;

/// A record, with all that is known of the sessions that it may be of.
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub record: &'a NasRecord<'a>,
    pub nas: NasId,
    pub name: &'a NasName,
    pub nases: &'a Nases,
    pub open: &'a OpenSessions,
    pub ended: &'a EndedSessions,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Open(SessionKey),
    Ended(EndedKey),
    /// It was taken for ended, and `instead` for the next session under its id.
    Alive {
        ended: EndedKey,
        instead: Option<SessionKey>,
    },
    New {
        replaces: Option<SessionKey>,
    },
    /// It is new to us, and was over by this time.
    Bygone(Time),
}

impl<'a> Search<'a> {
    pub fn identify(self) -> Found {
        let record = self.record;
        let open = self.open_session();
        let is_closer =
            |one: NasId, other: NasId| one == self.nas && self.nases.likeness(other, self.name) == Likeness::Different;
        let ended = self.ended_sessions().filter(|(key, ended)| {
            ended.is_named_by(record, self.has_restarted_since(key.nas, ended.at))
                && open.is_none_or(|(theirs, open)| is_closer(key.nas, theirs.nas) || fits_better(ended, open, record))
        });
        let open_key = open.map(|(key, _)| key.clone());
        let fit = |(key, EndedSession { progress, .. }): &(&EndedKey, &EndedSession)| {
            let has_own_start = progress.has_own_start_of(record) == Some(true);
            Reverse((
                key.nas == self.nas,
                has_own_start,
                progress.has_beginning_of(record),
                progress.is_repeated_by(record),
            ))
        };
        if let Some((&key, ended)) = ended.min_by_key(fit) {
            let is_alive = ended.is_outlived_by(record);
            return if is_alive { Found::Alive { ended: key, instead: open_key } } else { Found::Ended(key) };
        }
        if let Some((key, open)) = open {
            match open.relation_of(record) {
                Relation::Own => return Found::Open(key.clone()),
                Relation::Earlier => return Found::Bygone(open.progress.began.max(record.clocks.at)),
                Relation::Later => {}
            }
        }
        match self.last_restart(self.nas).filter(|restart| record.clocks.at + SLACK <= *restart) {
            Some(restart) => Found::Bygone(restart),
            None => Found::New { replaces: open_key },
        }
    }

    /// The stopped session that a new one may be a replay of.
    pub fn original(self) -> Option<&'a EndedSession> {
        let may_be = |(key, ended): &(&EndedKey, &EndedSession)| {
            ended.may_be_replayed_by(self.record, self.has_restarted_since(key.nas, ended.at))
        };
        self.ended_sessions().find(may_be).map(|(_, ended)| ended)
    }

    /// Whether nothing of the record's session can have been billed before. No session that began after
    /// `complete_since` has been forgotten.
    pub fn is_surely_unseen(self, complete_since: Time) -> bool {
        let clocks = self.record.clocks;
        let forgotten_start = self.nases.get(self.nas).and_then(|nas| nas.forgotten_start);
        clocks.age.is_some()
            && clocks.began() >= complete_since
            && clocks.own_start().is_none_or(|own| Some(own) > forgotten_start)
            && self.ended.with_id(&self.record.id).nth(MAX_NAMESAKES).is_none()
    }

    fn open_session(self) -> Option<(&'a SessionKey, &'a NasSession)> {
        let namesakes = || self.open.with_id(&self.record.id);
        let elsewhere = || {
            namesakes().find(|(key, session)| {
                let has_its_address = self.record.addresses.is_empty() || session.shares_address_with(self.record);
                self.may_be_at(key.nas, &session.progress, has_its_address)
            })
        };
        namesakes().find(|(key, _)| key.nas == self.nas).or_else(elsewhere)
    }

    fn ended_sessions(self) -> impl Iterator<Item = (&'a EndedKey, &'a EndedSession)> {
        let addresses = &self.record.addresses;
        let is_sequel = self.record.status != Status::Start;
        self.ended.with_id(&self.record.id).take(MAX_NAMESAKES).filter(move |(key, ended)| {
            let has_its_address = ended.address.is_some_and(|own| addresses.is_empty() || addresses.contains(own));
            key.nas == self.nas || self.may_be_at(key.nas, &ended.progress, has_its_address && is_sequel)
        })
    }

    /// Whether the record may be of a session that is known at another NAS. A NAS may leave out or change its name,
    /// and may send by way of two sources.
    fn may_be_at(self, other: NasId, progress: &Progress, has_its_address: bool) -> bool {
        let record = self.record;
        let is_same_user = record.user.as_ref() == Some(&progress.user);
        let is_twin = has_its_address
            && is_same_user
            && (progress.has_beginning_of(record) || progress.has_own_start_of(record) == Some(true));
        match (self.nases.likeness(other, self.name), other.source == self.nas.source) {
            (Likeness::Possible | Likeness::Same, true) => !progress.has_other_user_than(record),
            (Likeness::Different, true) => {
                (is_twin || is_same_user && progress.is_repeated_by(record)) && record.status != Status::Start
            }
            (Likeness::Same, false) => is_twin || progress.is_repeated_by(record),
            _ => false,
        }
    }

    fn has_restarted_since(self, nas: NasId, time: Time) -> bool {
        self.last_restart(nas).is_some_and(|restart| time <= restart)
    }

    fn last_restart(self, nas: NasId) -> Option<Time> {
        Some(self.nases.get(nas)?.last_restart?.at)
    }
}

/// Whether a record that an ended session could have made is that one's, though another is open under its id.
fn fits_better(ended: &EndedSession, open: &NasSession, record: &NasRecord<'_>) -> bool {
    let (then, now) = (&ended.progress, &open.progress);
    if now.has_own_start_of(record) == Some(true) || then.has_other_user_than(record) {
        return false;
    }
    let is_replaying = now.counters.as_ref().is_some_and(|counters| counters.may_be_replay());
    let is_like_then = then.has_beginning_of(record) || then.is_repeated_by(record) && !is_replaying;
    then.has_own_start_of(record) == Some(true)
        || record.clocks.at + SLACK < now.began
        || is_like_then && !now.has_beginning_of(record)
        || now.has_other_user_than(record)
}
