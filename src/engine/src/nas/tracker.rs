//! The NASes' sessions as the NASes see them, whatever we make of their addresses.

use std::cmp::Ordering;
use std::time::Duration;

use format::{Damaged, Storable, state};
use types::{Addresses, MAX_ADDRESSES, Name, SourceId, StopReason, Time};

use super::counters::{Growth, NasCounters};
use super::ended::{EndedKey, EndedSession, EndedSessions, group_hash};
use super::identify::{Found, Search};
use super::nases::{Likeness, NasId, NasName, Nases};
use super::news::{LateNews, News, Notice, SessionNews};
use super::open::{OpenSessions, SessionKey};
use super::progress::Progress;
use super::record::{MAX_DELAY, NasRecord, NasRestart, SLACK, Status, warn_of_delay};
use super::session::{NasSession, RESENDING, Role};
use super::vendors::{Parent, has_counters};
use crate::counters::Restart;
use crate::gaps::GapCause;
use crate::journal::Journaled;
use crate::quota::Restriction;
use crate::recent::life_while_running;
use crate::session::{Slot, Stop};

/// However few sessions the settings allow, so many ended ones are remembered.
const FEWEST_ENDED: usize = 10_000;

#[derive(Default)]
pub struct NasTracker {
    nases: Nases,
    open: OpenSessions,
    ended: EndedSessions,
    /// No session that began after this has been forgotten.
    complete_since: Time,
    notices: Vec<Notice>,
}

/// A record on its way into a session.
struct Arrival {
    key: SessionKey,
    session: NasSession,
    is_first: bool,
    /// Nothing of its counters can have been billed before.
    is_unseen: bool,
}

/// Records.
impl NasTracker {
    /// `None` if the source has too many NASes.
    pub fn nas(&mut self, source: SourceId, name: &NasName) -> Option<NasId> {
        self.nases.resolve(source, name, |nas| self.open.count(nas) == 0)
    }

    pub fn take(&mut self, record: &NasRecord<'_>, nas: NasId, name: &NasName, now: Time) -> News {
        if record.parent == Parent::Unnamed {
            return News::Nothing;
        }
        let search = Search { record, nas, name, nases: &self.nases, open: &self.open, ended: &self.ended };
        let found = search.identify();
        let is_unseen = search.is_surely_unseen(self.complete_since);
        let mut progress = Progress::new(record);
        if matches!(found, Found::New { .. })
            && record.status == Status::Start
            && let Some(original) = search.original()
            && let Some(then) = &original.progress.counters
        {
            progress.counters = Some(Box::new(NasCounters::suspecting_replay_of(then, original.progress.last.age)));
        }
        let key = SessionKey { id: record.id.clone(), nas };
        let (session, is_first) = match found {
            Found::Ended(ended) => return self.take_late(ended, record, is_unseen, now),
            Found::Bygone(at) => {
                let is_service = self.parent_of(record, nas, &progress).is_some();
                let session =
                    EndedSession { progress, address: None, at, has_stop: false, is_service, restrictions: Vec::new() };
                let ended = self.remember_bygone(&key, session, now);
                return self.take_late(ended, record, is_unseen, now);
            }
            Found::Open(known) => {
                let Some(session) = self.open.remove(&known) else { return News::Nothing };
                // Its binding belongs to its source, so it moves only within that.
                let key = if known.nas.source == nas.source { key } else { known };
                return self.take_open(Arrival { key, session, is_first: false, is_unseen }, record, now);
            }
            Found::Alive { ended, instead } => (self.revive(ended, instead, record), false),
            Found::New { replaces } => {
                self.replace(replaces, record, now);
                (None, true)
            }
        };
        let session = session.unwrap_or_else(|| NasSession::new(progress, Role::Subscriber));
        self.take_open(Arrival { key, session, is_first, is_unseen }, record, now)
    }

