//! How often a rate is announced, and so when it is overdue.

/// A rate ends once this many refreshes have not come.
const MISSED: u64 = 4;
/// Milliseconds. A device may repeat itself quickly as it starts, so the first refreshes show no rhythm.
const SHORTEST_LIFE: u64 = 10_000;
const SHORTEST_LIFE_WITHOUT_RHYTHM: u64 = 30 * 60_000;
const SHORTEST_RHYTHM: u64 = 500;
const REFRESHES_OF_A_RHYTHM: u8 = 3;

/// When a message came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// How many the exporter has sent, with this one.
    pub message: u64,
    /// Milliseconds by our clock, and by the exporter's.
    pub heard: u64,
    pub exported: u64,
}

/// Some devices refresh by time and some by their count of messages, so a rate is overdue only by both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Refreshes {
    pub count: u8,
    /// The longest pause between two, in milliseconds and in messages.
    pub millis: u64,
    pub messages: u64,
}

impl Moment {
    /// Messages may be read faster than they were sent, as from a capture, and an exporter's clock may stand still.
    fn millis_since(self, earlier: Self) -> u64 {
        self.heard.saturating_sub(earlier.heard).max(self.exported.saturating_sub(earlier.exported))
    }
}

impl Refreshes {
    /// Returns whether the rhythm has changed by enough to be stored anew.
    pub fn note(&mut self, last: Moment, now: Moment) -> bool {
        if now.message == last.message {
            return false;
        }
        let life = self.life();
        self.count = self.count.saturating_add(1);
        self.millis = self.millis.max(now.millis_since(last));
        self.messages = self.messages.max(now.message.saturating_sub(last.message));
        self.millis > 0 && (self.count <= REFRESHES_OF_A_RHYTHM || self.life().abs_diff(life) > life / 4)
    }

    /// A rate that was never refreshed is never overdue: over TCP it comes once.
    pub fn are_overdue(self, last: Moment, now: Moment) -> bool {
        self.count > 0
            && now.millis_since(last) > self.life()
            && now.message.saturating_sub(last.message) > self.messages.saturating_mul(MISSED)
    }

    fn life(self) -> u64 {
        let has_rhythm = self.count >= REFRESHES_OF_A_RHYTHM && self.millis >= SHORTEST_RHYTHM;
        self.millis.saturating_mul(MISSED).max(if has_rhythm { SHORTEST_LIFE } else { SHORTEST_LIFE_WITHOUT_RHYTHM })
    }
}
