//! A record in memory, with what it waits for and how its tries have gone.

use smallvec::SmallVec;
use types::Time;

use super::packet::Part;
use super::server::{Sent, Try};
use super::{Kind, Record, Seq};

pub struct Entry {
    pub record: Record,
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
    pub followers: SmallVec<[Seq; 2]>,
    /// Unanswered tries of the next packet, not counting probes.
    pub tries: u32,
    pub first_try: Option<FirstTry>,
    pub last_try: Option<Try>,
    /// An earlier try was answered late. It counts once the latest can no longer be overtaken by the next record.
    pub answered: Option<Sent>,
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

impl Entry {
    pub fn new(record: Record, parked: bool, saved: bool) -> Self {
        Self {
            record,
            version: 0,
            stage: Stage::Open,
            flight: Flight::Idle,
            parked,
            saved,
            released: parked,
            waits_for: 0,
            barriers_ahead: 0,
            followers: SmallVec::new(),
            tries: 0,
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

    /// The next packet is another one, with no tries yet.
    pub fn move_on(&mut self) {
        self.version = self.version.wrapping_add(1);
        self.forget_tries();
    }

    pub fn forget_tries(&mut self) {
        self.tries = 0;
        self.first_try = None;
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
