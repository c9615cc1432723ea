//! Usage as it is billed, beside the free traffic that stays out of it.

use std::ops::{AddAssign, SubAssign};

use super::{Groups, RatingGroup, Usage};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RatedUsage {
    pub usage: Usage,
    /// Those of `usage`, as far as they are known.
    pub groups: Groups,
    pub free: Groups,
}

impl RatedUsage {
    /// What `groups` leave of `whole` is in group 0; but if there are none, it is in no group.
    pub fn new(whole: Usage, groups: &Groups, free_groups: &[RatingGroup]) -> Self {
        let mut rated = Self { usage: whole, ..Self::default() };
        if groups.is_empty() {
            return rated;
        }
        for (group, usage) in groups.covering(whole) {
            if free_groups.contains(&group) {
                rated.usage = rated.usage.growth_over(usage);
                rated.free.add(group, usage);
            } else {
                rated.groups.add(group, usage);
            }
        }
        rated
    }

    pub fn is_zero(&self) -> bool {
        self.usage.is_zero() && self.free.is_empty()
    }
}

impl AddAssign<&Self> for RatedUsage {
    fn add_assign(&mut self, other: &Self) {
        self.usage += other.usage;
        self.groups.add_all(&other.groups);
        self.free.add_all(&other.free);
    }
}

/// No counter falls below zero.
impl SubAssign<&Self> for RatedUsage {
    fn sub_assign(&mut self, other: &Self) {
        self.usage = self.usage.growth_over(other.usage);
        self.groups.subtract(&other.groups);
        self.free.subtract(&other.free);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Traffic;

    fn download(octets: u64) -> Usage {
        Usage { download: Traffic { octets, packets: 0 }, ..Usage::default() }
    }

    #[test]
    fn a_free_group_leaves_the_totals_and_the_rest_is_in_group_0() {
        let groups = [(RatingGroup(2), download(20)), (RatingGroup(5), download(50))].into_iter().collect();
        let rated = RatedUsage::new(download(100), &groups, &[RatingGroup(5)]);
        let billed = [(RatingGroup(0), download(30)), (RatingGroup(2), download(20))].into_iter().collect();
        let free = Groups::of(RatingGroup(5), download(50));
        assert_eq!(rated, RatedUsage { usage: download(50), groups: billed, free });
    }
}
