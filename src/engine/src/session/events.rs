//! The log of events that the reports are made from. It is written in the same commits as the usage.

use std::net::IpAddr;

use analytics::report::{Event, Finished, FlowEvent, FlowField, Held, RawRecord, Reading};
use flow::Element;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{Groups, Name, RatingGroup, SourceId, Stamp, Time, Unbilled, Usage};

use super::binding::{State, Stop};
use super::hands::Tenure;
use super::table::Slot;
use super::usage::Portion;
use super::{CommandError, Engine};
use crate::meter::Detail;

/// Events are dropped, and counted, while the reports lag by this many bytes or a failing disk has not taken that many.
const MAX_BACKLOG: u64 = 16 << 30;
const MAX_UNSAVED: usize = 256 << 20;
const FEW: usize = 10_000;

/// The log's part of the head. Rows are numbered by the bytes before them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EventLog {
    /// The reports have taken the rows below this.
    pub first: u64,
    pub next: u64,
    pub dropped: u64,
    /// The last cut; `None` while the reports are off.
    pub cut: Option<Stamp>,
}

/// What a raw data record says that a subscriber has used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawUsage {
    /// The device's name for the subscriber. It is looked up as a user, and then as an address.
    pub subscriber: Option<Name>,
    pub address: Option<IpAddr>,
    pub service: u64,
    pub usage: Usage,
}

impl Engine {
    pub fn event_log(&self) -> EventLog {
        self.head.events
    }

    /// The reports have durably taken the rows below `next`. Call it before the first commit too: after a restore the
    /// reports are ahead of the log, whose numbers then skip forward.
    pub fn events_taken(&mut self, next: u64) {
        let log = &mut self.head.events;
        (log.first, log.next) = (log.first.max(next), log.next.max(next));
    }

    /// Brings the open periods up to date for somebody who asks, unless there are too many sessions to read at once.
    pub fn read_few_sessions(&mut self) {
        if self.table.len() <= FEW {
            self.table
                .iter()
                .map(|(slot, _)| slot)
                .collect::<Vec<Slot>>()
                .into_iter()
                .for_each(|slot| self.log_reading(slot));
        }
    }

    /// Logs a raw data record, and bills what it reports.
    pub fn take_raw_record(&mut self, record: RawRecord, usage: Option<RawUsage>) -> Result<(), CommandError> {
        let source = self.find_source(&record.source)?;
        self.sources.hear(source, self.now.time);
        usage.into_iter().for_each(|usage| self.take_raw_usage(source, &usage));
        self.log(|_| Event::Raw(record));
        Ok(())
    }

    pub(super) fn log(&mut self, event: impl FnOnce(&Self) -> Event) {
        if self.settings.reports.is_none() {
            return;
        }
        self.begin_log();
        let (event, log) = (event(self), &mut self.head.events);
        let is_full = log.next - log.first >= MAX_BACKLOG || self.journal.events.len() >= MAX_UNSAVED;
        if is_full && !matches!(event, Event::Cut(_)) {
            warn!(
                "the reports lose records, because they or the store are too far behind; see `flowtally output list`"
            );
            log.dropped += 1;
        } else {
            postcard::to_io(&event, &mut self.journal.events).expect("an event encodes");
        }
    }

    /// When the next reading of all sessions is due.
    pub(super) fn cut_deadline(&self) -> Option<Time> {
        let unix_millis = u64::from(self.journal.next_cut?.0) * 1000;
        Some(Time::from_millis((self.now.time.millis() + unix_millis).saturating_sub(self.now.unix_millis)))
    }

    /// Takes up the settings for reports, at the start and after a reload.
    pub(super) fn plan_cut(&mut self) {
        match self.settings.reports {
            Some(_) => self.begin_log(),
            None => self.head.events.cut = None,
        }
        // A cut that a wrong clock put in the future must not hold back the next.
        let last = self.head.events.cut.map(|cut| cut.min(self.now.stamp(self.now.time)));
        self.journal.next_cut = self.settings.reports.as_ref().zip(last).and_then(|(feed, last)| feed.next_cut(last));
    }

    pub(super) fn log_reading(&mut self, slot: Slot) {
        self.settle(slot);
        let binding = &self.table[slot];
        if (binding.has_session() || binding.state == State::Closing) && !binding.session.usage.is_zero() {
            self.log(|engine| Event::Reading(engine.reading(slot)));
        }
    }

    pub(super) fn log_cut(&mut self) {
        let now = self.now.stamp(self.now.time);
        self.log(|_| Event::Cut(now));
        self.head.events.cut = Some(now);
        self.plan_cut();
    }

