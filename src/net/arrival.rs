//! When a datagram reached its socket. Flows and a NAS's records are dated alike, so that they keep their order.

use std::time::{Duration, Instant, SystemTime};

use nix::sys::time::{TimeVal, TimeValLike};

/// The kernel stamps a datagram a little before it queues it.
const QUEUEING: Duration = Duration::from_millis(100);

/// Turns the kernel's stamps, which are by the wall clock, into instants. Make it just after receiving.
#[derive(Clone, Copy)]
pub struct Arrivals {
    now: Instant,
    since_epoch: Duration,
    last_empty: Option<Instant>,
}

impl Arrivals {
    pub fn new(last_empty: Option<Instant>) -> Self {
        Self { now: Instant::now(), since_epoch: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), last_empty }
    }

    /// A stamp from before the socket was last empty shows that the clock has been set, and is not believed.
    pub fn of(self, stamp: TimeVal) -> Instant {
        let waited = self.since_epoch.saturating_sub(Duration::from_micros(stamp.num_microseconds().unsigned_abs()));
        let is_possible = |arrived: &Instant| self.last_empty.is_none_or(|empty| empty <= *arrived + QUEUEING);
        self.now.checked_sub(waited).filter(is_possible).unwrap_or(self.now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_counts_if_it_lies_between_the_last_empty_socket_and_now() {
        let now = Instant::now();
        let last_empty = Some(now - Duration::from_secs(10));
        let arrivals = Arrivals { now, since_epoch: Duration::from_secs(1000), last_empty };
        let waits = [980, 995, 1020].map(|second| (now - arrivals.of(TimeVal::seconds(second))).as_secs());
        assert_eq!(waits, [0, 5, 0]);
    }
}