    pub fn take_notices(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    fn take_open(&mut self, mut arrival: Arrival, record: &NasRecord<'_>, now: Time) -> News {
        let Arrival { key, session, is_first, .. } = &mut arrival;
        if session.role == Role::Implied {
            session.progress = Progress { user: session.progress.user.clone(), ..Progress::new(record) };
        }
        if let Some(parent) = session.parent().cloned().or_else(|| self.parent_of(record, key.nas, &session.progress)) {
            return self.take_service(arrival, parent, record, now);
        }
        session.role = match &record.parent {
            Parent::Perhaps(group) => Role::Grouped(group.clone()),
            _ => Role::Subscriber,
        };
        let before = if *is_first { Addresses::default() } else { self.addresses_of(key, session) };
        self.adopt_members(key, session, record.clocks.at);

        let Arrival { key, mut session, is_first, is_unseen } = arrival;
        let previous = session.progress.last.at;
        let is_overtaken = session.progress.order_of(record) == Ordering::Less;
        let seems_younger =
            record.clocks.age.is_some() && session.progress.last.began() + SLACK < record.clocks.began();
        let growth = self.count(&mut session.progress, record, key.nas, is_unseen, Restart::Possible);
        if !is_overtaken {
            let had = session.addresses.clone();
            session.take_addresses(record);
            self.take_from_services(&key, &had.iter().filter(|own| !session.addresses.contains(own.prefix)).collect());
        }
        let stop = (record.status == Status::Stop).then(|| record.stop(stop_time(&session.progress, record, now)));
        let news = self.news(key, &session, &before, record);
        let news = SessionNews { is_first, seems_younger, previous, growth, stop, ..news };
        match stop {
            Some(stop) => self.close(&news.key, session, stop.at, true, now),
            None => self.open.insert(news.key.clone(), session),
        }
        if is_overtaken && stop.is_none() && growth.usage.is_zero() {
            News::Nothing
        } else {
            News::Session(Box::new(news))
        }
    }

    fn take_late(&mut self, key: EndedKey, record: &NasRecord<'_>, is_unseen: bool, now: Time) -> News {
        let Some(mut ended) = self.ended.get(&key).filter(|ended| !ended.is_service).cloned() else {
            return News::Nothing;
        };
        // Without a Stop, the session's counters are still running ones.
        let restart = if ended.has_stop { Restart::Excluded } else { Restart::Possible };
        let restart = if record.clocks.age.is_some() { restart } else { Restart::Excluded };
        let usage = self.count(&mut ended.progress, record, key.nas, is_unseen, restart).usage;
        let is_first_stop = record.status == Status::Stop && !ended.has_stop;
        let ended_at = is_first_stop.then(|| stop_time(&ended.progress, record, now));
        ended.has_stop |= is_first_stop;
        let is_first_address = ended.address.is_none() && !record.addresses.is_empty();
        let news = if is_first_address && ended.progress.counters.is_none() {
            Self::whole_session(&ended, key.nas, record, ended_at)
        } else {
            News::Late(LateNews { user: ended.progress.user.clone(), usage, ended_at })
        };
        ended.address = ended.address.or(record.addresses.prefixes().next());
        self.ended.put(key, ended, now);
        news
    }

    /// An ended session's addresses are named for the first time, so it is as if only now its Stop had come.
    fn whole_session(ended: &EndedSession, nas: NasId, record: &NasRecord<'_>, at: Option<Time>) -> News {
        let at = at.unwrap_or(if ended.has_stop { ended.at } else { record.clocks.at });
        let addresses: Addresses = record.addresses.iter().chain(record.routes.iter()).take(MAX_ADDRESSES).collect();
        News::Session(Box::new(SessionNews {
            key: SessionKey { id: record.id.clone(), nas },
            user: ended.progress.user.clone(),
            binding: None,
            added: addresses.clone(),
            addresses,
            is_first: true,
            seems_younger: false,
            previous: ended.progress.began,
            at,
            alive_until: None,
            counts_usage: false,
            growth: Growth::default(),
            stop: Some(record.stop(at)),
        }))
    }

    /// A session that has given way before we heard of it is remembered at once, and leaves the open one alone.
    fn remember_bygone(&mut self, key: &SessionKey, session: EndedSession, now: Time) -> EndedKey {
        let key = EndedKey::new(key, session.progress.began);
        if self.ended.get(&key).is_none() {
            self.ended.put(key, session, now);
        }
        key
    }

    /// What the record's counters add. First ones that may have been billed before only set the baseline.
    fn count(
        &mut self,
        progress: &mut Progress,
        record: &NasRecord<'_>,
        nas: NasId,
        is_unseen: bool,
        restart: Restart,
    ) -> Growth {
        let is_first = !progress.has_start && progress.counters.as_ref().is_some_and(|counters| counters.is_unread());
        let growth = progress.advance(record, restart);
        if is_first && !is_unseen && has_counters(record.attributes) {
            let (from, to) = (record.clocks.began(), record.clocks.at);
            self.notices.push(Notice::Gap { cause: GapCause::FirstTotal, source: nas.source, from, to });
            return Growth::default();
        }
        growth
    }

    /// As of the record. The caller fills in what the record's own session has brought.
    fn news(&self, key: SessionKey, session: &NasSession, before: &Addresses, record: &NasRecord<'_>) -> SessionNews {
        let addresses = self.addresses_of(&key, session);
        SessionNews {
            key,
            user: session.progress.user.clone(),
            binding: session.binding,
            added: addresses.iter().filter(|address| !before.contains(address.prefix)).collect(),
            addresses,
            is_first: false,
            seems_younger: false,
            previous: session.progress.last.at,
            at: record.clocks.at,
            alive_until: session.progress.alive_until(record),
            counts_usage: session.progress.counters.is_some(),
            growth: Growth::default(),
            stop: None,
        }
    }

    /// The NAS has begun another session under this one's id.
    fn replace(&mut self, key: Option<SessionKey>, record: &NasRecord<'_>, now: Time) {
        let Some((key, session)) = key.and_then(|key| self.open.remove(&key).map(|session| (key, session))) else {
            return;
        };
        let reason = match (session.shares_address_with(record), session.progress.has_other_user_than(record)) {
            (false, _) => StopReason::TransferSessionId,
            (true, false) => StopReason::ChangeSessionId,
            (true, true) => StopReason::UserRequest,
        };
        let at = record.clocks.began().max(session.progress.last.at);
        self.notices.extend(session.binding.map(|slot| Notice::Replaced(slot, Stop::new(reason, at))));
        self.close(&key, session, at, false, now);
    }

    /// A session that was taken for its successor never was one. What was billed for that is this one's.
    fn revive(&mut self, key: EndedKey, instead: Option<SessionKey>, record: &NasRecord<'_>) -> Option<NasSession> {
        let EndedSession { mut progress, at, restrictions, .. } = self.ended.remove(&key)?;
        progress.last.at = at;
        let mut session = NasSession { restrictions, ..NasSession::new(progress, Role::Subscriber) };
        session.take_addresses(record);
        let Some((key, phantom)) = instead.and_then(|key| self.open.remove(&key).map(|open| (key, open))) else {
            return Some(session);
        };
        if let Some((own, billed)) = session.progress.counters.as_mut().zip(phantom.progress.counters.as_ref()) {
            own.include(billed);
        }
        let stop = Stop::new(StopReason::ChangeSessionId, record.clocks.at);
        self.notices.extend(phantom.binding.map(|slot| Notice::Replaced(slot, stop)));
        // Should it be real after all, its counters must not count from zero again.
        self.close(&key, phantom, stop.at, true, record.arrived);
        Some(session)
    }

    /// The session must have left the open ones. Its services end with it.
    fn close(&mut self, key: &SessionKey, session: NasSession, at: Time, has_stop: bool, now: Time) {
        let services = self.open.members(key).into_iter().filter(|(_, member)| member.parent().is_some());
        for service_key in services.map(|(key, _)| key).collect::<Vec<SessionKey>>() {
            if let Some(service) = self.open.remove(&service_key) {
                self.close(&service_key, service, at, false, now);
            }
        }
        let is_service = session.parent().is_some();
        let address = session.addresses.prefixes().next();
        let progress = session.progress;
        if let Some(counters) = progress.counters.as_ref().filter(|_| !has_stop) {
            let from = if counters.is_unread() { progress.began } else { progress.last.at };
            self.notices.push(Notice::Gap { cause: GapCause::NoStop, source: key.nas.source, from, to: at });
        }
        let key = EndedKey::new(key, progress.began);
        let ended = EndedSession { progress, address, at, has_stop, is_service, restrictions: session.restrictions };
        if let (Role::Grouped(group), Some(_)) = (&session.role, &ended.progress.counters) {
            self.ended.put(EndedKey { id_hash: group_hash(group), ..key }, ended.clone(), now);
        }
        self.ended.put(key, ended, now);
    }
}

/// Parents and services.
impl NasTracker {
    /// The id of the subscriber's session that a record's own is a part of.
    fn parent_of(&self, record: &NasRecord<'_>, nas: NasId, own: &Progress) -> Option<Name> {
        let (Parent::Stated(id) | Parent::Perhaps(id)) = &record.parent else { return None };
        match self.open.get(&SessionKey { id: id.clone(), nas }) {
            Some(session) => Some(session.parent().unwrap_or(id).clone()).filter(|parent| *parent != record.id),
            None if matches!(record.parent, Parent::Stated(_)) => Some(id.clone()),
            None => self.last_ended(id, nas).is_some_and(|ended| ended.has_included(own, record)).then(|| id.clone()),
        }
    }