    pub(super) fn log_finished(&mut self, slot: Slot, stop: Stop, stamp: Stamp, has_stop: bool) {
        self.log(|engine| {
            let binding = &engine.table[slot];
            let session = &binding.session;
            let finished = Finished {
                addresses: binding.addresses.clone(),
                nas_ip: session.nas.ip,
                nas_id: session.nas.id.clone(),
                nas_session: binding.nas_session().map(|nas| nas.id.clone()),
                stopped: engine.not_before(stamp, session.stamp),
                session_time: session.seconds_until(stop.at),
                reason: stop.reason,
                cause: stop.cause,
                has_stop: has_stop && session.nas.billed,
            };
            Event::Finished(engine.reading(slot), finished)
        });
    }

    pub(super) fn log_held(&mut self, slot: Slot, prefix: IpNet, tenure: &Tenure) {
        self.log(|engine| {
            let (from, until) = (engine.now.stamp(tenure.from), engine.now.stamp(tenure.until));
            Event::Held(Held {
                prefix,
                user: engine.table[slot].user.clone(),
                source: engine.source_of(slot),
                from,
                until,
            })
        });
    }

    pub(super) fn log_details(&mut self, details: Vec<Detail>, dropped: u64) {
        self.head.events.dropped += dropped;
        for Detail { charge, fields } in details {
            self.log(|engine| {
                let field = |(Element { enterprise, number }, value)| FlowField { enterprise, number, value };
                Event::Flow(FlowEvent {
                    source: engine.sources.name(charge.source).into(),
                    address: charge.unit.address(),
                    user: engine.table.holder(charge.unit).map(|slot| engine.table[slot].user.clone()),
                    group: charge.group,
                    usage: charge.usage,
                    fields: fields.into_iter().map(field).collect(),
                })
            });
        }
    }

    fn begin_log(&mut self) {
        if self.head.events.cut.is_none() {
            let now = self.now.stamp(self.now.time);
            self.head.events.cut = Some(now);
            self.log(|_| Event::Cut(now));
        }
    }

    fn reading(&self, slot: Slot) -> Reading {
        let binding = &self.table[slot];
        let session = &binding.session;
        Reading {
            session: session.id,
            user: binding.user.clone(),
            package: binding.package().cloned(),
            source: self.source_of(slot),
            started: if binding.state == State::Due { self.now.stamp(session.started) } else { session.stamp },
            usage: session.usage,
            groups: session.groups.clone(),
            passed_on: binding.passed_on(),
        }
    }

    fn source_of(&self, slot: Slot) -> Option<String> {
        let binding = &self.table[slot];
        binding.source.or(binding.via).map(|source| self.sources.name(source).into())
    }

    /// A service for which there is no rating group counts under group 0.
    fn take_raw_usage(&mut self, source: SourceId, RawUsage { subscriber, address, service, usage }: &RawUsage) {
        let Some(rules) = self.sources.settings(source).map(|settings| settings.rules.clone()) else { return };
        let group = u16::try_from(*service).ok().filter(|group| *group < self.classifier.group_count);
        let (groups, now) = (Groups::of(RatingGroup(group.unwrap_or(0)), *usage), self.now.time);
        let named = subscriber.as_ref().and_then(|name| name.text().parse::<IpAddr>().ok());
        let address = address.or(named).filter(|address| self.classifier.networks.contains(*address));
        let by_name = subscriber.as_ref().and_then(|name| self.table.by_user(name).next());
        let billed = address.or_else(|| Some(self.table[by_name?].addresses.prefixes().next()?.addr()));
        match (address, by_name) {
            _ if usage.is_zero() => {}
            _ if !rules.bill || billed.is_some_and(|address| !rules.bills(address)) => {
                self.leave_unbilled(Unbilled::Filtered, *usage)
            }
            _ if !rules.is_plausible(*usage, None) => self.leave_unbilled(Unbilled::Implausible, *usage),
            (Some(address), _) => {
                let (unit, login) =
                    (self.settings.meter_size.unit(address), subscriber.as_ref().filter(|_| named.is_none()));
                self.meters.lock().note(unit, *usage, source, now);
                self.apportion(&Portion { unit, usage: *usage, groups: &groups, source, start: now, end: now, login });
            }
            (None, Some(slot)) => self.credit_flows(slot, *usage, &groups, source),
            (None, None) => self.leave_unbilled(Unbilled::NoSession, *usage),
        }
    }
}
