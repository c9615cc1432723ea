//! How many records are compared while there is no sign of copies.
//!
//! Comparing a record costs about as much as metering it. That is nothing at the usual rates, so only a gateway that
//! stays above them, and has met no copy, makes do with spot checks.

use std::time::Duration;

use types::Time;

const RECORDS_PER_MILLI: u64 = 128;
const BURST: u64 = 2_000_000;
/// For so long after a sign of copies, every record is compared.
const ALERT_FOR: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Budget {
    /// What has been compared, less what the time until `updated` has allowed.
    spent: u64,
    updated: Time,
    pub(super) alert_until: Time,
}

impl Budget {
    pub fn alert(&mut self, now: Time) {
        self.alert_until = now + ALERT_FOR;
    }

    /// Returns the time until which no more records are to be compared.
    pub fn spend(&mut self, records: usize, now: Time) -> Time {
        let allowed = now.millis().saturating_sub(self.updated.millis()).saturating_mul(RECORDS_PER_MILLI);
        self.updated = self.updated.max(now);
        self.spent = self.spent.saturating_sub(allowed);
        if now >= self.alert_until {
            self.spent += records as u64;
        }
        match self.spent.saturating_sub(BURST) {
            excess @ 1.. if now >= self.alert_until => now + Duration::from_millis(excess / RECORDS_PER_MILLI),
            _ => Time::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    /// How many of the batches that come each millisecond for a minute are compared.
    fn compared(mut budget: Budget, records: usize) -> usize {
        let mut pause_until = Time::ZERO;
        let is_compared = |millis: &u64| {
            let now = at(100) + Duration::from_millis(*millis);
            let compares = now >= pause_until;
            pause_until = budget.spend(if compares { records } else { 0 }, now);
            compares
        };
        (0..60_000).filter(is_compared).count()
    }

    #[test]
    fn only_a_lasting_flood_without_copies_is_thinned_out() {
        assert_eq!(compared(Budget::default(), 128), 60_000);
        assert_eq!(compared(Budget::default(), 2560), 3782);
        let mut alert = Budget::default();
        alert.alert(at(0));
        assert_eq!(compared(alert, 2560), 60_000);
    }
}