    fn last_ended(&self, id: &Name, nas: NasId) -> Option<&EndedSession> {
        self.ended.with_id(id).find(|(key, _)| key.nas == nas).map(|(_, ended)| ended)
    }

    /// A service adds its addresses to its parent's, and shows that the parent lives.
    fn take_service(&mut self, arrival: Arrival, parent_id: Name, record: &NasRecord<'_>, now: Time) -> News {
        let Arrival { key, session: mut service, .. } = arrival;
        let parent_key = SessionKey { id: parent_id.clone(), nas: key.nas };
        let known = self.open.remove(&parent_key);
        let is_first = known.is_none();
        let began_by = |ended: &EndedSession| record.clocks.age.is_none() || record.clocks.began() <= ended.at + SLACK;
        let is_orphan = is_first && self.last_ended(&parent_id, key.nas).is_some_and(began_by);
        let mut parent = known
            .unwrap_or_else(|| NasSession::new(Progress { has_start: false, ..Progress::new(record) }, Role::Implied));
        let before = self.addresses_of(&parent_key, &parent).iter().chain(service.named()).collect();
        self.make_service(&mut service, &parent_key, &mut parent, record.clocks.at);

        let previous = service.progress.last.at;
        if service.progress.order_of(record) != Ordering::Less {
            service.take_addresses(record);
        }
        service.progress.advance(record, Restart::Excluded);
        let alive_until = service.progress.alive_until(record);
        let named = service.addresses.clone();
        if record.status == Status::Stop || is_orphan {
            self.close(&key, service, record.clocks.at, record.status == Status::Stop, now);
        } else {
            self.open.insert(key, service);
        }
        if is_orphan {
            return News::Nothing;
        }
        let is_over = parent.role == Role::Implied && self.open.members(&parent_key).is_empty();
        if parent.role == Role::Implied {
            parent.progress.last.at = parent.progress.last.at.max(record.clocks.at);
            parent.addresses = if is_over { named } else { Addresses::default() };
        }
        let stop = is_over.then(|| record.stop(record.clocks.at));
        let mut news = SessionNews { is_first, alive_until, stop, ..self.news(parent_key, &parent, &before, record) };
        news.previous = if news.added.is_empty() { news.previous.min(previous) } else { previous };
        match stop {
            Some(stop) => self.close(&news.key, parent, stop.at, false, now),
            None => self.open.insert(news.key.clone(), parent),
        }
        News::Session(Box::new(news))
    }

