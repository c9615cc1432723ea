//! Who held an address, as a gateway can tell from the messages that it has had, by the rules of `docs/sessions.md`.
//!
//! It never makes a bill right. It only narrows each tolerance to the mistakes that those messages can cause.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::history::{Content, Message, Moment};
use super::{AssignmentId, GatewayTime, History, Origin, Reason};
use crate::Millis;

/// Two times of one event from a NAS differ by up to this.
const SLACK: GatewayTime = 2000;

pub struct Belief<'a> {
    history: &'a History,
    /// A later message only adds to them, so an index means the same in an earlier belief and a later one.
    pub bindings: Vec<Binding<'a>>,
    /// Assignments whose record came while a later one held the address.
    overtaken: BTreeSet<AssignmentId>,
    /// Those whose Stop had no address, and came before any record that had; with its time.
    stopped_unseen: BTreeMap<AssignmentId, GatewayTime>,
    /// The latest time of each one's Starts without an address, from which on it claims one.
    without_address: BTreeMap<AssignmentId, GatewayTime>,
    last_on: Option<GatewayTime>,
    /// The last time at which something may have ended a session that a first flow had started.
    pub last_change: Option<GatewayTime>,
    /// Billing was asked about the address while nobody held it.
    pub is_unheld_reauthorized: bool,
}

pub struct Binding<'a> {
    pub assignment: AssignmentId,
    pub user: &'a str,
    pub origin: Origin,
    pub made: Moment,
    pub since: GatewayTime,
    /// A NAS's claim reaches back no further than another holder's last record, so it may begin as late as this.
    pub since_at_latest: GatewayTime,
    last_record: GatewayTime,
    /// False if the gateway knows it only from its Stop, or may have taken its record for a repeat.
    pub is_certain: bool,
    pub end: Option<End>,
    /// Billing has been asked about it, and so may be asked again at any time.
    pub is_authorized: bool,
    /// It is listed, and a Disconnect-Request has left it without a session.
    pub is_idle_once: bool,
    /// In true time.
    pub service_off: Vec<Range<Millis>>,
    /// What writes off traffic that waits for an Access-Accept, and under which reason.
    pub write_offs: Vec<(Moment, Reason)>,
}

#[derive(Clone, Copy)]
pub struct End {
    pub heard: Moment,
    pub kind: EndKind,
    /// The earliest and the latest of the times that the gateway was given for it.
    pub until: [GatewayTime; 2],
    /// Its NAS's Stop has come, and so its time is no guess.
    pub is_stated: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum EndKind {
    /// Its Stop waits for late flows, if it has a session.
    Held,
    AtOnce,
    Disconnected,
    Silent,
}

impl<'a> Belief<'a> {
    pub fn from_messages(history: &'a History, messages: impl IntoIterator<Item = &'a Message>) -> Self {
        let mut belief = Self {
            history,
            bindings: Vec::new(),
            overtaken: BTreeSet::new(),
            stopped_unseen: BTreeMap::new(),
            without_address: BTreeMap::new(),
            last_on: None,
            last_change: None,
            is_unheld_reauthorized: false,
        };
        for message in messages {
            belief.take(message);
        }
        belief
    }

    pub fn take(&mut self, Message { moment, content, .. }: &Message) {
        let moment = *moment;
        match content {
            &Content::Holds { assignment, since, has_address: false, .. } => {
                self.without_address.insert(assignment, self.claimed_from(assignment, since).max(since));
            }
            &Content::Holds { assignment, since, dated, is_interim, .. } => {
                self.doubt_later_holder(moment, assignment, dated);
                self.take_holds(moment, assignment, self.claimed_from(assignment, since), is_interim);
                self.note_record(assignment, dated);
            }
            &Content::ServiceRecord { assignment, dated } => {
                self.doubt_later_holder(moment, assignment, dated);
                let since = self.last_binding_of(assignment).map_or(dated, |binding| binding.since);
                self.take_holds(moment, assignment, since, true);
                self.note_record(assignment, dated);
            }
            &Content::NasStop { assignment, until, has_address: false, .. }
                if self.last_binding_of(assignment).is_none() =>
            {
                self.stopped_unseen.entry(assignment).or_insert(until);
            }
            &Content::NasStop { assignment, since, until, .. } => {
                self.take_stop(moment, assignment, self.claimed_from(assignment, since), until)
            }
            &Content::NasOn { dated, is_delayed, is_silent } => self.take_on(moment, dated, is_delayed, is_silent),
            Content::OperatorStop => {
                self.last_change = Some(moment.time);
                self.end_where(moment, moment.time, EndKind::AtOnce, |_| true);
            }
            Content::Unlisted => self.end_where(moment, moment.time, EndKind::AtOnce, |_| true),
            Content::Disconnect { user } => {
                let is_meant = |binding: &Binding<'_>| binding.user == user && binding.origin != Origin::List;
                self.end_where(moment, moment.time, EndKind::Disconnected, is_meant);
                for binding in self.open_mut().filter(|binding| binding.user == user) {
                    binding.is_idle_once = true;
                }
            }
            Content::Service { user, is_on } => {
                for binding in self.open_mut().filter(|binding| binding.user == user) {
                    binding.switch_service(moment, *is_on);
                }
            }
            Content::Reauthorize { user } => {
                self.is_unheld_reauthorized |= user.is_none() && self.holder().is_none();
                for binding in self.open_mut().filter(|binding| user.as_ref().is_none_or(|user| binding.user == user)) {
                    binding.is_authorized = true;
                    binding.switch_service(moment, true);
                }
            }
        }
    }

