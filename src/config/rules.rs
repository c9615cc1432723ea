//! Rating groups and their rules.

use std::ops::RangeInclusive;

use analytics::traffic;
use engine::{RatingGroups, Rule};
use jiff::civil::Time;
use types::{Name, RatingGroup};

use super::assembler::{Assembler, prefixes};
use super::values::{Numbers, TextOrNumber, TimeOfDay, Weekday};
use super::{ConfigError, file};

const MAX_RULES: usize = 65_535;
const MINUTES_A_DAY: u32 = 24 * 60;

impl Assembler<'_> {
    pub(super) fn rating_groups(&self, traffic: &mut traffic::Settings) -> Result<RatingGroups, ConfigError> {
        let groups = &self.file.rating_groups;
        self.require(
            groups.rule.len() <= MAX_RULES,
            "rating_groups.rule",
            format_args!("there can be at most {MAX_RULES} rules"),
        )?;
        let rules = groups
            .rule
            .iter()
            .enumerate()
            .map(|(index, rule)| self.rule(&format!("rating_groups.rule[{index}]"), rule, traffic));
        let free = groups.free.iter().enumerate();
        let free = free.map(|(index, group)| self.group(&format!("rating_groups.free[{index}]"), group.0));
        Ok(RatingGroups {
            count: groups.count.0 as u16,
            max_subs: groups.max_subs.0 as usize,
            default: groups.default,
            rules: rules.collect::<Result<_, _>>()?,
            free: free.collect::<Result<_, _>>()?,
        })
    }

    /// A rule's list under `key`, which is empty if it is left out.
    pub(super) fn listed<'l, T>(&self, at: &str, key: &str, list: &'l Option<Vec<T>>) -> Result<&'l [T], ConfigError> {
        let empty = "an empty list matches nothing; leave the key out to match everything";
        self.require(list.as_ref().is_none_or(|list| !list.is_empty()), &format!("{at}.{key}"), empty)?;
        Ok(list.as_deref().unwrap_or_default())
    }

    pub(super) fn at_most(
        &self,
        path: &str,
        list: Vec<RangeInclusive<u32>>,
        max: u32,
    ) -> Result<Vec<RangeInclusive<u32>>, ConfigError> {
        self.require(list.iter().all(|range| *range.end() <= max), path, format_args!("the highest value is {max}"))
            .map(|()| list)
    }

    pub(super) fn packages(&self, at: &str, list: &Option<Vec<TextOrNumber>>) -> Result<Vec<Name>, ConfigError> {
        let names = self.listed(at, "packages", list)?.iter().enumerate();
        names.map(|(index, name)| self.name(&format!("{at}.packages[{index}]"), &name.0)).collect()
    }

    fn group(&self, path: &str, number: i64) -> Result<RatingGroup, ConfigError> {
        let count = self.file.rating_groups.count.0;
        let hint = format_args!("groups are 0 to count - 1, and count is {count}; raise rating_groups.count");
        self.require(number < count || count == 0, path, hint).map(|()| RatingGroup(number as u16))
    }

    fn rule(&self, at: &str, rule: &file::Rule, traffic: &mut traffic::Settings) -> Result<Rule, ConfigError> {
        let path = format!("{at}.group");
        let group = self.group(&path, self.required(&path, &rule.group)?.0)?;
        let numbers = |key: &str, list: &Option<Vec<Numbers>>, max: u32| {
            self.at_most(
                &format!("{at}.{key}"),
                self.listed(at, key, list)?.iter().map(|own| own.0.clone()).collect(),
                max,
            )
        };
        let protocols = self.listed(at, "protocols", &rule.protocols)?.iter().map(|own| own.0.clone()).collect();
        Ok(Rule {
            group,
            remote_networks: prefixes(self.listed(at, "remote_networks", &rule.remote_networks)?),
            remote_ports: numbers("remote_ports", &rule.remote_ports, 65_535)?,
            remote_as: numbers("remote_as", &rule.remote_as, u32::MAX)?,
            interfaces: numbers("interfaces", &rule.interfaces, u32::MAX)?,
            protocols: self.at_most(&format!("{at}.protocols"), protocols, 255)?,
            tos: numbers("tos", &rule.tos, 255)?,
            dscp: numbers("dscp", &rule.dscp, 63)?,
            minutes_of_week: minutes_of_week(rule.hours.as_ref(), self.listed(at, "days", &rule.days)?),
            packages: self.packages(at, &rule.packages)?,
            ..self.enriched_conditions(at, rule, traffic)?
        })
    }
}

/// Like a rule's other conditions, each holds by itself: 22:00-06:00 on Saturday is its first six hours and its last two.
fn minutes_of_week(hours: Option<&TimeOfDay>, days: &[Weekday]) -> Vec<RangeInclusive<u32>> {
    let minute = |time: Time| time.hour() as u32 * 60 + time.minute() as u32;
    let of_a_day = match hours.map(|TimeOfDay((from, to))| (minute(*from), minute(*to))) {
        None if days.is_empty() => return Vec::new(),
        None => vec![(0, MINUTES_A_DAY)],
        Some((from, to)) if from < to => vec![(from, to)],
        Some((from, to)) => vec![(0, to), (from, MINUTES_A_DAY)],
    };
    let mut minutes = Vec::new();
    for day in (0..7).filter(|day| days.is_empty() || days.contains(&Weekday(*day))) {
        let midnight = day * MINUTES_A_DAY;
        minutes.extend(
            of_a_day.iter().filter(|(from, to)| from < to).map(|(from, to)| midnight + from..=midnight + to - 1),
        );
    }
    minutes
}