    /// Sessions whose Acct-Multi-Session-Id is this one's id have been its services all along.
    fn adopt_members(&mut self, key: &SessionKey, parent: &mut NasSession, at: Time) {
        let grouped = self.open.members(key).into_iter().filter(|(_, member)| member.parent().is_none());
        for member_key in grouped.map(|(key, _)| key).collect::<Vec<SessionKey>>() {
            let Some(mut member) = self.open.remove(&member_key) else { continue };
            self.make_service(&mut member, key, parent, at);
            self.open.insert(member_key, member);
        }
        let Some(counters) = &mut parent.progress.counters else { return };
        let is_own = |own: &&EndedKey| own.nas == key.nas;
        let over = self
            .ended
            .in_group(&key.id)
            .map(|(own, _)| own)
            .take_while(|own| parent.progress.began <= own.began + SLACK);
        for member_key in over.filter(is_own).copied().collect::<Vec<EndedKey>>() {
            if let Some(part) = self.ended.remove(&member_key).and_then(|member| member.progress.counters) {
                counters.include(&part);
            }
        }
    }

    fn make_service(&mut self, service: &mut NasSession, key: &SessionKey, parent: &mut NasSession, at: Time) {
        service.role = Role::Service(key.id.clone());
        if let Some((whole, part)) = parent.progress.counters.as_mut().zip(service.progress.counters.take()) {
            whole.include(&part);
        }
        let stop = Stop::new(StopReason::ChangeSessionId, at);
        self.notices.extend(service.binding.take().map(|slot| Notice::Replaced(slot, stop)));
    }

