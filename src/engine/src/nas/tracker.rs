//! The NASes' sessions as the NASes see them, and what each record says about one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnet::IpNet;
use types::{Addresses, MAX_ADDRESSES, Name, SessionId, SourceId, StopReason, Time, Usage};

use super::passed_on;
use super::reading::NasReading;
use super::record::{NasRecord, NasRestart, SLACK, Status, warn_of_delay};
use super::stored::LiveSessions;
use crate::counters::Step;
use crate::ownership::PastAssignment;
use crate::recent::{RecentMap, life_while_running};
use crate::session::{Claim, NasDetails, Origin, Slot, Stop};
use crate::settings::PassOn;

/// A Start this soon after the Stop of a session that was never heard of has been overtaken by it.
const OVERTAKEN: Duration = Duration::from_secs(60);
/// A NAS may count a session's time from this long before it makes the Start.
const SETUP_SECONDS: u32 = 10;
/// A Stop may seem this much older than its Start, which may have been resent without an Acct-Delay-Time.
const MAX_LEAD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct NasTracker {
    pub(super) live: LiveSessions,
    pub(super) by_unique_key: BTreeSet<(Name, Slot)>,
    pub(super) ended: RecentMap<SessionKey, EndedSession>,
    /// Since when no ended session has been forgotten.
    pub(super) complete_since: Time,
    last_restart: BTreeMap<SourceId, NasRestart>,
}

/// The id comes first, so that a session can be found without its source.
pub(super) type SessionKey = (Name, SourceId);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct NasSession {
    /// The binding that it has made.
    pub slot: Slot,
    pub user: Name,
    pub addresses: Addresses,
    pub since: Time,
    /// When it began by the NAS's own clock.
    pub own_start: Option<u32>,
    pub unique_key: Option<Name>,
    /// The last of its counters, if usage comes from those and not from flows.
    pub reading: Option<Box<NasReading>>,
    /// Its own Stop is being carried out.
    pub is_stopping: bool,
}

/// A session that is over here. It keeps late packets from reviving it, and its counters from being billed twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct EndedSession {
    pub at: Time,
    pub user: Name,
    pub addresses: Addresses,
    /// Our last session for it; `None` if its Stop was the first that was heard of it.
    pub session: Option<SessionId>,
    /// It was not the NAS's doing, so an Interim shows that the subscriber is still there.
    pub may_return: bool,
    pub own_start: Option<u32>,
    pub reading: Option<NasReading>,
}

/// What the tracker cannot know about a record by itself.
pub struct Context<'a> {
    pub source_name: &'a str,
    /// The source's usage comes from its records.
    pub counts_usage: bool,
    /// A NAS session that began later holds one of its addresses.
    pub is_superseded: bool,
    pub pass_on: &'a PassOn,
    pub now: Time,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Known(Update),
    /// Bind it, and then call [`NasTracker::begin`].
    New(Box<NewSession>),
    Late(LateRecord),
}

/// News of a session that has a binding.
#[derive(Debug, PartialEq, Eq)]
pub struct Update {
    pub slot: Slot,
    /// Its counters have begun anew, and `usage` is what they hold now.
    pub has_rebooted: bool,
    pub usage: Usage,
    pub change: Change,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Change {
    None,
    /// It holds these now. If it has lost one, the reason is that for ending the session with the old ones.
    Addresses(Addresses, Option<StopReason>),
    Released(Stop),
}

#[derive(Debug, PartialEq, Eq)]
pub struct NewSession {
    pub claim: Claim,
    pub unique_key: Option<Name>,
    /// Its Stop is the first that is heard of it, so it takes nothing from the present holders of its addresses.
    pub is_over: bool,
    pub baseline: Baseline,
}

/// Where a new session's counters are billed from.
#[derive(Debug, PartialEq, Eq)]
pub struct Baseline(Option<NasReading>);

/// A record of a session that is over, or that another has replaced.
#[derive(Debug, PartialEq, Eq)]
pub struct LateRecord {
    /// What its Stop says about the time for which it held its addresses.
    pub held: Option<PastAssignment>,
    /// What its counters hold beyond what was billed.
    pub usage: Usage,
    pub user: Option<Name>,
    /// Our last session for it.
    pub session: Option<SessionId>,
}

impl NasTracker {
    pub fn take(&mut self, record: &NasRecord<'_>, context: &Context<'_>) -> Verdict {
        let key = key(record);
        let Some(known) = self.live.get(&key).filter(|session| session.is_named_by(record)) else {
            return self.take_unknown(record, context);
        };
        let mut session = known.clone();
        let update = session.update(record, known.time_of(record, context));
        if session != *known {
            self.live.insert(key, session);
        }
        Verdict::Known(update)
    }

