//! The system's clocks, as the engine wants them.

use std::time::{Duration, Instant};

use storage::unix_millis;
use types::{Now, Time};

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Instant,
    at_origin: Time,
}

impl Clock {
    /// A clock that read `time` at `origin`.
    pub fn new(origin: Instant, time: Time) -> Self {
        Self { origin, at_origin: time }
    }

    pub fn time(&self) -> Time {
        self.time_at(Instant::now())
    }

    pub fn time_at(&self, instant: Instant) -> Time {
        self.at_origin + instant.duration_since(self.origin) - self.origin.duration_since(instant)
    }

    pub fn now(&self) -> Now {
        Now { time: self.time(), unix_millis: unix_millis() }
    }

    /// At most an hour ahead, which no timer minds.
    pub fn instant(&self, time: Time) -> Instant {
        (self.origin + time.since(self.at_origin).min(self.origin.elapsed() + Duration::from_secs(3600)))
            .max(self.origin)
    }
}