    /// Services repeat their parent's addresses, and do not keep those that it has `lost`.
    fn take_from_services(&mut self, parent: &SessionKey, lost: &Addresses) {
        let has_lost =
            |(_, service): &(SessionKey, &NasSession)| lost.prefixes().any(|own| service.addresses.contains(own));
        let services = self.open.members(parent).into_iter().filter(has_lost);
        for (key, mut service) in services.map(|(key, service)| (key, service.clone())).collect::<Vec<_>>() {
            service.addresses = service.addresses.iter().filter(|own| !lost.contains(own.prefix)).collect();
            self.open.insert(key, service);
        }
    }

    /// Its own, and its services'.
    fn addresses_of(&self, key: &SessionKey, session: &NasSession) -> Addresses {
        let members = self.open.members(key);
        let services = members.iter().filter(|(_, member)| member.parent().is_some());
        let all: Addresses = session.named().chain(services.flat_map(|(_, service)| service.named())).collect();
        // A source may have been moved to another address space.
        let space = all.prefixes().next().map(|first| first.space);
        all.iter().filter(|address| Some(address.prefix.space) == space).take(MAX_ADDRESSES).collect()
    }
}

/// Restarts, bindings and upkeep.
impl NasTracker {
    /// The NAS that an On or Off concerns, and whether that is the only one of its source with sessions. It may carry
    /// less of its name than the sessions' records do, or more.
    pub fn restarting(&self, sender: NasId, name: &NasName) -> (NasId, bool) {
        let busy = || self.nases.of_source(sender.source).map(|(nas, _)| nas).filter(|nas| self.open.count(*nas) > 0);
        let alike: Vec<NasId> = busy().filter(|nas| self.nases.likeness(*nas, name) != Likeness::Different).collect();
        let nas = if let [only] = alike[..] { only } else { sender };
        (nas, busy().all(|other| other == nas))
    }

