//! Steps of the wall clock. The reports follow one only once it has lasted, so that a glitch ends no period.

use std::time::Duration;

use tracing::warn;
use types::{Now, Time, show_duration};

const LEAST_STEP: Duration = Duration::from_secs(2);
const BELIEVED_AFTER: Duration = Duration::from_secs(15);

pub struct WallClock {
    /// Its offset from the steady clock as it was last read, and as the reports take it.
    offset: i64,
    believed: i64,
    last_step: Option<Time>,
}

impl WallClock {
    pub fn new(now: Now) -> Self {
        Self { offset: now.offset(), believed: now.offset(), last_step: None }
    }

    pub fn observe(&mut self, now: Now) {
        let before = std::mem::replace(&mut self.offset, now.offset());
        let step = Duration::from_millis(self.offset.abs_diff(before));
        if step >= LEAST_STEP {
            let way = if self.offset > before { "forward" } else { "back" };
            let step = show_duration(Duration::from_secs(step.as_secs()));
            warn!("the wall clock has been set {way} by {step}; records carry its time, so make sure that it is right");
            self.last_step = Some(now.time);
        }
        if self.last_step.is_none_or(|step| step + BELIEVED_AFTER <= now.time) {
            self.believed = self.offset;
        }
    }

    pub fn last_step(&self) -> Option<Time> {
        self.last_step
    }

    /// `time` for the reports.
    pub fn believed(&self, time: Time) -> Now {
        Now { time, unix_millis: time.millis().saturating_add_signed(self.believed) }
    }
}