    pub fn holder(&self) -> Option<&Binding<'a>> {
        self.bindings.iter().rfind(|binding| binding.end.is_none() && binding.is_certain)
    }

    pub fn last_binding_of(&self, assignment: AssignmentId) -> Option<&Binding<'a>> {
        self.bindings.iter().rfind(|binding| binding.assignment == assignment)
    }

    /// A record that is dated too late seems to show that its session has outlived the next one's beginning.
    fn doubt_later_holder(&mut self, heard: Moment, id: AssignmentId, dated: GatewayTime) {
        for later in self.open_mut().filter(|other| id < other.assignment && other.since + SLACK < dated) {
            let until = [later.last_record, GatewayTime::MAX / 2];
            later.end = Some(End { heard, kind: EndKind::Held, until, is_stated: false });
            later.write_offs.push((heard, Reason::NoSession));
        }
    }

    fn note_record(&mut self, id: AssignmentId, dated: GatewayTime) {
        for binding in self.open_mut().filter(|binding| binding.assignment == id) {
            binding.last_record = binding.last_record.max(dated);
        }
    }

    fn claimed_from(&self, id: AssignmentId, since: GatewayTime) -> GatewayTime {
        self.without_address.get(&id).copied().unwrap_or(since)
    }

    fn take_holds(&mut self, moment: Moment, id: AssignmentId, since: GatewayTime, is_interim: bool) {
        if let Some(until) = self.stopped_unseen.remove(&id) {
            return self.take_stop(moment, id, since, until);
        }
        let assignment = &self.history.assignments[id];
        let user = assignment.account.user.as_str();
        let is_certain = match assignment.origin {
            Origin::Operator | Origin::Dhcp => true,
            Origin::List if self.holder().is_some_and(|holder| holder.user == user) => return,
            Origin::List => true,
            Origin::Nas => match self.is_bound_by_nas(moment, id, since, is_interim) {
                Some(is_certain) => is_certain,
                None => return,
            },
        };
        if is_certain {
            self.end_where(moment, since, EndKind::AtOnce, |binding| binding.user == user);
            self.end_where(moment, since, EndKind::Held, |_| true);
        }
        self.bind(moment, id, since, is_certain);
    }

    /// Whether a Start or an Interim surely makes a binding, or perhaps; `None` if it makes none.
    fn is_bound_by_nas(
        &mut self,
        moment: Moment,
        id: AssignmentId,
        since: GatewayTime,
        is_interim: bool,
    ) -> Option<bool> {
        let is_certain = match self.last_binding_of(id).map(|binding| (binding.is_certain, binding.end)) {
            None => is_interim || !self.overtaken.contains(&id),
            Some((false, None)) if is_interim => true,
            Some((_, None)) => return None,
            Some((_, Some(end))) if end.kind == EndKind::Disconnected && is_interim && !end.is_stated => true,
            Some((_, Some(end))) if !end.is_stated || !is_interim && moment.time <= end.until[1] + SLACK => false,
            Some(_) => return None,
        };
        if let Some(next) = self.holder().map(|holder| holder.since).filter(|next| since + SLACK < *next) {
            if self.overtaken.insert(id) && self.last_binding_of(id).is_none() {
                self.bind(moment, id, since, false);
                self.end_where(moment, next, EndKind::Held, |binding| binding.assignment == id);
            }
            return None;
        }
        let is_over = |other: &Binding<'_>| match other.assignment == id {
            true => other.end.is_some_and(|end| end.is_stated),
            false => since + SLACK < other.since_at_latest,
        };
        Some(is_certain && !self.bindings.iter().any(is_over))
    }

    fn take_stop(&mut self, moment: Moment, id: AssignmentId, since: GatewayTime, until: GatewayTime) {
        if self.last_binding_of(id).is_none() {
            self.end_where(moment, since, EndKind::Held, |binding| binding.since <= since + SLACK);
            self.bind(moment, id, since, false);
        }
        self.end_where(moment, until, EndKind::Held, |binding| binding.assignment == id);
        for binding in self.bindings.iter_mut().filter(|binding| binding.assignment == id) {
            let end = binding.end.as_mut().expect("it has just been ended");
            end.until[0] = end.until[0].min(until);
            if until < binding.since {
                // A time that cannot be true is replaced by that of the arrival.
                end.until[1] = moment.time;
            } else if !end.is_stated && end.kind != EndKind::Held {
                // It was ended here, and has gone on at its NAS.
                end.until[1] = end.until[1].max(until);
            } else if !end.is_stated {
                end.until[1] = end.until[1].min(until);
            }
            end.is_stated = true;
        }
        self.last_change = self.last_change.max(Some(until));
    }

    fn take_on(&mut self, moment: Moment, dated: GatewayTime, is_delayed: bool, is_silent: bool) {
        if is_delayed && self.last_on.is_some_and(|last| dated <= last + SLACK) {
            return;
        }
        self.last_on = Some(dated);
        for binding in self.bindings.iter_mut().filter(|binding| binding.since + SLACK < dated) {
            if let Some(end) = &mut binding.end {
                end.until = [end.until[0].min(dated), end.until[1].min(dated + SLACK)];
            }
        }
        let kind = if is_silent { EndKind::Silent } else { EndKind::Held };
        self.end_where(moment, dated, kind, |binding| binding.since <= dated + SLACK / 2);
    }

    fn bind(&mut self, made: Moment, id: AssignmentId, since: GatewayTime, is_certain: bool) {
        let assignment = &self.history.assignments[id];
        let is_others = |other: &&mut Binding<'_>| {
            assignment.origin == Origin::Nas && other.user != assignment.account.user && other.since <= since + SLACK
        };
        let mut since_at_latest = self.last_binding_of(id).map_or(since, |own| since.max(own.last_record));
        for other in self.bindings.iter_mut().filter(is_others) {
            let Some(end) = &mut other.end else { continue };
            if end.heard.order == made.order {
                end.until[1] = end.until[1].max(other.last_record);
            } else if !end.is_stated {
                end.until[0] = end.until[0].min(since.max(other.since));
            }
            since_at_latest = since_at_latest.max(end.until[1]);
        }
        self.last_change = self.last_change.max(Some(since_at_latest));
        self.bindings.push(Binding {
            assignment: id,
            user: &assignment.account.user,
            origin: assignment.origin,
            made,
            since,
            since_at_latest,
            last_record: since,
            is_certain,
            end: None,
            is_authorized: false,
            is_idle_once: false,
            service_off: Vec::new(),
            write_offs: Vec::new(),
        });
    }

    fn end_where(&mut self, heard: Moment, until: GatewayTime, kind: EndKind, is_meant: impl Fn(&Binding<'_>) -> bool) {
        for binding in self.bindings.iter_mut().filter(|binding| binding.end.is_none() && is_meant(binding)) {
            let until = until.max(binding.since);
            binding.end = Some(End { heard, kind, until: [until; 2], is_stated: false });
            binding.write_offs.push((heard, Reason::NoSession));
            self.last_change = self.last_change.max(Some(until));
        }
    }

    fn open_mut(&mut self) -> impl Iterator<Item = &mut Binding<'a>> {
        self.bindings.iter_mut().filter(|binding| binding.end.is_none())
    }
}