    /// The next binding that must end before a new session is bound: one with its id, or with its unique key.
    pub fn replaced_by(&self, record: &NasRecord<'_>, new: &NewSession) -> Option<(Slot, StopReason)> {
        if let Some(namesake) = self.live.get(&key(record)) {
            return Some((namesake.slot, StopReason::TransferSessionId));
        }
        let unique = new.unique_key.as_ref().filter(|_| !new.is_over)?;
        let mut same_key = self.by_unique_key.range((unique.clone(), Slot(0))..=(unique.clone(), Slot(u32::MAX)));
        same_key.next().map(|(_, slot)| (*slot, StopReason::DoubleSecondaryKey))
    }

    /// Tracks a new session, which has got `slot`. Returns what its first record says beyond that.
    pub fn begin(&mut self, record: &NasRecord<'_>, new: NewSession, slot: Slot) -> Update {
        let mut session = NasSession {
            slot,
            user: new.claim.user,
            addresses: new.claim.addresses,
            since: new.claim.since,
            own_start: record.own_start(),
            unique_key: new.unique_key,
            reading: new.baseline.0.map(Box::new),
            is_stopping: false,
        };
        let update = session.update(record, record.at);
        self.by_unique_key.extend(session.unique_key.clone().map(|unique| (unique, slot)));
        self.live.insert(key(record), session);
        update
    }

    /// The binding of a NAS's session has ended, whoever ended it. `session` was its last one at billing.
    pub fn binding_ended(&mut self, source: SourceId, id: &Name, session: SessionId, stop: Stop, now: Time) {
        let key = (id.clone(), source);
        let Some(live) = self.live.remove(&key) else { return };
        if let Some(unique) = live.unique_key {
            self.by_unique_key.remove(&(unique, live.slot));
        }
        let by_nas = matches!(
            stop.reason,
            StopReason::UserRequest
                | StopReason::NasSwitch
                | StopReason::ChangeSessionId
                | StopReason::TransferSessionId
                | StopReason::DoubleSecondaryKey
                | StopReason::SourceOnOff
        );
        let ended = EndedSession {
            at: stop.at,
            user: live.user,
            addresses: live.addresses,
            session: Some(session),
            may_return: !by_nas && !live.is_stopping,
            own_start: live.own_start,
            reading: live.reading.map(|reading| *reading),
        };
        self.ended.put(key, ended, now);
    }

    /// Whether a delayed On or Off has been acted on already, or has been overtaken by the next.
    pub fn is_stale_restart(&self, source: SourceId, restart: NasRestart, now: Time) -> bool {
        let is_covered_by = |last: &NasRestart| {
            restart.at <= last.at + SLACK && (last.on == restart.on || restart.at + SLACK < last.at)
        };
        restart.at < now && self.last_restart.get(&source).is_some_and(is_covered_by)
    }

    pub fn note_restart(&mut self, source: SourceId, restart: NasRestart) {
        self.last_restart.insert(source, restart);
    }

    /// The user, addresses and last session at billing of each of the source's sessions that ended well after `time`.
    pub fn ended_after(&self, source: SourceId, time: Time) -> impl Iterator<Item = (&Name, &Addresses, SessionId)> {
        let own = self.ended.since(time).filter(move |((_, own), ended)| *own == source && time + SLACK < ended.at);
        own.filter_map(|(_, ended)| Some((&ended.user, &ended.addresses, ended.session?)))
    }

    /// The bindings of the sessions that have this id, at any NAS.
    pub fn find(&self, id: &Name) -> impl Iterator<Item = Slot> {
        self.live.with_id(id).map(|session| session.slot)
    }

    pub fn expire(&mut self, now: Time, uptime: Duration, keep: Duration, most: usize) {
        let newest = self.ended.expire_all(now, life_while_running(keep, uptime), most);
        self.complete_since = self.complete_since.max(newest.unwrap_or_default());
    }

