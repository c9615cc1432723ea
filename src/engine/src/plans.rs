//! The packages and billing days that the list gives to users, wherever they turn up.

use std::collections::{BTreeMap, BTreeSet};

use format::state::Change;
use format::{Storable, storable_struct};
use types::Name;

use crate::journal::Journaled;
use crate::listed::{Differences, ListedTable, ListedValue};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plan {
    pub package: Option<Name>,
    /// From 1 to 31.
    pub billing_day: Option<u8>,
}

#[derive(Default)]
pub struct Plans {
    by_user: ListedTable<Plan>,
    /// How many users have each billing day.
    days: BTreeMap<u8, usize>,
}

impl Plans {
    pub fn len(&self) -> usize {
        self.by_user.len()
    }

    pub fn has(&self, user: &Name) -> bool {
        self.by_user.get(user).is_some()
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

    pub fn differences(&self, wanted: BTreeMap<Name, Plan>, kept: &BTreeSet<Name>) -> Differences<Plan> {
        self.by_user.differences(wanted, kept)
    }

    /// Returns the plan that the user had.
    pub fn set(&mut self, user: Name, plan: Option<Plan>) -> Option<Plan> {
        let before = self.by_user.set(user, plan.clone());
        self.count_days(before.as_ref(), plan.as_ref());
        before
    }

    pub fn restore(&mut self, user: Name, plan: Option<Plan>) {
        let before = self.by_user.restore(user, plan.clone());
        self.count_days(before.as_ref(), plan.as_ref());
    }

    pub fn unsaved(&self) -> usize {
        self.by_user.unsaved()
    }

    pub fn table(&mut self) -> &mut dyn Journaled {
        &mut self.by_user
    }

    fn count_days(&mut self, before: Option<&Plan>, after: Option<&Plan>) {
        if let Some(day) = after.and_then(|plan| plan.billing_day) {
            *self.days.entry(day).or_default() += 1;
        }
        if let Some(day) = before.and_then(|plan| plan.billing_day) {
            self.days.entry(day).and_modify(|users| *users -= 1);
            self.days.retain(|_, users| *users > 0);
        }
    }
}

impl ListedValue for Plan {
    fn change(user: &Name, plan: Option<&Self>) -> Change {
        Change::Plan { user: user.to_stored(), plan: plan.map(Self::to_stored) }
    }

    fn user<'a>(&'a self, user: &'a Name) -> &'a Name {
        user
    }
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
            let differences = plans.differences(list(rows), &BTreeSet::new());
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