    /// Whether a delayed On or Off has been acted on already, or has been overtaken by the next.
    pub fn is_stale_restart(&self, nas: NasId, restart: NasRestart, now: Time) -> bool {
        let is_covered_by =
            |last: NasRestart| restart.at <= last.at + SLACK && (last.on == restart.on || restart.at + SLACK < last.at);
        restart.at < now && self.nases.get(nas).and_then(|nas| nas.last_restart).is_some_and(is_covered_by)
    }

    /// Ends the earlier sessions that have no binding. The others end with their bindings. Without a `nas`, all of the
    /// source's have restarted.
    pub fn restart(&mut self, source: SourceId, nas: Option<NasId>, restart: NasRestart, now: Time) {
        let is_meant = |own: NasId| own.source == source && nas.is_none_or(|nas| nas == own);
        for own in self.nases.of_source(source).map(|(own, _)| own).filter(|own| is_meant(*own)).collect::<Vec<_>>() {
            self.nases.edit(own).last_restart = Some(restart);
        }
        for key in self.open.unbound().filter(|key| is_meant(key.nas)).cloned().collect::<Vec<SessionKey>>() {
            let began_before = |session: &&NasSession| session.progress.began <= restart.at + SLACK / 2;
            let Some(session) = self.open.get(&key).filter(began_before).cloned() else { continue };
            if session.parent().is_none() {
                let (user, addresses) = (session.progress.user.clone(), self.addresses_of(&key, &session));
                self.notices.push(Notice::EndedBy { user, addresses, at: restart.at });
                self.open.remove(&key);
                self.close(&key, session, restart.at, false, now);
            }
        }
    }

    /// Returns the other bindings that have its unique key, and so are over.
    pub fn bind(&mut self, key: &SessionKey, slot: Slot, unique_key: Option<Name>) -> Vec<Slot> {
        let Some(session) = self.open.remove(key) else { return Vec::new() };
        let others = unique_key.as_ref().filter(|_| session.unique_key.is_none());
        let others = others.map(|unique| self.open.bindings_with_unique_key(unique)).unwrap_or_default();
        self.open
            .insert(key.clone(), NasSession { binding: Some(slot), unique_key, restrictions: Vec::new(), ..session });
        others
    }

    /// The session's binding has ended. Returns its last record, unless the session is over too.
    pub fn unbind(
        &mut self,
        key: &SessionKey,
        slot: Slot,
        stop: Stop,
        restrictions: Vec<Restriction>,
        now: Time,
    ) -> Option<Time> {
        let last_record = self.last_record(key, slot)?;
        let session = NasSession { binding: None, restrictions, ..self.open.remove(key)? };
        if matches!(stop.reason, StopReason::SourceOnOff | StopReason::SessionExpired) {
            self.close(key, session, stop.at, false, now);
            return None;
        }
        self.open.insert(key.clone(), session);
        Some(last_record)
    }

    /// What the NAS had been asked to do when the session's last binding ended.
    pub fn restrictions(&self, key: &SessionKey) -> &[Restriction] {
        self.open.get(key).map_or(&[], |session| &session.restrictions)
    }

    /// Of the session that has this binding.
    pub fn last_record(&self, key: &SessionKey, slot: Slot) -> Option<Time> {
        self.open.get(key).filter(|session| session.binding == Some(slot)).map(|session| session.progress.last.at)
    }

    pub fn user(&self, key: &SessionKey) -> Option<&Name> {
        self.open.get(key).map(|session| &session.progress.user)
    }

    /// The bindings of the sessions that have this id, at any NAS. A service stands for its parent.
    pub fn find<'a>(&'a self, id: &'a Name) -> impl Iterator<Item = Slot> {
        self.open.with_id(id).filter_map(|(key, session)| match session.parent() {
            Some(parent) => self.open.get(&SessionKey { id: parent.clone(), nas: key.nas })?.binding,
            None => session.binding,
        })
    }

