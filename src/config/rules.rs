//! Rating groups and their rules.

use std::ops::RangeInclusive;

use analytics::traffic;
use engine::{RatingGroups, Rule};
use types::RatingGroup;

use super::assembler::{Assembler, prefixes};
use super::values::Numbers;
use super::{ConfigError, file};

const MAX_RULES: usize = 65_535;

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
        Ok(RatingGroups {
            count: groups.count.0 as u16,
            max_subs: groups.max_subs.0 as usize,
            default: groups.default,
            rules: rules.collect::<Result<_, _>>()?,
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

    fn rule(&self, at: &str, rule: &file::Rule, traffic: &mut traffic::Settings) -> Result<Rule, ConfigError> {
        let group = self.required(&format!("{at}.group"), &rule.group)?.0;
        let count = self.file.rating_groups.count.0;
        let hint = format_args!("groups are 0 to count - 1, and count is {count}; raise rating_groups.count");
        self.require(group < count || count == 0, &format!("{at}.group"), hint)?;
        let numbers = |key: &str, list: &Option<Vec<Numbers>>, max: u32| {
            self.at_most(
                &format!("{at}.{key}"),
                self.listed(at, key, list)?.iter().map(|own| own.0.clone()).collect(),
                max,
            )
        };
        let protocols = self.listed(at, "protocols", &rule.protocols)?.iter().map(|own| own.0.clone()).collect();
        Ok(Rule {
            group: RatingGroup(group as u16),
            remote_networks: prefixes(self.listed(at, "remote_networks", &rule.remote_networks)?),
            remote_ports: numbers("remote_ports", &rule.remote_ports, 65_535)?,
            remote_as: numbers("remote_as", &rule.remote_as, u32::MAX)?,
            interfaces: numbers("interfaces", &rule.interfaces, u32::MAX)?,
            protocols: self.at_most(&format!("{at}.protocols"), protocols, 255)?,
            tos: numbers("tos", &rule.tos, 255)?,
            dscp: numbers("dscp", &rule.dscp, 63)?,
            ..self.enriched_conditions(at, rule, traffic)?
        })
    }
}