    /// A Start, an Interim that recovers its session, or a record that comes too late.
    fn take_unknown(&mut self, record: &NasRecord<'_>, context: &Context<'_>) -> Verdict {
        // A session that has its id, on other addresses.
        let namesake = self.live.get(&key(record));
        let overlaps = |ended: &&EndedSession| ended.addresses.prefixes().any(|own| record.addresses.contains(own));
        let ended = self.ended.get(&key(record)).filter(overlaps);
        // Ids begin anew after a reboot, so the session that ended under this id may be another one.
        let same_session = ended.filter(|ended| ended.is_named_by(record));

        let continued = namesake.filter(|_| record.status != Status::Start);
        let earlier = same_session.and_then(|ended| ended.reading).or_else(|| continued?.reading.as_deref().copied());
        let baseline = context.counts_usage.then(|| earlier.unwrap_or_else(|| self.first_baseline(record)));

        // Such a Stop brings all that billing needs to know, whoever holds the address by now.
        let is_whole_session =
            record.status == Status::Stop && context.counts_usage && same_session.is_none() && namesake.is_none();
        let is_late = context.is_superseded || self.is_late(record, ended, same_session.is_some(), context.now);
        if is_late && !is_whole_session {
            let has_namesake = namesake.is_some();
            return Verdict::Late(self.take_late(record, same_session.cloned(), baseline, has_namesake, context.now));
        }
        let since = if continued.is_some() { record.at } else { record.began() };
        Verdict::New(Box::new(NewSession::of(record, since, Baseline(baseline), context)))
    }

    /// Zero if the session began while we were listening. Otherwise its counters may have reached billing by another
    /// way, and only their growth is billed.
    fn first_baseline(&self, record: &NasRecord<'_>) -> NasReading {
        let is_new =
            record.status == Status::Start || (record.age().is_some() && record.began() >= self.complete_since);
        NasReading::of(record).filter(|_| !is_new).unwrap_or_default()
    }

    fn is_late(&self, record: &NasRecord<'_>, ended: Option<&EndedSession>, is_same_session: bool, now: Time) -> bool {
        let Some(ended) = ended else { return record.status == Status::Stop };
        match record.status {
            Status::Start if is_same_session && ended.at + SLACK < now => true,
            Status::Start if ended.session.is_none() && !self.reuses_id(record, ended) => {
                record.at < ended.at + OVERTAKEN
            }
            Status::Start => record.at < ended.at && record.at < now,
            Status::Interim => is_same_session && !ended.may_return,
            Status::Stop => true,
        }
    }

    /// Whether a Start shows that it is not of the session that ended under its id.
    fn reuses_id(&self, start: &NasRecord<'_>, ended: &EndedSession) -> bool {
        let was_named = ended.user != start.id;
        let other_user = was_named && start.user.as_ref().is_some_and(|user| *user != ended.user);
        let starts = start.own_start().zip(ended.own_start);
        let other_start = starts.is_some_and(|(own, known)| own.abs_diff(known) > SETUP_SECONDS);
        let restart = self.last_restart.get(&start.source);
        other_user || other_start || restart.is_some_and(|restart| (ended.at..=start.at).contains(&restart.at))
    }

    /// With a namesake, the counters are that one's, and nothing is learnt from them here.
    fn take_late(
        &mut self,
        record: &NasRecord<'_>,
        ended: Option<EndedSession>,
        baseline: Option<NasReading>,
        has_namesake: bool,
        now: Time,
    ) -> LateRecord {
        let mut baseline = baseline.filter(|_| !has_namesake);
        let mut usage = Usage::default();
        if let Some((mut last, reading)) = baseline.zip(NasReading::of(record))
            && let Step::Grew(growth) = last.advance(reading)
        {
            usage = growth;
            baseline = Some(last);
        }
        let user = ended.as_ref().map(|ended| &ended.user).or(record.user.as_ref()).cloned();
        let session = ended.as_ref().and_then(|ended| ended.session);
        let name = user.clone().unwrap_or_else(|| record.id.clone());
        let held = (record.status == Status::Stop && !has_namesake).then(|| PastAssignment {
            user: name.clone(),
            from: record.began(),
            until: record.at,
            session: session.unwrap_or_default(),
            stop: None,
            service_off: false,
        });
        if record.status != Status::Start {
            let mut ended = ended.unwrap_or_else(|| EndedSession {
                at: record.at,
                user: name,
                addresses: record.addresses.clone(),
                session: None,
                may_return: true,
                own_start: record.own_start(),
                reading: None,
            });
            ended.may_return &= record.status != Status::Stop;
            ended.reading = baseline.or(ended.reading);
            self.ended.put(key(record), ended, now);
        }
        LateRecord { held, usage, user, session }
    }
}

impl NasSession {
    /// The record has its id. It is the same session if the address is too, or if only its IPv6 changes.
    fn is_named_by(&self, record: &NasRecord<'_>) -> bool {
        // A NAS that has rebooted unnoticed uses its ids again.
        if record.status == Status::Start && record.user.as_ref().is_some_and(|user| *user != self.user) {
            return false;
        }
        let shared = || self.addresses.prefixes().filter(|prefix| record.addresses.contains(*prefix));
        match (self.addresses.prefixes().any(is_ipv4), record.addresses.prefixes().any(is_ipv4)) {
            (true, true) => shared().any(is_ipv4),
            (false, false) => shared().next().is_some() || record.status == Status::Interim,
            _ => shared().next().is_some() || record.status != Status::Stop,
        }
    }

