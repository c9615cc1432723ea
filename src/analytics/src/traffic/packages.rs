//! The package of whoever holds each address, for the receive threads to name a flow's customer by.

use types::{Prefix, PrefixTable, Time};

use super::labels::Label;

#[derive(Debug, Default)]
pub struct Packages(PrefixTable<Assignment>);

#[derive(Clone, Copy, Debug)]
struct Assignment {
    package: Label,
    /// Before and after these, a flow may be another customer's.
    from: Time,
    until: Time,
}

impl Packages {
    /// `from` is when an earlier holder left, if there was one.
    pub fn bind(&mut self, prefix: Prefix, package: Option<Label>, from: Time, now: Time) {
        let Some(package) = package else { return self.forget(prefix) };
        let from = match self.0.get(prefix) {
            Some(before) if before.package == package => before.from,
            Some(before) if before.until == Time::NEVER => now,
            _ => from,
        };
        self.0.insert(prefix, Assignment { package, from, until: Time::NEVER });
    }

    /// Its late flows are still the package's.
    pub fn release(&mut self, prefix: Prefix, until: Time) {
        if let Some(assignment) = self.0.get(prefix).copied() {
            self.0.insert(prefix, Assignment { until, ..assignment });
        }
    }

    /// Drops a prefix that nobody has held for a long time.
    pub fn expire(&mut self, prefix: Prefix) {
        if self.0.get(prefix).is_some_and(|assignment| assignment.until != Time::NEVER) {
            self.forget(prefix);
        }
    }

    /// The package of a flow that began at `start`.
    pub fn of(&self, address: Prefix, start: Time) -> Option<Label> {
        let mut assignments = self.0.covering(address).map(|(_, assignment)| assignment);
        assignments.find(|assignment| start <= assignment.until).filter(|own| own.from <= start).map(|own| own.package)
    }

    fn forget(&mut self, prefix: Prefix) {
        self.0.remove(prefix);
    }
}
