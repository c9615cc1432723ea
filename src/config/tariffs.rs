//! Periods, free traffic and quotas in plain words, and what may not be meant in them.

use analytics::report::Period;
use bytesize::ByteSize;
use engine::{BoundaryRecords, NasAction, Quota, QuotaCounts, QuotaPeriod};
use types::Name;

use super::Config;
use super::summary::listed;

impl Config {
    pub(super) fn tariff_summary(&self) -> Vec<String> {
        let engine = &self.engine;
        let periods = &engine.billing_periods;
        let start = match periods.length {
            Period::Month if self.has_billing_days() => {
                format!(", from day {} or a subscriber's billing_day", periods.start_day)
            }
            Period::Month => format!(", from day {}", periods.start_day),
            _ => String::new(),
        };
        let boundary = match engine.boundary_records {
            BoundaryRecords::None => "sessions run on across its end",
            BoundaryRecords::Interim => "at its end, each session sends an Interim",
            BoundaryRecords::Split => "at its end, each session is stopped and started anew",
        };
        let mut lines = vec![format!("There is a billing period per {}{start}; {boundary}.", periods.length)];
        if !engine.rating_groups.free.is_empty() {
            let groups = listed(engine.rating_groups.free.iter().map(|group| group.0));
            lines.push(format!("Traffic in these rating groups is free, and left out of totals and quotas: {groups}."));
        }
        lines.extend(engine.quotas.iter().map(|quota| self.quota_summary(quota)));
        for source in &engine.sources {
            if let Some(coa) = &source.coa {
                lines.push(format!("The source {} takes CoA and Disconnect requests on {}.", source.name, coa.address));
            }
        }
        lines
    }

    pub(super) fn tariff_warnings(&self) -> Vec<String> {
        let engine = &self.engine;
        let mut warnings = self.unknown_packages();
        if self.has_billing_days() && engine.billing_periods.length != Period::Month {
            warnings.push("the list's billing_day has no effect unless billing_period.length is \"month\"".into());
        }
        for quota in &engine.quotas {
            if matches!(quota.exceeded, Some(NasAction::Coa(_))) && quota.restored.is_none() {
                warnings.push(format!(
                    "the quota {} has no `restored`, so its CoA stays in force until the subscriber connects again",
                    quota.name
                ));
            }
        }
        let groups = &engine.rating_groups;
        for group in groups.free.iter().filter(|free| groups.rules.iter().all(|rule| rule.group != **free)) {
            warnings.push(match group.0 {
                0 => "rating group 0 is free, and with it all traffic that no rule matches".into(),
                number => format!("rating group {number} is free, but no rule sorts traffic into it"),
            });
        }
        warnings
    }

    fn has_billing_days(&self) -> bool {
        self.list.as_ref().is_some_and(|list| list.packed.has_billing_days())
    }

    fn unknown_packages(&self) -> Vec<String> {
        let of_quotas = self.engine.quotas.iter().map(|quota| (format!("the quota {}", quota.name), &quota.packages));
        let rules = self.engine.rating_groups.rules.iter().filter(|rule| !rule.packages.is_empty());
        let of_rules = rules.map(|rule| (format!("a rule for rating group {}", rule.group.0), &rule.packages));
        let named: Vec<(String, &Vec<Name>)> = of_quotas.chain(of_rules).filter(|(_, own)| !own.is_empty()).collect();
        let Some(list) = self.list.as_ref().filter(|_| !named.is_empty()) else { return Vec::new() };
        let known = list.packed.packages();
        let mut warnings = Vec::new();
        for (what, packages) in named {
            for package in packages.iter().filter(|package| !known.contains(package)) {
                warnings.push(format!("{what} is for the package {package}, which no subscriber in the list has"));
            }
        }
        warnings.dedup();
        warnings
    }

    fn quota_summary(&self, quota: &Quota) -> String {
        let who = if quota.packages.is_empty() {
            "everybody".into()
        } else {
            format!("users of {}", listed(&quota.packages))
        };
        let what = match quota.counts {
            QuotaCounts::Total => "traffic",
            QuotaCounts::Download => "download",
            QuotaCounts::Upload => "upload",
        };
        let period = match quota.period {
            QuotaPeriod::Billing => "billing period",
            QuotaPeriod::Day => "day",
            QuotaPeriod::Week => "week",
        };
        let request = |action: &NasAction| match action {
            NasAction::Disconnect => "a Disconnect".into(),
            NasAction::Coa(attributes) => {
                let described = self.dictionary.describe(attributes);
                format!("a CoA with {}", listed(described.iter().map(|own| format!("{} = {}", own.name, own.value))))
            }
        };
        let then = match (&quota.exceeded, &quota.restored) {
            (None, _) => "there is an event".into(),
            _ if self.engine.is_shadow => "there is an event, and a shadow run asks no NAS".into(),
            (Some(exceeded), None) => format!("the NAS gets {}", request(exceeded)),
            (Some(exceeded), Some(restored)) => {
                format!("the NAS gets {}, undone by {}", request(exceeded), request(restored))
            }
        };
        format!(
            "The quota {} gives {who} {} of {what} per {period}; then {then}.",
            quota.name,
            ByteSize(quota.volume).display().si()
        )
    }
}
