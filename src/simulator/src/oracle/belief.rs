//! Who held an address, as a gateway can tell from the messages that it has had, by the rules of `docs/sessions.md`.
//!
//! It never makes a bill right. It only narrows each tolerance to the mistakes that those messages can cause.

use std::collections::BTreeSet;
use std::ops::Range;

use super::history::{Content, Message, Moment};
use super::tolerance::MEMORY;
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
    /// False if the gateway knows it only from its Stop, or may have taken its record for a repeat.
    pub is_certain: bool,
    pub end: Option<End>,
    /// Billing has been asked about it, and so may be asked again at any time.
    pub is_authorized: bool,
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
            &Content::Holds { assignment, since, is_interim, .. } => {
                self.take_holds(moment, assignment, since, is_interim)
            }
            &Content::NasStop { assignment, since, until, .. } => self.take_stop(moment, assignment, since, until),
            &Content::NasOn { dated, is_delayed, is_silent } => self.take_on(moment, dated, is_delayed, is_silent),
            Content::OperatorStop => {
                self.last_change = Some(moment.time);
                self.end_where(moment, moment.time, EndKind::AtOnce, |_| true);
            }
            Content::Unlisted => self.end_where(moment, moment.time, EndKind::AtOnce, |_| true),
            Content::Disconnect { user } => {
                self.end_where(moment, moment.time, EndKind::Disconnected, |binding| binding.user == user)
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

    fn take_holds(&mut self, moment: Moment, id: AssignmentId, since: GatewayTime, is_interim: bool) {
        let assignment = &self.history.assignments[id];
        let user = assignment.account.user.as_str();
        let is_certain = match assignment.origin {
            Origin::Operator => true,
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
            Some((_, Some(end))) if moment.time >= end.heard.time + MEMORY.cast_signed() => false,
            Some((_, Some(end))) if !is_interim && moment.time <= end.until[1] + SLACK => false,
            Some(_) => return None,
        };
        if self.holder().is_some_and(|holder| since + SLACK < holder.since) {
            self.overtaken.insert(id);
            return None;
        }
        Some(is_certain)
    }

    fn take_stop(&mut self, moment: Moment, id: AssignmentId, since: GatewayTime, until: GatewayTime) {
        if self.last_binding_of(id).is_none() {
            self.bind(moment, id, since, false);
        }
        self.end_where(moment, until, EndKind::Held, |binding| binding.assignment == id);
        for binding in self.bindings.iter_mut().filter(|binding| binding.assignment == id) {
            let end = binding.end.as_mut().expect("it has just been ended");
            end.until[0] = end.until[0].min(until);
            if until < binding.since {
                // A time that cannot be true is replaced by that of the arrival.
                end.until[1] = moment.time;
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
        self.last_change = self.last_change.max(Some(since));
        self.bindings.push(Binding {
            assignment: id,
            user: &assignment.account.user,
            origin: assignment.origin,
            made,
            since,
            is_certain,
            end: None,
            is_authorized: false,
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

    pub fn surely_covers(&self, time: GatewayTime) -> bool {
        self.is_certain && self.since <= time && self.end.is_none_or(|end| time < end.until[0])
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
