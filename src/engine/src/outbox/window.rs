//! How many requests one server gets at once, and how long each is waited for. Both follow from its answers.
//!
//! Billing refuses a record by silence, so a silent request may be queued, lost or refused. The order of the answers
//! tells which: it is queued while earlier ones are being answered, and passed over once a later one is.

use std::collections::BTreeMap;
use std::time::Duration;

use types::Time;

use super::entry::Class;

/// Requests in flight to a server that is new, or has just come back. It doubles with each round trip.
const FIRST_WINDOW: usize = 4;
/// A server with several threads answers out of order by this much, however fast it is.
const MIN_PATIENCE: Duration = Duration::from_millis(100);

/// Requests are numbered as they are sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// The oldest record that may go.
    InOrder,
    /// A record that has gone unanswered twice. These get half the window.
    Retry,
    /// The newest record of its class, while the others bring no answer. There is one of each class at a time.
    Bypass(Class),
}

pub struct Window {
    size: usize,
    /// How much of `size` may be used now.
    allowance: usize,
    /// The requests that take room, with when each was sent.
    requests: BTreeMap<Serial, (Lane, Time)>,
    retries: usize,
    bypassing: [bool; Class::ALL.len()],
    last_sent: Serial,
    last_lane: Lane,
    newest_answered: Serial,
    /// The requests up to this were sent before the window was last narrowed, and say nothing of it as it is.
    narrowed_after: Serial,
    /// Since when nothing has been answered but what took a bypass.
    silent_since: Option<Time>,
    round_trip: Option<RoundTrip>,
}

/// As TCP estimates it (RFC 6298).
#[derive(Clone, Copy)]
struct RoundTrip {
    smoothed: Duration,
    variation: Duration,
    /// What a request takes that waits for no other.
    fastest: Duration,
}

impl Window {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            allowance: FIRST_WINDOW.min(size),
            requests: BTreeMap::new(),
            retries: 0,
            bypassing: Default::default(),
            last_sent: Serial::default(),
            last_lane: Lane::InOrder,
            newest_answered: Serial::default(),
            narrowed_after: Serial::default(),
            silent_since: None,
            round_trip: None,
        }
    }

    /// For a server that has come back.
    pub fn start_slowly(&mut self) {
        self.allowance = FIRST_WINDOW.min(self.size);
        self.silent_since = None;
    }

    pub fn has_room(&self, lane: Lane, now: Time) -> bool {
        let reserved = Class::ALL.len().min(self.size / if self.is_stalled(now) { 2 } else { 8 });
        let bypasses = self.bypassing.iter().filter(|is_taken| **is_taken).count();
        let has_ordinary_room = self.requests.len() - bypasses < self.allowance.min(self.size - reserved);
        self.requests.len() < self.size
            && match lane {
                Lane::InOrder => has_ordinary_room,
                Lane::Retry => has_ordinary_room && self.retries < self.size.div_ceil(2),
                Lane::Bypass(class) => self.is_stalled(now) && !self.bypassing[class as usize],
            }
    }

    pub fn last_lane(&self) -> Lane {
        self.last_lane
    }

    pub fn send(&mut self, lane: Lane, now: Time) -> Serial {
        self.last_sent.0 += 1;
        self.last_lane = lane;
        self.requests.insert(self.last_sent, (lane, now));
        self.silent_since.get_or_insert(now);
        match lane {
            Lane::InOrder => {}
            Lane::Retry => self.retries += 1,
            Lane::Bypass(class) => self.bypassing[class as usize] = true,
        }
        self.last_sent
    }

    /// The request is no longer waited for.
    pub fn remove(&mut self, serial: Serial) {
        match self.requests.remove(&serial) {
            Some((Lane::Retry, _)) => self.retries -= 1,
            Some((Lane::Bypass(class), _)) => self.bypassing[class as usize] = false,
            Some((Lane::InOrder, _)) | None => {}
        }
    }

    /// A request has been answered after `took`. The server's queue is kept to half of `timeout`.
    pub fn handle_answer(&mut self, serial: Serial, took: Duration, timeout: Duration, now: Time) {
        let is_bypass = matches!(self.requests.get(&serial), Some((Lane::Bypass(_), _)));
        if self.measure(took) > timeout / 2 {
            if self.narrowed_after < serial {
                self.narrow(took);
            }
        } else if self.requests.len() >= self.allowance / 2 {
            self.widen();
        }
        self.remove(serial);
        self.newest_answered = self.newest_answered.max(serial);
        if !is_bypass {
            self.silent_since = (!self.requests.is_empty()).then_some(now);
        }
    }

    /// The answer to a request that was given up shows a server that is there and cannot keep up.
    pub fn handle_late_answer(&mut self, took: Duration) {
        self.measure(took);
        self.narrow(took);
    }

    /// Silence shows no overload, since the record may be bad.
    pub fn widen(&mut self) {
        self.allowance = self.size.min(self.allowance + 1);
    }

    pub fn is_passed_over(&self, serial: Serial) -> bool {
        serial < self.newest_answered
    }

    /// How long an answer may take at this server, if that is longer than the settings expect.
    pub fn measured_timeout(&self) -> Duration {
        self.round_trip.map_or(Duration::ZERO, |own| own.smoothed + 4 * own.variation)
    }

    /// Requests that were passed over load the server no longer, and give up their room.
    pub fn handle_timeout(&mut self, now: Time) {
        while let Some((serial, _)) = self.first_passed_over().filter(|(_, due)| *due <= now) {
            self.remove(serial);
            self.widen();
        }
    }

    /// When there may be more room, without an answer or a timeout.
    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        let stall = self.stalls_at().filter(|at| now < *at);
        stall.into_iter().chain(self.first_passed_over().map(|(_, due)| due)).min()
    }

    fn is_stalled(&self, now: Time) -> bool {
        self.stalls_at().is_some_and(|at| at <= now)
    }

    fn stalls_at(&self) -> Option<Time> {
        Some(self.silent_since? + self.patience())
    }

    fn first_passed_over(&self) -> Option<(Serial, Time)> {
        let (serial, (_, sent)) = self.requests.first_key_value()?;
        self.is_passed_over(*serial).then(|| (*serial, *sent + self.patience()))
    }

    fn patience(&self) -> Duration {
        MIN_PATIENCE.max(self.measured_timeout())
    }

    /// Returns how long the request has waited for others.
    fn measure(&mut self, took: Duration) -> Duration {
        let own = self.round_trip.get_or_insert(RoundTrip { smoothed: took, variation: took / 2, fastest: took });
        own.variation = (3 * own.variation + own.smoothed.abs_diff(took)) / 4;
        own.smoothed = (7 * own.smoothed + took) / 8;
        own.fastest = own.fastest.min(took);
        took - own.fastest
    }

    /// If the least window brings no faster answers, it is not the queue that makes them slow.
    fn narrow(&mut self, took: Duration) {
        if let Some(own) = self.round_trip.as_mut().filter(|_| self.allowance <= FIRST_WINDOW) {
            own.fastest = took;
        }
        self.allowance = (self.allowance / 2).max(FIRST_WINDOW).min(self.size);
        self.narrowed_after = self.last_sent;
    }
}
