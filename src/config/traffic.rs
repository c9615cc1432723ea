//! The settings for traffic analysis: customers, interfaces, applications, and what rules ask of them.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use analytics::report::{Level, Threshold, TrafficSettings};
use analytics::traffic::{Application, Applications, Customer, InterfaceRule, Settings};
use engine::Rule;

use super::ConfigError;
use super::assembler::{Assembler, prefixes};
use super::document::{self, Document, suggestion};
use super::file::{self, File};
use super::values::{Numbers, Protocols};

const SHIPPED: &str = include_str!("../../dictionaries/applications.toml");
const MAX_CUSTOMERS: usize = 4096;
const MAX_INTERFACE_RULES: usize = 1024;
const MAX_APPLICATIONS: usize = 4096;
/// The slices reach back over a whole last month, for its percentile.
const RETENTION_DAYS: [u64; 4] = [62, 400, 1830, 0];

impl Assembler<'_> {
    pub(super) fn traffic(&self) -> Result<Settings, ConfigError> {
        let File { traffic, customer, interface, rating_groups, reports, .. } = self.file;
        let has_reports = !traffic.enabled || reports.enabled;
        self.require(has_reports, "traffic.enabled", "slices are records, so they need reports.enabled")?;
        for (key, count, most) in
            [("customer", customer.len(), MAX_CUSTOMERS), ("interface", interface.len(), MAX_INTERFACE_RULES)]
        {
            self.require(count <= most, key, format_args!("there can be at most {most} of these tables"))?;
        }
        let asks =
            |rule: &file::Rule| rule.applications.is_some() || rule.interface_classes.is_some() || rule.net.is_some();
        Ok(Settings {
            max_keys: traffic.enabled.then_some(traffic.max_keys.0 as usize),
            customers: self.customers()?,
            by_package: traffic.by_package,
            default_route_as: traffic.default_route_as.map(|number| number.0 as u32),
            applications: match &traffic.applications {
                Some(path) => {
                    let path = self.document.resolve(path);
                    self.applications(&path, &document::read(&path)?)?
                }
                None => self.applications(Path::new("applications.toml"), SHIPPED)?,
            },
            interfaces: interface
                .iter()
                .enumerate()
                .map(|(index, rule)| self.interface(index, rule))
                .collect::<Result<_, _>>()?,
            rated_applications: Vec::new(),
            is_rated: rating_groups.rule.iter().any(asks),
        })
    }

    /// `retention` has what `reports.table_retention` says of a table.
    pub(super) fn slices(&self, retention: impl Fn(&str) -> Option<Duration>) -> TrafficSettings {
        let file::Traffic { enabled, max_keys, anomaly_factor, anomaly_min_rate, .. } = &self.file.traffic;
        let usual = |level: Level| Duration::from_secs(RETENTION_DAYS[level as usize] * 86_400);
        let threshold = Threshold { factor: anomaly_factor.0 as u32, min_rate: anomaly_min_rate.0 };
        TrafficSettings {
            is_on: *enabled,
            max_keys: max_keys.0 as usize,
            anomalies: (threshold.factor > 0).then_some(threshold),
            retention: Level::ALL.map(|level| retention(&level.schema().name).unwrap_or(usual(level))),
        }
    }

    /// The conditions of a rating-group rule that the enricher answers. Its applications are entered in `traffic`.
    pub(super) fn enriched_conditions(
        &self,
        at: &str,
        rule: &file::Rule,
        traffic: &mut Settings,
    ) -> Result<Rule, ConfigError> {
        let one = |number: u32| number..=number;
        let has_dpi = self.file.source.iter().any(|source| source.fields.application.is_some());
        let mut applications = Vec::new();
        for name in self.listed(at, "applications", &rule.applications)? {
            let known = traffic.applications.0.iter().map(|own| own.name.as_str());
            let guess = suggestion(name, known);
            let unknown = format!(
                "the table has no application {name:?}; {guess}further ones go in the file that traffic.applications names"
            );
            self.require(has_dpi || traffic.applications.has(name), &format!("{at}.applications"), unknown)?;
            let rated = &mut traffic.rated_applications;
            let name = name.to_lowercase();
            let index = rated.iter().position(|own| *own == name).unwrap_or(rated.len());
            if index == rated.len() {
                rated.push(name);
            }
            applications.push(one(index as u32 + 1));
        }
        let classes = self.listed(at, "interface_classes", &rule.interface_classes)?;
        let has_classes = classes.is_empty() || !traffic.interfaces.is_empty();
        self.require(
            has_classes,
            &format!("{at}.interface_classes"),
            "no interface has a class; add an [[interface]]",
        )?;
        Ok(Rule {
            applications,
            interface_classes: classes.iter().map(|class| one(*class as u32)).collect(),
            on_net: rule.net.iter().map(|net| one(*net as u32)).collect(),
            ..Rule::default()
        })
    }

    fn customers(&self) -> Result<Vec<Customer>, ConfigError> {
        let customer = |(index, own): (usize, &file::Customer)| {
            let at = |key: &str| format!("customer[{index}].{key}");
            let name = self.label(&at("name"), &own.name)?;
            let is_free = !["other", "unassigned", "transit"].contains(&name.as_str());
            self.require(
                is_free,
                &at("name"),
                "reports use that name for traffic that has no customer; choose another",
            )?;
            let has_addresses = !own.networks.is_empty() || self.file.traffic.by_package;
            self.require(has_addresses, &at("networks"), "a customer needs networks, or else traffic.by_package")?;
            let collector = own.collector.as_ref().map(|endpoint| endpoint.0);
            let is_ours = |to: std::net::SocketAddr| {
                let mut own =
                    self.file.flows.listen.iter().map(|endpoint| endpoint.0).filter(|own| own.port() == to.port());
                own.any(|own| own.ip() == to.ip() || own.ip().is_unspecified() && to.ip().is_loopback())
            };
            self.require(
                !collector.is_some_and(is_ours),
                &at("collector"),
                "that is this gateway, which would bill them again",
            )?;
            let is_usable = collector.is_none_or(|to| to.port() != 0 && !to.ip().is_unspecified());
            self.require(is_usable, &at("collector"), "nothing can be sent to this address")?;
            Ok(Customer { name, networks: prefixes(&own.networks), collector })
        };
        let all: Vec<Customer> = self.file.customer.iter().enumerate().map(customer).collect::<Result<_, _>>()?;
        self.distinct(all.iter().enumerate().map(|(index, own)| (format!("customer[{index}].name"), &own.name)))?;
        self.distinct(all.iter().enumerate().flat_map(|(index, own)| {
            own.networks
                .iter()
                .enumerate()
                .map(move |(place, network)| (format!("customer[{index}].networks[{place}]"), network))
        }))?;
        Ok(all)
    }

    fn interface(&self, index: usize, rule: &file::Interface) -> Result<InterfaceRule, ConfigError> {
        let at = |key: &str| format!("interface[{index}].{key}");
        let sources: Vec<&file::Source> =
            self.file.source.iter().filter(|own| rule.source.is_none() || own.name == rule.source).collect();
        self.require(rule.source.is_none() || !sources.is_empty(), &at("source"), "no [[source]] has that name")?;
        self.require(
            !rule.indexes.is_empty() || !rule.networks.is_empty(),
            &at("indexes"),
            "give indexes, or networks",
        )?;
        let can_ask = sources.iter().any(|own| own.snmp_community.is_some() || own.snmp_community_file.is_some());
        let hint = "the interfaces' addresses are learned over SNMP; give the source an snmp_community";
        self.require(rule.networks.is_empty() || can_ask, &at("networks"), hint)?;
        Ok(InterfaceRule {
            class: *self.required(&at("class"), &rule.class)?,
            source: rule.source.clone(),
            indexes: rule.indexes.iter().map(|numbers| numbers.0.clone()).collect(),
            networks: prefixes(&rule.networks),
        })
    }

    fn applications(&self, path: &Path, text: &str) -> Result<Applications, ConfigError> {
        let document = &Document::parse(path, text)?;
        let table: file::Applications = document.deserialize()?;
        let own = Assembler { document, file: self.file };
        let count = table.application.len();
        own.require(count <= MAX_APPLICATIONS, "application", format_args!("there can be at most {MAX_APPLICATIONS}"))?;
        let application = |(index, entry): (usize, file::Application)| {
            let at = |key: &str| format!("application[{index}].{key}");
            let within = |key: &str, list: Vec<RangeInclusive<u32>>, max: u32| own.at_most(&at(key), list, max);
            let ranges = |list: Vec<Numbers>| list.into_iter().map(|numbers| numbers.0).collect();
            Ok(Application {
                name: own.label(&at("name"), &entry.name)?,
                tcp: within("tcp", ranges(entry.tcp), 65_535)?,
                udp: within("udp", ranges(entry.udp), 65_535)?,
                protocols: within("protocols", entry.protocols.into_iter().map(|Protocols(own)| own).collect(), 255)?,
                ids: ranges(entry.ids),
                passive: entry.passive,
            })
        };
        let all: Vec<Application> =
            table.application.into_iter().enumerate().map(application).collect::<Result<_, _>>()?;
        own.distinct(
            all.iter()
                .enumerate()
                .map(|(index, entry)| (format!("application[{index}].name"), entry.name.to_lowercase())),
        )?;
        Ok(Applications(all))
    }
}
