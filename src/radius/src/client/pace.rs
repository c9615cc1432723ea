//! How soon the next request may go: a rate limit, and back-off with jitter (RFC 5080 2.2.1).

use std::time::Duration;

use types::Time;

/// Requests may run this far ahead of an even pace, so that the sender need not wake for each.
const BURST_NANOS: u128 = 10_000_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// When the next request would go at an even pace.
    next_nanos: u128,
}

impl Pace {
    pub fn ready_at(self) -> Time {
        Time::from_millis(self.next_nanos.saturating_sub(BURST_NANOS).div_ceil(1_000_000) as u64)
    }

    /// A `rate` of 0 is no limit.
    pub fn spend(&mut self, rate: u32, now: Time) {
        if rate > 0 {
            self.next_nanos =
                self.next_nanos.max(u128::from(now.millis()) * 1_000_000) + 1_000_000_000 / u128::from(rate);
        }
    }
}

/// `first`, doubled for each try after the first, up to `cap`.
pub fn back_off(first: Duration, tries: u32, cap: Duration) -> Duration {
    first.saturating_mul(1 << tries.saturating_sub(1).min(20)).min(cap.max(first))
}

/// Within 10% either way, so that requests which failed together do not return together.
pub fn jittered(duration: Duration, rng: &mut fastrand::Rng) -> Duration {
    duration.mul_f64(0.9 + 0.2 * rng.f64())
}
