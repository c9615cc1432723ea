//! Each `[[source]]`, for the engine and for the data path.

use std::sync::Arc;

use engine::{CounterUnit, Ipv6Counters, RecordFormat, SourceSettings, UsageFrom, UserFrom};
use flow::{ExporterSettings, Profile, SourceRules};
use radius::Dictionary;
use types::Networks;

use super::assembler::{Assembler, prefixes};
use super::{ConfigError, file};
use crate::net::Route;

const MAX_SOURCES: usize = 4096;

impl Assembler<'_> {
    pub(super) fn sources(&self, dictionary: &Dictionary) -> Result<Vec<(SourceSettings, Route)>, ConfigError> {
        self.require(
            self.file.source.len() <= MAX_SOURCES,
            "source",
            format_args!("there can be at most {MAX_SOURCES} sources"),
        )?;
        let all = self
            .file
            .source
            .iter()
            .enumerate()
            .map(|(index, source)| self.source(&format!("source[{index}]"), source, dictionary));
        let all: Vec<(SourceSettings, Route)> = all.collect::<Result<_, _>>()?;
        self.distinct(
            all.iter().enumerate().map(|(index, (source, _))| (format!("source[{index}].name"), &source.name)),
        )?;
        self.distinct(
            all.iter().enumerate().map(|(index, (source, _))| (format!("source[{index}].address"), source.address)),
        )?;
        self.check_shared_coa_ports(all.iter().map(|(source, _)| source))?;
        Ok(all)
    }

    fn source(
        &self,
        at: &str,
        source: &file::Source,
        dictionary: &Dictionary,
    ) -> Result<(SourceSettings, Route), ConfigError> {
        let name = self.label(&format!("{at}.name"), &source.name)?;
        let address = self.required(&format!("{at}.address"), &source.address)?.0;
        let secret =
            self.secret(&format!("{at}.secret"), &source.secret, &source.secret_file)?.map(|hidden| hidden.secret);
        let can_count = source.usage == UsageFrom::Flows || secret.is_some();
        self.require(
            can_count,
            &format!("{at}.usage"),
            "\"radius\" takes usage from the source's RADIUS accounting, so it needs a secret",
        )?;
        let bills_flows = source.usage == UsageFrom::Flows && source.rdr_usage.is_none();
        self.require(
            source.usage == UsageFrom::Flows || source.rdr_usage.is_none(),
            &format!("{at}.rdr_usage"),
            "with usage = \"radius\", the same traffic would be billed twice; keep one of the two",
        )?;
        let has_networks = source.networks.as_ref().is_none_or(|networks| !networks.is_empty());
        self.require(
            has_networks,
            &format!("{at}.networks"),
            "an empty list is ambiguous; leave the key out to bill all, or set bill = false",
        )?;

        let base = source.profile.map(Profile::settings).unwrap_or_default();
        let exporter = ExporterSettings {
            sampling: source.sampling.unwrap_or(base.sampling),
            port_varies: source.port_varies.unwrap_or(base.port_varies),
            firewall_events: source.firewall_events.or(base.firewall_events),
            repeats_counters: base.repeats_counters,
            filter: source.filter.clone().over(base.filter),
            fields: source.fields.clone().over(base.fields),
            wanted: Vec::new(),
        };
        exporter.fields.validate().map_err(|cause| self.document.error(&format!("{at}.fields"), cause))?;
        let rules = SourceRules {
            space: self.named_space(&format!("{at}.address_space"), source.address_space.as_deref())?,
            bill: source.bill,
            networks: source.networks.as_ref().map(|networks| Networks::new(&prefixes(networks))),
            overhead: source.overhead.0 as i16,
            max_flow_rate: source.max_flow_rate.0,
            deduplicate: source.deduplicate,
        };
        let route = Route {
            name: name.clone(),
            address,
            rules: SourceRules { bill: source.bill && bills_flows, ..rules.clone() },
            exporter: Arc::new(exporter),
            has_traffic_reports: source.traffic,
            discovery: self.discovery(at, source)?,
            evidence: source.profile.map(Profile::evidence),
        };
        let nas_id = source.nas_id.as_ref().map(|id| self.name(&format!("{at}.nas_id"), id)).transpose()?;
        let records = self.record_format(at, source, secret.is_some(), dictionary)?;
        let coa = self.coa_target(at, source, secret.as_ref(), dictionary)?;
        Ok((
            SourceSettings {
                name,
                address,
                nas_ip: source.nas_ip,
                nas_id,
                secret,
                usage: source.usage,
                rules,
                records,
                coa,
            },
            route,
        ))
    }

    fn record_format(
        &self,
        at: &str,
        source: &file::Source,
        has_secret: bool,
        dictionary: &Dictionary,
    ) -> Result<RecordFormat, ConfigError> {
        let file::Source { usage, counter_unit, ipv6_counters, .. } = *source;
        let needs = "it concerns the counters in RADIUS accounting, which only usage = \"radius\" bills";
        let is_counting = usage == UsageFrom::Radius;
        self.require(is_counting || counter_unit == CounterUnit::Byte, &format!("{at}.counter_unit"), needs)?;
        self.require(is_counting || ipv6_counters == Ipv6Counters::Separate, &format!("{at}.ipv6_counters"), needs)?;
        let path = format!("{at}.user_from");
        let user_from = source.user_from.as_deref().map(|name| {
            self.require(
                has_secret,
                &path,
                "it names an attribute of RADIUS accounting, so the source needs a secret",
            )?;
            let id = self.attribute(&path, name, dictionary)?;
            let is_text = dictionary.takes_text(id) && !dictionary.is_encrypted(id);
            let fault = format_args!("{name} holds neither text nor a number, so it cannot name a user");
            self.require(is_text || dictionary.takes_integer(id), &path, fault)?;
            Ok(if is_text { UserFrom::Text(id) } else { UserFrom::Integer(id) })
        });
        Ok(RecordFormat { user_from: user_from.transpose()?, counter_unit, ipv6_counters })
    }
}
