//! How a process begins, and how long it takes itself to have been away.

use std::time::Duration;

use format::state::Manifest;
use types::{Now, Uptime};

/// After a reboot only the wall clock knows the downtime. If it says more than this, it is taken to be wrong.
const LONGEST_DOWNTIME: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Copy, Debug)]
pub struct Start {
    pub kind: StartKind,
    pub unix_millis: u64,
    pub uptime: Uptime,
    /// It must be secret and never the same twice: session ids and Access-Request authenticators come from it.
    pub seed: [u64; 4],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartKind {
    /// Nobody has listened since the last process ended.
    Cold,
    /// The last process has handed over its sockets, and the sessions go on.
    Restart,
    /// A standby becomes active. The sessions go on, unless the last node had begun to shut down.
    Takeover {
        /// By what it has seen, the last commit was made this long ago at least, and at most.
        silence: (Duration, Duration),
        /// The database's wall clock.
        database_millis: u64,
        /// It has had every flow meanwhile.
        has_listened: bool,
    },
}

impl Start {
    /// On a machine whose uptime is not known.
    pub fn cold(unix_millis: u64, seed: [u64; 4]) -> Self {
        Self { kind: StartKind::Cold, unix_millis, uptime: Uptime::default(), seed }
    }

    /// The steady clock goes on from the last commit. A wall clock is asked only where nothing else can tell.
    pub(crate) fn now(&self, last: &Manifest) -> Now {
        let (least, most, database_millis) = match self.kind {
            // The last node's clock may have been behind the database's, and only a known bound would show that.
            StartKind::Takeover { silence: (least, most), database_millis, .. } => {
                (least, most, (most < Duration::MAX).then_some(database_millis))
            }
            StartKind::Cold | StartKind::Restart => (Duration::ZERO, Duration::MAX, None),
        };
        let by_wall = |unix_millis: u64| {
            let downtime = Duration::from_millis(unix_millis.checked_sub(last.now.unix_millis)?);
            (least..=most.min(LONGEST_DOWNTIME)).contains(&downtime).then_some(downtime)
        };
        let downtime = (self.uptime.since(last.uptime.into()))
            .or(by_wall(self.unix_millis))
            .or(database_millis.and_then(by_wall))
            .unwrap_or(least);
        Now { time: Now::from(last.now).time + downtime, unix_millis: self.unix_millis }
    }

    pub(crate) fn sessions_go_on(&self, last: &Manifest) -> bool {
        self.kind != StartKind::Cold && !last.is_shutting_down
    }

    pub(crate) fn has_listened(&self) -> bool {
        matches!(self.kind, StartKind::Restart | StartKind::Takeover { has_listened: true, .. })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: i64 = 365 * 86_400;

    /// In seconds, when `passed` truly have and the wall clock is off by `error`.
    fn downtime(kind: StartKind, is_same_boot: bool, passed: u64, error: i64) -> u64 {
        let unix_millis = 1_800_000_000_000;
        let last = Manifest {
            now: format::Now { time: 0, unix_millis },
            uptime: format::Uptime { boot: 1, millis: 5000 },
            ..Manifest::default()
        };
        let uptime = Uptime { boot: if is_same_boot { 1 } else { 2 }, millis: 5000 + passed * 1000 };
        let unix_millis = (unix_millis + passed * 1000).strict_add_signed(error * 1000);
        Start { kind, unix_millis, uptime, seed: [0; 4] }.now(&last).time.millis() / 1000
    }

    #[test]
    fn without_a_reboot_the_wall_clock_has_no_say() {
        for error in [-YEAR, -60, 0, 60, YEAR] {
            assert_eq!(downtime(StartKind::Cold, true, 30 * 86_400, error), 30 * 86_400);
        }
    }

    #[test]
    fn after_a_reboot_it_is_believed_up_to_a_week_and_at_a_takeover_if_it_fits_the_commits() {
        assert_eq!([-YEAR, 0, YEAR].map(|error| downtime(StartKind::Cold, false, 86_400, error)), [0, 86_400, 0]);
        let silence = (Duration::from_secs(6), Duration::from_secs(8));
        let takeover = |database_millis| StartKind::Takeover { silence, database_millis, has_listened: true };
        assert_eq!([-3600, 0, 3600].map(|error| downtime(takeover(0), false, 7, error)), [6, 7, 6]);
        assert_eq!(downtime(takeover(1_800_000_007_000), false, 7, 3600), 7);
    }
}