impl Binding<'_> {
    pub fn may_cover(&self, time: GatewayTime) -> bool {
        self.since <= time && self.end.is_none_or(|end| time < end.until[1])
    }

    /// Whether it seemed to cover the time when it was made, whatever its Stop has said since.
    pub fn has_claimed(&self, time: GatewayTime) -> bool {
        (self.since..=self.made.time).contains(&time) && self.end.is_none_or(|end| self.made.order < end.heard.order)
    }

    /// A flow that ends within the slack after a holder's end is that holder's to the last.
    pub fn may_have_tail(&self, time: GatewayTime) -> bool {
        self.end.is_some_and(|end| (end.until[0]..=end.until[1] + SLACK).contains(&time))
    }

    pub fn surely_covers(&self, time: GatewayTime) -> bool {
        self.is_certain && self.since_at_latest <= time && self.end.is_none_or(|end| time < end.until[0])
    }

    pub fn is_service_off(&self) -> bool {
        self.service_off.last().is_some_and(|off| off.end == Millis::MAX)
    }

    fn switch_service(&mut self, moment: Moment, is_on: bool) {
        if !is_on {
            self.write_offs.push((moment, Reason::ServiceOff));
        }
        match self.service_off.last_mut().filter(|off| off.end == Millis::MAX) {
            Some(off) if is_on => off.end = moment.at,
            None if !is_on => self.service_off.push(moment.at..Millis::MAX),
            _ => {}
        }
    }
}
