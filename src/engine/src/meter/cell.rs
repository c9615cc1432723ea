//! One meter: its counters, and what it knows about who holds its address.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use types::{ExporterId, MeterKey, Name, SourceId, Time, Usage};

use super::groups::Place;
use super::unread::Unread;
use crate::session::Slot;

/// Two sources overlap if they report one address within this many seconds.
const OVERLAP: u32 = 300;

/// Who holds a prefix, as far as metering needs to know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Assignment {
    pub holder: Option<Holder>,
    pub since: Time,
    /// Somebody held it before, so a flow that began before `since` must be split by time.
    pub contested: bool,
    /// Whose a flow is may depend on the source that exports it, so none may be added to another.
    pub by_source: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    slot: Slot,
    pub rating_groups: bool,
    /// A NAS may yet say that the address was somebody else's, so the flows' times are kept.
    pub is_provisional: bool,
    /// The fingerprint of the login that flows are expected to name, or 0 if that does not matter.
    login: u32,
    /// The number of its package, if a rule names any.
    pub package: u32,
}

/// What a meter has counted since it appeared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RawMeter {
    pub key: MeterKey,
    pub usage: Usage,
    pub since: Option<Time>,
    pub last_flow: Option<(Time, SourceId)>,
}

/// Two billing sources reported the same address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlap {
    pub key: MeterKey,
    pub sources: [SourceId; 2],
}

/// What every flow touches, in half a cache line.
#[derive(Clone, Copy, Default)]
#[repr(align(32))]
pub(super) struct Meter {
    pub unread: Unread,
    /// In whole seconds, rounded up; 0 is never.
    pub since: u32,
    pub last_flow: u32,
    pub groups: Option<Place>,
    /// Of its last flow; while it has unread ones, of the last of those.
    pub source: u16,
    pub host: u8,
    pub flags: u8,
}

/// The rest of a meter.
#[derive(Clone, Copy, Default)]
#[repr(Rust, packed(4))]
pub(super) struct Label {
    /// Its IPv4 address in the default space, or 0 for a key that the table keeps apart.
    pub address: u32,
    pub read: Usage,
    pub login: u32,
    /// Its holder's, while it is held. That spares each reading a look-up.
    pub slot: u32,
}

pub(super) const IN_USE: u8 = 1;
pub(super) const HELD: u8 = 2;
pub(super) const GROUPED: u8 = 4;
pub(super) const CONTESTED: u8 = 8;
/// It waits among the urgent ones. One that is released while it waits for the next round may do both.
pub(super) const URGENT: u8 = 16;
/// It keeps the times of its unread flows.
pub(super) const TIMED: u8 = 32;
pub(super) const BY_SOURCE: u8 = 64;
/// Some of its unread flows have kept their rating groups. The others then count under group 0.
pub(super) const KNOWS_GROUPS: u8 = 128;

impl Holder {
    /// With a `login`, a flow that names another one is shown to the engine.
    pub fn new(slot: Slot, rating_groups: bool, is_provisional: bool, login: Option<&Name>) -> Self {
        Self { slot, rating_groups, is_provisional, login: login.map_or(0, fingerprint), package: 0 }
    }

    pub fn with_package(self, package: u32) -> Self {
        Self { package, ..self }
    }
}

impl Assignment {
    /// Its holder gave it up at `time`.
    pub fn released(time: Time) -> Self {
        Self { holder: None, since: time, contested: true, by_source: false }
    }

    /// This assignment, with a `wider` one around it.
    pub(super) fn or(self, wider: Self) -> Self {
        if self.holder.is_some() { self.after(wider) } else { wider.after(self) }
    }

    /// This assignment, where there was another `before` it.
    pub fn after(self, before: Self) -> Self {
        Self { since: self.since.max(before.since), contested: self.contested || before.contested, ..self }
    }
}

impl Meter {
    pub fn reassign(&mut self, label: &mut Label, assignment: Assignment) {
        let flag = |set: bool, flag: u8| if set { flag } else { 0 };
        self.flags = self.flags & !(HELD | GROUPED | TIMED | BY_SOURCE)
            | flag(assignment.holder.is_none_or(|holder| holder.is_provisional), TIMED)
            | flag(assignment.by_source, BY_SOURCE)
            | flag(assignment.holder.is_some(), HELD)
            | flag(assignment.holder.is_some_and(|holder| holder.rating_groups), GROUPED)
            | flag(assignment.contested, CONTESTED);
        label.slot = assignment.holder.map_or(0, |holder| holder.slot.0);
        label.login = assignment.holder.map_or(0, |holder| holder.login);
        self.since = self.since.max(seconds(assignment.since));
    }

    pub fn loses_holder(&self, label: &Label, next: Assignment) -> bool {
        self.flags & HELD != 0 && next.holder.is_none_or(|holder| holder.slot.0 != label.slot)
    }

    /// Whether a flow that names `login` tells the engine nothing new.
    pub fn expects(&self, label: &Label, login: Option<&Name>, first_flow_binds: bool) -> bool {
        match login {
            Some(_) if self.flags & HELD == 0 => !first_flow_binds,
            Some(login) => label.login == 0 || label.login == fingerprint(login),
            None => true,
        }
    }

    pub fn exporter(&self) -> ExporterId {
        ExporterId { source: SourceId(self.source), host: self.host }
    }

    /// Returns the other source that has reported it lately.
    #[inline]
    pub fn note_flow(&mut self, source: SourceId, second: u32) -> Option<SourceId> {
        let overlaps = self.source != source.0 && self.last_flow > self.since.max(second.saturating_sub(OVERLAP));
        let before = SourceId(self.source);
        self.source = source.0;
        self.last_flow = second.max(self.since.saturating_add(1));
        overlaps.then_some(before)
    }

    pub fn raw(&self, label: &Label, key: MeterKey) -> RawMeter {
        let time = |second: u32| (second > 0).then(|| Time::from_millis(u64::from(second - 1) * 1000));
        let mut usage = label.read;
        usage += self.unread.usage();
        let last_flow = time(self.last_flow).map(|time| (time, SourceId(self.source)));
        RawMeter { key, usage, since: time(self.since), last_flow }
    }
}

pub(super) fn seconds(time: Time) -> u32 {
    u32::try_from(time.millis().div_ceil(1000)).unwrap_or(u32::MAX)
}

pub(super) fn fingerprint(name: &Name) -> u32 {
    FixedState::default().hash_one(name) as u32 | 1
}

impl Label {
    pub fn note(&mut self, usage: Usage) {
        let mut read = self.read;
        read += usage;
        self.read = read;
    }
}
