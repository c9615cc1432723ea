//! The package of whoever holds each address, for the receive threads to name a flow's customer by.

use foldhash::HashMap;
use types::{AddressMap, Flat, MeterKey, Prefix, PrefixTable, Time};

use super::labels::Label;

#[derive(Debug, Default)]
pub struct Packages {
    /// The places in `assignments` of IPv4 addresses, and of all other prefixes.
    hosts: AddressMap<Flat>,
    others: PrefixTable<u32>,
    assignments: Vec<Assignment>,
    free: Vec<u32>,
    /// All that have had one package all along share a place, which so stays in the processor's cache.
    timeless: HashMap<Label, u32>,
}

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
        let before = self.remove(prefix);
        let Some(package) = package else { return };
        let from = match before {
            Some(before) if before.package == package => before.from,
            Some(before) if before.until == Time::NEVER => now,
            _ => from,
        };
        self.insert(prefix, Assignment { package, from, until: Time::NEVER });
    }

    /// Its late flows are still the package's.
    pub fn release(&mut self, prefix: Prefix, until: Time) {
        if let Some(assignment) = self.remove(prefix) {
            self.insert(prefix, Assignment { until, ..assignment });
        }
    }

    /// Drops a prefix that nobody has held for a long time.
    pub fn expire(&mut self, prefix: Prefix) {
        if let Some(assignment) = self.remove(prefix).filter(|assignment| assignment.until == Time::NEVER) {
            self.insert(prefix, assignment);
        }
    }

    /// The package of a flow that began at `start`.
    #[inline(always)]
    pub fn of(&self, address: MeterKey, start: Time) -> Option<Label> {
        let assignment = match self.hosts.get(address).and_then(|place| self.lasting(place, start)) {
            Some(assignment) => assignment,
            None => self.others.covering(address.prefix()).find_map(|(_, place)| self.lasting(*place, start))?,
        };
        (assignment.from <= start).then_some(assignment.package)
    }

    /// Prepares for look-ups that would each wait for memory.
    #[inline(never)]
    pub(super) fn warm(&self, addresses: impl Iterator<Item = MeterKey> + Clone) {
        if !self.assignments.is_empty() {
            self.hosts.warm(addresses);
        }
    }

    #[inline(always)]
    fn lasting(&self, place: u32, until: Time) -> Option<&Assignment> {
        Some(&self.assignments[place as usize]).filter(|assignment| until <= assignment.until)
    }

    fn insert(&mut self, prefix: Prefix, assignment: Assignment) {
        let mut new_place = || {
            let Some(place) = self.free.pop() else {
                self.assignments.push(assignment);
                return self.assignments.len() as u32 - 1;
            };
            self.assignments[place as usize] = assignment;
            place
        };
        let place = if assignment.is_timeless() {
            *self.timeless.entry(assignment.package).or_insert_with(new_place)
        } else {
            new_place()
        };
        if is_ipv4_host(prefix) { self.hosts.insert(prefix.into(), place) } else { self.others.insert(prefix, place) }
    }

    fn remove(&mut self, prefix: Prefix) -> Option<Assignment> {
        let place = if is_ipv4_host(prefix) {
            self.hosts.get(prefix.into()).inspect(|_| self.hosts.remove(prefix.into()))?
        } else {
            self.others.remove(prefix)?
        };
        let assignment = self.assignments[place as usize];
        if !assignment.is_timeless() {
            self.free.push(place);
        }
        Some(assignment)
    }
}

impl Assignment {
    fn is_timeless(self) -> bool {
        (self.from, self.until) == (Time::ZERO, Time::NEVER)
    }
}

fn is_ipv4_host(prefix: Prefix) -> bool {
    prefix.is_ipv4() && prefix.is_host()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::traffic::labels::Labels;

    #[test]
    fn a_change_to_one_address_leaves_the_others_of_its_package_alone() {
        let mut labels = Labels::default();
        let [basic, gold] = ["basic", "gold"].map(|name| Some(labels.label(name)));
        let [ann, bob, pool] = ["10.0.0.1", "10.0.0.2", "10.0.0.0/24"].map(|text| text.parse::<Prefix>().unwrap());
        let at = Time::from_millis;
        let mut packages = Packages::default();
        for prefix in [ann, bob] {
            packages.bind(prefix, basic, Time::ZERO, at(1));
        }
        let both = |packages: &Packages, start| [ann, bob].map(|prefix| packages.of(prefix.into(), at(start)));

        packages.bind(ann, gold, Time::ZERO, at(10));
        assert_eq!([both(&packages, 9), both(&packages, 10)], [[None, basic], [gold, basic]]);
        packages.release(ann, at(20));
        packages.bind(pool, basic, Time::ZERO, at(20));
        assert_eq!([both(&packages, 20), both(&packages, 21)], [[gold, basic], [basic, basic]]);
        packages.release(pool, at(30));
        for prefix in [ann, bob, pool] {
            packages.expire(prefix);
        }
        assert_eq!(both(&packages, 15), [None, basic]);
    }
}
