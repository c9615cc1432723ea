//! The packages and billing days that the list gives to users, wherever they turn up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use format::state::Change;
use format::{Storable, storable_struct};
use types::{Name, Time};

use crate::journal::{Journaled, Row, continue_map_checkpoint};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub package: Option<Name>,
    /// From 1 to 31.
    pub billing_day: Option<u8>,
}

#[derive(Default)]
pub struct Plans {
    by_user: BTreeMap<Name, Plan>,
    /// How many users have each billing day.
    days: BTreeMap<u8, usize>,
    unsaved: BTreeSet<Name>,
    checkpoint_from: Option<Bound<Name>>,
}

impl Plans {
    pub fn len(&self) -> usize {
        self.by_user.len()
    }

    pub fn has(&self, user: &Name) -> bool {
        self.by_user.contains_key(user)
    }

    pub fn package(&self, user: &Name) -> Option<&Name> {
        self.by_user.get(user)?.package.as_ref()
    }

    pub fn billing_day(&self, user: &Name) -> Option<u8> {
        self.by_user.get(user)?.billing_day
    }

    /// Those that anybody has.
    pub fn billing_days(&self) -> impl Iterator<Item = u8> {
        self.days.keys().copied()
    }

    /// What must be [`set`](Self::set) for it to hold `wanted`.
    pub fn differences(&self, wanted: BTreeMap<Name, Plan>) -> Vec<(Name, Option<Plan>)> {
        let mut present = self.by_user.iter().peekable();
        let mut differences = Vec::new();
        for (user, plan) in wanted {
            while let Some((gone, _)) = present.next_if(|(own, _)| **own < user) {
                differences.push((gone.clone(), None));
            }
            if present.next_if(|(own, _)| **own == user).is_none_or(|(_, own)| *own != plan) {
                differences.push((user, Some(plan)));
            }
        }
        differences.extend(present.map(|(gone, _)| (gone.clone(), None)));
        differences
    }

    /// Returns the plan that the user had.
    pub fn set(&mut self, user: Name, plan: Option<Plan>) -> Option<Plan> {
        self.unsaved.insert(user.clone());
        self.restore(user, plan)
    }

    pub fn restore(&mut self, user: Name, plan: Option<Plan>) -> Option<Plan> {
        if let Some(day) = plan.as_ref().and_then(|plan| plan.billing_day) {
            *self.days.entry(day).or_default() += 1;
        }
        let before = match plan {
            Some(plan) => self.by_user.insert(user, plan),
            None => self.by_user.remove(&user),
        };
        if let Some(day) = before.as_ref().and_then(|plan| plan.billing_day) {
            self.days.entry(day).and_modify(|users| *users -= 1);
            self.days.retain(|_, users| *users > 0);
        }
        before
    }

    pub fn unsaved(&self) -> usize {
        self.unsaved.len()
    }
}

impl Journaled for Plans {
    fn save_changes(&mut self, row: &mut Row, _now: Time) {
        for user in std::mem::take(&mut self.unsaved) {
            row.push(&change(&user, self.by_user.get(&user)));
        }
    }

    fn begin_checkpoint(&mut self) {
        self.checkpoint_from = Some(Bound::Unbounded);
    }

    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool {
        continue_map_checkpoint(&self.by_user, &mut self.checkpoint_from, row, up_to, |user, plan| {
            change(user, Some(plan))
        })
    }
}

fn change(user: &Name, plan: Option<&Plan>) -> Change {
    Change::Plan { user: user.to_stored(), plan: plan.map(Plan::to_stored) }
}

storable_struct!(Plan => format::periods::Plan { package, billing_day });

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn only_the_differences_are_applied_and_a_billing_day_goes_with_its_last_user() {
        let list = |rows: &[(&str, u8)]| -> BTreeMap<Name, Plan> {
            rows.iter().map(|(user, day)| (name(user), Plan { package: None, billing_day: Some(*day) })).collect()
        };
        let mut plans = Plans::default();
        let mut apply = |rows| {
            let differences = plans.differences(list(rows));
            let users: String = differences.iter().map(|(user, _)| user.text()).collect();
            for (user, plan) in differences {
                plans.set(user, plan);
            }
            (users, plans.billing_days().collect::<Vec<u8>>())
        };
        assert_eq!(apply(&[("a", 5), ("b", 5), ("c", 9), ("z", 31)]), ("abcz".into(), vec![5, 9, 31]));
        assert_eq!(apply(&[("b", 5), ("c", 12), ("d", 5)]), ("acdz".into(), vec![5, 12]));
    }
}
