//! What the seeds have exercised.

use std::collections::BTreeMap;
use std::fmt;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally(BTreeMap<&'static str, u64>);

impl Tally {
    pub fn count(&mut self, what: &'static str, number: u64) {
        *self.0.entry(what).or_default() += number;
    }

    pub fn add(&mut self, other: &Self) {
        other.0.iter().for_each(|(what, number)| self.count(what, *number));
    }

    /// Whether the bounds on the bills were tight, and the faults really happened.
    pub fn is_thorough(&self) -> bool {
        self.0["octets with one right owner"] * 2 > self.0["octets billed"] && self.0.values().all(|count| *count > 0)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of = |what: &str| self.0.get(what).copied().unwrap_or(0) as f64;
        for (what, count) in self.0.iter().filter(|(what, _)| !what.starts_with("octets")) {
            writeln!(f, "{count:>12}  {what}")?;
        }
        writeln!(f, "{:>12.2}  simulated years", of("simulated seconds") / (365.25 * 86_400.0))?;
        write!(
            f,
            "{:>11.1}%  of the billed octets had one right owner",
            100.0 * of("octets with one right owner") / of("octets billed")
        )
    }
}
