//! A record in memory, with what it waits for and how its tries have gone.

use smallvec::SmallVec;
use types::Time;

use super::packet::Part;
use super::record::Report;
use super::server::{Sent, Try};
use super::{Kind, Record, Seq};

pub struct Entry {
    pub record: Record,
    /// Since when it, or a record that it has replaced, has been due at billing.
    pub waiting_since: Time,
    /// It changes whenever the next packet does, so that an answer to an older packet finishes nothing.
    pub version: u32,
    pub stage: Stage,
    pub flight: Flight,
    pub parked: bool,
    /// The disk has it as it is here.
    pub saved: bool,
    /// What waited for it has been let go.
    pub released: bool,
    /// Earlier records that it waits for, and how many of those are barriers.
    pub waits_for: u32,
    pub barriers_ahead: u32,
    /// It waits for a held Stop, if by way of others.
    pub is_behind_held: bool,
    pub followers: SmallVec<[Seq; 2]>,
    /// Unanswered tries of the next packet, not counting probes.
    pub tries: u32,
    /// A try has timed out though billing answered others.
    pub is_passed_over: bool,
    /// Sends of a Stop's next rating-group packet that went unanswered while billing was at work.
    pub refusals: u32,
    /// Billing has answered a plain Interim in the place of those groups, and so is not away.
    pub has_witness: bool,
    pub first_try: Option<FirstTry>,
    pub last_try: Option<Try>,
    /// An earlier try was answered late. It counts once the latest can no longer be overtaken by the next record.
    pub answered: Option<Sent>,
}

/// The kinds of packet that billing may ignore as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Start,
    Interim,
    Stop,
    Groups,
    Barrier,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// In the log on disk.
    Open,
    /// An Interim that is acknowledged and off the disk, and whose rating groups still go out, once.
    Groups,
    /// It goes when that is committed.
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flight {
    Idle,
    /// It takes room in the server's window until `until`, and is then tried again at `retry_at`.
    Out {
        until: Time,
        retry_at: Time,
    },
    BackingOff {
        until: Time,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct FirstTry {
    pub at: Time,
    /// How many records billing had answered by then.
    pub answers: u64,
}

impl Class {
    pub const ALL: [Self; 5] = [Self::Start, Self::Interim, Self::Stop, Self::Groups, Self::Barrier];
}

impl Entry {
    pub fn new(record: Record, parked: bool, saved: bool) -> Self {
        Self {
            waiting_since: record.at,
            record,
            version: 0,
            stage: Stage::Open,
            flight: Flight::Idle,
            parked,
            saved,
            released: parked,
            waits_for: 0,
            barriers_ahead: 0,
            is_behind_held: false,
            followers: SmallVec::new(),
            tries: 0,
            is_passed_over: false,
            refusals: 0,
            has_witness: false,
            first_try: None,
            last_try: None,
            answered: None,
        }
    }

    /// An Interim's rating groups follow it, and a Stop's go before it.
    pub fn next_part(&self) -> Part {
        match self.record.report() {
            _ if self.stage == Stage::Groups => Part::Groups,
            Some(report) if report.kind.is_stop() && !report.groups.is_empty() => Part::Groups,
            _ => Part::Main,
        }
    }

    /// Whether a plain Interim should take this turn of a Stop's rating groups, to tell their refusal from an outage.
    pub fn needs_witness(&self) -> bool {
        self.stage == Stage::Open && !self.has_witness && self.refusals == 0 && self.tries % 3 == 2
    }

    pub fn class(&self, part: Part) -> Class {
        match (part, self.record.kind()) {
            (Part::Groups, _) => Class::Groups,
            (Part::Plain, _) | (_, Some(Kind::Interim | Kind::BoundaryInterim)) => Class::Interim,
            (_, Some(Kind::Start)) => Class::Start,
            (_, Some(Kind::Stop { .. })) => Class::Stop,
            (_, None) => Class::Barrier,
        }
    }

    /// The next packet is another one, with no tries yet.
    pub fn move_on(&mut self) {
        self.version = self.version.wrapping_add(1);
        self.forget_tries();
    }

    pub fn forget_tries(&mut self) {
        self.tries = 0;
        self.is_passed_over = false;
        self.first_try = None;
        self.refusals = 0;
    }

    pub fn unpark(&mut self) {
        self.parked = false;
        self.released = false;
    }

    /// Whether what is in flight is not its next packet, which must then not overtake that.
    pub fn has_other_packet_out(&self) -> bool {
        let is_other = |Try { sent, .. }: Try| (sent.version, sent.part) != (self.version, self.next_part());
        matches!(self.flight, Flight::Out { .. }) && self.last_try.is_some_and(is_other)
    }

    pub fn is_held(&self) -> bool {
        matches!(self.record.kind(), Some(Kind::Stop { held: true, .. }))
    }

    /// Whether its turn comes only with the release of a held Stop.
    pub fn waits_for_late_flows(&self) -> bool {
        self.is_held() || self.is_behind_held && self.waits_for > 0
    }

    /// Whether it waits for an `earlier` record of its session even while that is parked, and until its answer is
    /// committed. A last record never does, since the bill would then hang on one that billing ignores.
    pub fn stays_behind(&self, earlier: &Self) -> bool {
        let is_interim = |own: &Report| matches!(own.kind, Kind::Interim | Kind::BoundaryInterim) && !own.is_last;
        self.record.report().is_some_and(is_interim) && earlier.record.kind() == Some(Kind::BoundaryInterim)
    }

    pub fn is_barrier(&self) -> bool {
        self.record.kind().is_none()
    }

    /// Whether it could go if it waited for no other record.
    pub fn is_sendable(&self) -> bool {
        self.stage != Stage::Done && self.flight == Flight::Idle && self.saved && !self.is_held()
    }

    /// Whether billing has answered other records since this one was first tried.
    pub fn is_overtaken(&self, answers: u64) -> bool {
        self.parked || self.first_try.is_some_and(|first| answers > first.answers)
    }

    /// Its share of the memory bound: eight rating groups take about as much room as the rest of a record.
    pub fn weight(&self) -> usize {
        1 + self.record.report().map_or(0, |report| report.groups.len() / 8)
    }
}

impl Flight {
    pub fn deadline(self) -> Option<Time> {
        match self {
            Self::Idle => None,
            Self::Out { until, .. } | Self::BackingOff { until } => Some(until),
        }
    }
}