    fn update(&mut self, record: &NasRecord<'_>, at: Time) -> Update {
        self.is_stopping = record.status == Status::Stop;
        let step = self.take_counters(record);
        let change = match record.status {
            Status::Stop => Change::Released(record.stop(at)),
            _ if step == Step::Older => Change::None,
            _ => self.take_addresses(record),
        };
        let usage = match step {
            Step::Older => Usage::default(),
            Step::Grew(growth) => growth,
            Step::BeganAnew => self.reading.as_ref().map(|reading| reading.usage).unwrap_or_default(),
        };
        Update { slot: self.slot, has_rebooted: step == Step::BeganAnew, usage, change }
    }

    fn take_counters(&mut self, record: &NasRecord<'_>) -> Step {
        // Some NASes send zeros in a Stop.
        let counts = |reading: &NasReading| match record.status {
            Status::Start => false,
            Status::Interim => true,
            Status::Stop => !reading.usage.is_zero(),
        };
        match (&mut self.reading, NasReading::of(record).filter(counts)) {
            (Some(last), Some(reading)) => last.advance(reading),
            _ => Step::Grew(Usage::default()),
        }
    }

    /// Only an Interim shows that an address is gone, and only an IPv6 one.
    fn take_addresses(&mut self, record: &NasRecord<'_>) -> Change {
        let is_gone = |own: IpNet| record.status == Status::Interim && !is_ipv4(own) && !record.addresses.contains(own);
        let added = || record.addresses.prefixes().filter(|prefix| !self.addresses.contains(*prefix));
        let has_lost = self.addresses.prefixes().any(is_gone);
        if !has_lost && added().next().is_none() {
            return Change::None;
        }
        let reason = if added().all(is_ipv4) { StopReason::MissingIpv6Prefix } else { StopReason::ChangedIpv6Prefix };
        let kept = self.addresses.iter().filter(|address| !is_gone(address.prefix));
        self.addresses = kept.chain(record.addresses.iter()).take(MAX_ADDRESSES).collect();
        Change::Addresses(self.addresses.clone(), has_lost.then_some(reason))
    }

    fn time_of(&self, record: &NasRecord<'_>, context: &Context<'_>) -> Time {
        if record.status == Status::Stop && record.at + MAX_LEAD < self.since {
            warn_of_delay(context.source_name, context.now.since(record.at), "puts a Stop before its session's Start");
            return context.now;
        }
        record.at
    }
}

impl EndedSession {
    /// Whether a record that has its id is of this session, and not of a later one.
    fn is_named_by(&self, record: &NasRecord<'_>) -> bool {
        let same_user = record.user.as_ref().is_none_or(|user| *user == self.user);
        let same_start = record.own_start().zip(self.own_start).is_some_and(|(own, known)| own.abs_diff(known) <= 1);
        let is_repeat = same_user && (same_start || self.reading.is_some_and(|last| last.is_repeated_by(record)));
        let began_before_end = record.age().is_none() || record.began() < self.at + SLACK;
        is_repeat || (record.status != Status::Start && began_before_end)
    }
}

impl NewSession {
    fn of(record: &NasRecord<'_>, since: Time, baseline: Baseline, context: &Context<'_>) -> Self {
        let by_address = || record.addresses.prefixes().next().map(Name::of_prefix);
        let user = record.user.clone().or_else(by_address).unwrap_or_else(|| record.id.clone());
        let mut claim = Claim::new(user, record.addresses.clone(), Origin::Nas, Some(record.source), since);
        claim.details.nas = Some(NasDetails {
            session_id: record.id.clone(),
            passed_on: passed_on::select(record.attributes, &context.pass_on.attributes),
            counts_usage: context.counts_usage,
        });
        let unique_key = context.pass_on.unique_key.and_then(|id| Name::new(record.attributes.values(id).next()?).ok());
        Self { claim, unique_key, is_over: record.status == Status::Stop, baseline }
    }
}

fn key(record: &NasRecord<'_>) -> SessionKey {
    (record.id.clone(), record.source)
}

fn is_ipv4(prefix: IpNet) -> bool {
    prefix.addr().is_ipv4()
}
