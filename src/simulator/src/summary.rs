//! What a run has exercised, and how much of it each tolerance covers.

use std::collections::BTreeMap;
use std::fmt;

use crate::oracle::Tolerance;

/// What any run of the default size must have met.
const EXPECTED: &[&str] = &[
    "CoA requests",
    "NAS crashes without an On",
    "NAS reboots",
    "NAS records given up",
    "NAS records without an address",
    "accounts judged to the octet and packet",
    "addresses added to a session",
    "addresses given back by a session",
    "addresses held by two NASes",
    "clean restarts",
    "clock steps",
    "commits that landed unheard",
    "copied flows",
    "crashes",
    "crashes of a standby",
    "database outages",
    "datagrams lost",
    "datagrams repeated",
    "flows",
    "flows across a boundary",
    "full disks",
    "handovers",
    "nodes deposed",
    "outbox pages read",
    "partitions",
    "pauses",
    "pauses of a node",
    "records of services",
    "reloads",
    "seeds ending with bad records",
    "seeds whose quotas equal billing's totals",
    "seeds whose reports equal billing's totals",
    "seeds whose split rows equal the statements",
    "server failures",
    "sessions restored",
    "sessions rightly free",
    "sessions rightly throttled",
    "sessions with complete rating groups",
    "snapshots",
    "steps of a NAS's clock",
    "takeovers",
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    events: BTreeMap<&'static str, u64>,
    /// How often each applied, and to how many octets.
    tolerated: BTreeMap<Tolerance, (u64, u128)>,
    octets: u128,
    /// Those to which no tolerance applies.
    exact_octets: u128,
}

impl Summary {
    pub fn count(&mut self, event: &'static str, number: u64) {
        *self.events.entry(event).or_default() += number;
    }

    pub fn number_of(&self, event: &str) -> u64 {
        self.events.get(event).copied().unwrap_or(0)
    }

    pub fn count_octets(&mut self, octets: u64, is_exact: bool) {
        self.octets += u128::from(octets);
        if is_exact {
            self.exact_octets += u128::from(octets);
        }
    }

    pub fn count_tolerance(&mut self, tolerance: Tolerance, octets: u64) {
        self.add_tolerance(tolerance, (1, octets.into()));
    }

    pub fn add(&mut self, other: &Self) {
        for (event, number) in &other.events {
            self.count(event, *number);
        }
        for (tolerance, amount) in &other.tolerated {
            self.add_tolerance(*tolerance, *amount);
        }
        self.octets += other.octets;
        self.exact_octets += other.exact_octets;
    }

    pub fn never_happened(&self) -> Vec<&'static str> {
        EXPECTED.iter().copied().filter(|event| self.number_of(event) == 0).collect()
    }

    fn add_tolerance(&mut self, tolerance: Tolerance, (times, octets): (u64, u128)) {
        let sum = self.tolerated.entry(tolerance).or_default();
        sum.0 += times;
        sum.1 += octets;
    }

    fn percent(&self, octets: u128) -> f64 {
        100.0 * octets as f64 / self.octets.max(1) as f64
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (event, number) in &self.events {
            writeln!(f, "{number:>12}  {event}")?;
        }
        writeln!(f, "\n{:.2}% of the octets are under no tolerance.\n", self.percent(self.exact_octets))?;
        writeln!(f, "{:>12}  {:>7}  tolerance", "times", "octets")?;
        for tolerance in Tolerance::ALL {
            let (times, octets) = self.tolerated.get(&tolerance).copied().unwrap_or_default();
            writeln!(f, "{times:>12}  {:>6.2}%  {tolerance:?}", self.percent(octets))?;
        }
        Ok(())
    }
}
