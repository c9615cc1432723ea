//! Tells from a stream's headers when its exporter has restarted. That ends its templates and sampling rates.

use super::header::Header;
use super::sequence::{MAX_GAP, Place};

/// All in milliseconds. A datagram may well be overtaken by this much.
const MAX_DELAY: i64 = 60_000;
/// Headers have whole seconds. Clocks also drift, by up to a thousandth.
const SLACK: u64 = 2_000;
/// For so long a restart is taken back if the old numbering goes on, and the stream's numbers are then ignored.
const UNDO_WITHIN: u64 = 10 * 60_000;
const ERRATIC_FOR: u64 = 3_600_000;
const SAVE_EVERY: u64 = 10 * 60_000;
/// How far an IPFIX sequence may go on while we do not listen, for each millisecond.
const RECORDS_PER_MILLI: u64 = 100;
const MAX_RECORDS_PER_MESSAGE: u32 = 2048;
const MAX_UNSAVED_RECORDS: u32 = 1 << 24;

/// Where a stream stood at one message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    pub sequence: u32,
    pub uptime: Option<u32>,
    pub exported: Option<u64>,
    /// By our clock.
    pub heard: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Restarted,
    /// The last restart was none: several processes of the exporter share this stream, each with its own numbers.
    Resumed,
}

#[derive(Debug, Default)]
pub struct RestartDetector {
    pub last: Option<Mark>,
    saved: Option<Mark>,
    /// The last mark before a restart, and until when that can be taken back.
    before_restart: Option<(Mark, u64)>,
    erratic_until: u64,
}

impl RestartDetector {
    pub fn restored(mark: Mark) -> Self {
        Self { last: Some(mark), saved: Some(mark), ..Self::default() }
    }

    pub fn advance(&mut self, next: Mark, place: Place) -> Option<Change> {
        let last = self.last.replace(next)?;
        if next.heard < self.erratic_until {
            return None;
        }
        if self
            .before_restart
            .take_if(|(before, until)| next.heard < *until && next.returns_to(*before, last))
            .is_some()
        {
            self.erratic_until = next.heard + ERRATIC_FOR;
            return Some(Change::Resumed);
        }
        if !next.shows_restart(last, place) {
            return None;
        }
        self.before_restart = Some((last, next.heard + UNDO_WITHIN));
        Some(Change::Restarted)
    }

    /// Whether the stored mark is too old to show a restart that happens while we are down.
    pub fn is_unsaved(&self) -> bool {
        let (Some(last), Some(saved)) = (self.last, self.saved) else { return false };
        let has_doubled = last.sequence.saturating_sub(saved.sequence) >= saved.sequence.clamp(1, MAX_UNSAVED_RECORDS);
        last.heard >= saved.heard.saturating_add(SAVE_EVERY) || last.uptime.is_none() && has_doubled
    }

    pub fn save(&mut self) -> Option<Mark> {
        self.saved = self.last;
        self.last
    }
}

impl Mark {
    pub fn new(header: &Header, heard: u64) -> Self {
        Self { sequence: header.sequence, uptime: header.uptime, exported: header.exported, heard }
    }

    /// `place` is that of this message in the sequence.
    pub fn shows_restart(self, last: Self, place: Place) -> bool {
        // A node that takes over reads datagrams that are older than the stored mark.
        if self.heard.saturating_add(SLACK) < last.heard || place == Place::JustAhead {
            return false;
        }
        match self.uptime.zip(last.uptime) {
            Some((uptime, before)) => self.has_new_uptime(last, uptime, before, place),
            None => self.has_new_sequence(last, place),
        }
    }

    fn has_new_uptime(self, last: Self, uptime: u32, before: u32, place: Place) -> bool {
        let elapsed = self.heard.saturating_sub(last.heard);
        let slack = SLACK + elapsed / 1000;
        // Uptime wraps after 49.7 days, and either clock may have been set.
        let has_run_for = |millis: u32| {
            u64::from(before.wrapping_add(millis).wrapping_sub(uptime).cast_signed().unsigned_abs()) <= slack
        };
        // A clock that goes back with the uptime shows a late datagram, unless both begin anew, as without a battery.
        let by_its_clock = self.exported_after(last).filter(|millis| -millis < MAX_DELAY.max(i64::from(before / 2)));
        if has_run_for(elapsed as u32) || by_its_clock.is_some_and(|millis| has_run_for(millis as u32)) {
            return false;
        }
        if uptime >= before {
            let longest = elapsed.max(by_its_clock.and_then(|millis| millis.try_into().ok()).unwrap_or(0));
            return uptime > before && (u64::from(uptime) <= longest + slack || self.has_new_sequence(last, place));
        }
        let is_late = self.exported.is_none() && place == Place::MayBeLate && i64::from(before - uptime) <= MAX_DELAY;
        !is_late
    }

    fn has_new_sequence(self, last: Self, place: Place) -> bool {
        let unheard = self.heard.saturating_sub(last.heard).saturating_mul(RECORDS_PER_MILLI);
        let may_have_wrapped =
            u64::from(self.sequence.wrapping_sub(last.sequence)) <= unheard.saturating_add(MAX_GAP.into());
        if self.sequence >= last.sequence || may_have_wrapped {
            return false;
        }
        let begins_anew = self.sequence <= last.sequence / 2;
        let is_far_behind = place != Place::MayBeLate;
        if self.exported > last.exported { begins_anew || is_far_behind } else { begins_anew && is_far_behind }
    }

    /// Whether it goes on from the mark `before` a restart, and cannot follow the `last` one.
    fn returns_to(self, before: Self, last: Self) -> bool {
        let step = self.sequence.wrapping_sub(last.sequence);
        let leaps = match self.uptime.zip(last.uptime) {
            Some((uptime, earlier)) => {
                u64::from(uptime.saturating_sub(earlier)) > self.heard.saturating_sub(last.heard) + SLACK
            }
            None => step > MAX_RECORDS_PER_MESSAGE,
        };
        leaps && self.sequence.wrapping_sub(before.sequence) < step && self.exported >= last.exported
    }

    fn exported_after(self, last: Self) -> Option<i64> {
        Some(self.exported?.wrapping_sub(last.exported?).cast_signed())
    }
}