    pub fn name(&self, nas: NasId) -> Option<&NasName> {
        self.nases.get(nas).map(|nas| &nas.name)
    }

    /// Whether its source has other NASes too, as a proxy has.
    pub fn is_one_of_several(&self, nas: NasId) -> bool {
        let Some(name) = self.name(nas) else { return false };
        self.nases.of_source(nas.source).any(|(_, other)| other.name.likeness(name) == Likeness::Different)
    }

    /// The source's NASes, each with how many sessions and services it has.
    pub fn nases(&self, source: SourceId) -> impl Iterator<Item = (&NasName, usize)> {
        self.nases.of_source(source).map(|(id, nas)| (&nas.name, self.open.count(id)))
    }

    /// A session without a binding is given up after `silence`. `most` is the limit on sessions.
    pub fn expire(&mut self, now: Time, uptime: Duration, silence: Duration, most: usize) {
        let silence = life_while_running(if silence.is_zero() { MAX_DELAY } else { silence }, uptime);
        while let Some(key) = self.open.overdue(now, silence, most.max(FEWEST_ENDED)) {
            let Some(session) = self.open.remove(&key) else { break };
            let at = session.progress.last.at;
            self.close(&key, session, at, false, now);
        }
        let keep = life_while_running(MAX_DELAY, uptime);
        while let Some((key, _, ended)) = self.ended.expire(now, keep, (most / 4).max(FEWEST_ENDED)) {
            if ended.progress.counters.is_some() {
                self.complete_since = self.complete_since.max(ended.progress.began + RESENDING);
                let nas = self.nases.edit(key.nas);
                nas.forgotten_start = nas.forgotten_start.max(ended.progress.own_start);
            }
        }
    }
}

/// The journal.
impl NasTracker {
    pub fn restore_nas(&mut self, id: state::NasId, stored: state::Nas) -> Result<(), Damaged> {
        self.nases.restore(id, stored)
    }

    pub fn restore_open(&mut self, key: SessionKey, stored: Option<Box<state::NasSession>>) -> Result<(), Damaged> {
        self.open.set(key, stored.map(|stored| NasSession::from_stored(*stored)).transpose()?);
        Ok(())
    }

    pub fn restore_ended(
        &mut self,
        key: state::EndedKey,
        stored: Option<Box<state::EndedNasSession>>,
        at: Time,
    ) -> Result<(), Damaged> {
        let key = EndedKey::from_stored(key)?;
        match stored {
            Some(stored) => self.ended.put_saved(key, EndedSession::from_stored(*stored)?, at),
            None => _ = self.ended.remove_saved(&key),
        }
        Ok(())
    }

    pub fn bindings(&self) -> impl Iterator<Item = (&SessionKey, Slot)> {
        self.open.iter().filter_map(|(key, session)| Some((key, session.binding?)))
    }

    pub fn resume(&mut self, manifest: &state::Manifest) {
        self.complete_since = Time::from_millis(manifest.nas_sessions_since);
    }

    pub fn save(&self, manifest: &mut state::Manifest) {
        manifest.nas_sessions_since = self.complete_since.millis();
    }

    pub fn has_unsaved(&self) -> bool {
        self.nases.has_unsaved() || self.open.has_unsaved() || self.ended.has_unsaved()
    }

    pub fn tables(&mut self) -> [&mut dyn Journaled; 3] {
        [&mut self.nases, &mut self.open, &mut self.ended]
    }
}

/// A Start may have been sent again without an Acct-Delay-Time, so a Stop may seem a little older.
fn stop_time(progress: &Progress, stop: &NasRecord<'_>, now: Time) -> Time {
    if stop.clocks.at + RESENDING < progress.began {
        warn_of_delay(&stop.source.name, now.since(stop.clocks.at), "puts a Stop before its session's Start");
        return now;
    }
    stop.clocks.at
}
