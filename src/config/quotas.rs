//! Billing periods, quotas, and where a quota's CoA and Disconnect requests go.

use std::time::Duration;

use analytics::report::{BillingPeriods, Period};
use engine::{CoaTarget, IDENTIFYING, NasAction, Quota, SourceSettings};
use radius::{Attributes, Dictionary, Secret, rfc2865, rfc2869};
use storage::export;

use super::assembler::Assembler;
use super::{ConfigError, file};

const SHORTEST_PERIOD: Duration = Duration::from_secs(10);
const MAX_QUOTAS: usize = 256;
const MAX_THRESHOLDS: usize = 16;
/// That leaves room in a packet for the attributes that name the session.
const MAX_ACTION_BYTES: usize = 2000;
const DEFAULT_COA_RATE: u32 = 200;
const OF_THE_PROTOCOL: [u8; 4] = [
    rfc2865::VENDOR_SPECIFIC.number,
    rfc2865::PROXY_STATE.number,
    rfc2869::EVENT_TIMESTAMP.number,
    rfc2869::MESSAGE_AUTHENTICATOR.number,
];

impl Assembler<'_> {
    pub(super) fn billing_periods(&self) -> Result<BillingPeriods, ConfigError> {
        let calendar = export::calendar(self.file.reports.time_zone.as_deref());
        let length = self.file.billing_period.length.0;
        let start_day = self.file.billing_period.start_day.0 as u8;
        let is_too_short = matches!(length, Period::PartOfDay(part) if part < SHORTEST_PERIOD);
        self.require(!is_too_short, "billing_period.length", "it must be at least 10s")?;
        let needs = "it is a day of the month, so it needs length = \"month\"";
        self.require(start_day == 1 || length == Period::Month, "billing_period.start_day", needs)?;
        let calendar = calendar.map_err(|cause| self.document.error("reports.time_zone", cause))?;
        Ok(BillingPeriods { calendar, length, start_day })
    }

    pub(super) fn quotas(&self, dictionary: &Dictionary) -> Result<Vec<Quota>, ConfigError> {
        let quotas = &self.file.quota;
        self.require(quotas.len() <= MAX_QUOTAS, "quota", format_args!("there can be at most {MAX_QUOTAS} quotas"))?;
        let all =
            quotas.iter().enumerate().map(|(index, quota)| self.quota(&format!("quota[{index}]"), quota, dictionary));
        let all: Vec<Quota> = all.collect::<Result<_, _>>()?;
        self.distinct(all.iter().enumerate().map(|(index, quota)| (format!("quota[{index}].name"), &quota.name)))?;
        Ok(all)
    }

    /// `secret` is that of the source's accounting.
    pub(super) fn coa_target(
        &self,
        at: &str,
        source: &file::Source,
        secret: Option<&Secret>,
        dictionary: &Dictionary,
    ) -> Result<Option<CoaTarget>, ConfigError> {
        let path = |key: &str| format!("{at}.{key}");
        let own_secret = self.secret(&path("coa_secret"), &source.coa_secret, &source.coa_secret_file)?;
        let Some(address) = source.coa_address.as_ref().map(|endpoint| endpoint.0) else {
            let is_unused = own_secret.is_none() && source.coa_identify.is_none() && source.coa_max_rate.is_none();
            return self
                .require(is_unused, &path("coa_address"), "the source's other coa_ settings need it")
                .map(|()| None);
        };
        let servers = self.file.billing.server.iter().flat_map(|server| [&server.address, &server.auth_address]);
        let is_billing = servers.flatten().any(|server| server.0 == address);
        self.require(!is_billing, &path("coa_address"), "that is a billing server's address and port; name the NAS's")?;
        let secret = own_secret.map(|own| own.secret).or(secret.cloned());
        let unsigned = || self.document.error(&path("coa_address"), "requests to it need a secret; set coa_secret");

        let mut identify = Vec::new();
        for (index, name) in source.coa_identify.iter().flatten().enumerate() {
            let path = path(&format!("coa_identify[{index}]"));
            let id = self.attribute(&path, name, dictionary)?;
            let number = IDENTIFYING.into_iter().find(|number| id.vendor == 0 && id.number == u32::from(*number));
            let choice = "Acct-Session-Id, User-Name, Framed-IP-Address, Calling-Station-Id, NAS-Port, NAS-Port-Id, \
                          NAS-IP-Address and NAS-Identifier";
            identify.push(number.ok_or_else(|| self.document.error(&path, format!("choose among {choice}")))?);
        }
        Ok(Some(CoaTarget {
            address,
            secret: secret.ok_or_else(unsigned)?,
            identify: Some(identify).filter(|chosen| !chosen.is_empty()),
            max_rate: source.coa_max_rate.map_or(DEFAULT_COA_RATE, |rate| rate.0 as u32),
        }))
    }

    /// Sources may share a NAS's CoA port, and then share its pace.
    pub(super) fn check_shared_coa_ports<'s>(
        &self,
        sources: impl Iterator<Item = &'s SourceSettings>,
    ) -> Result<(), ConfigError> {
        let mut first_at = std::collections::HashMap::new();
        for (index, source) in sources.enumerate() {
            let Some(target) = &source.coa else { continue };
            let (first, name) = *first_at.entry(target.address).or_insert((target, &source.name));
            self.require(
                first.secret == target.secret && first.max_rate == target.max_rate,
                &format!("source[{index}].coa_address"),
                format_args!("the source {name} has it too, so the two need the same secret and coa_max_rate"),
            )?;
        }
        Ok(())
    }

    fn quota(&self, at: &str, quota: &file::Quota, dictionary: &Dictionary) -> Result<Quota, ConfigError> {
        let path = |key: &str| format!("{at}.{key}");
        let name = self.label(&path("name"), &quota.name)?;
        let volume = self.required(&path("volume"), &quota.volume)?.0;
        self.require(volume > 0, &path("volume"), "it must be above 0; a package without a quota has no limit")?;
        let mut notify_at: Vec<u8> = quota.notify_at.iter().map(|percent| percent.0 as u8).collect();
        notify_at.sort_unstable();
        notify_at.dedup();
        let few = format_args!("there can be at most {MAX_THRESHOLDS} thresholds");
        self.require(notify_at.len() <= MAX_THRESHOLDS, &path("notify_at"), few)?;
        let has_cause = quota.restored.is_none() || quota.exceeded.is_some();
        self.require(has_cause, &path("restored"), "it undoes `exceeded`, which this quota lacks")?;
        let action = |key: &str, action: &Option<file::NasAction>| {
            action.as_ref().map(|action| self.nas_action(&path(key), action, dictionary)).transpose()
        };
        Ok(Quota {
            name,
            packages: self.packages(at, &quota.packages)?,
            volume,
            counts: quota.counts,
            period: quota.period,
            notify_at,
            exceeded: action("exceeded", &quota.exceeded)?,
            restored: action("restored", &quota.restored)?,
        })
    }

    fn nas_action(
        &self,
        at: &str,
        action: &file::NasAction,
        dictionary: &Dictionary,
    ) -> Result<NasAction, ConfigError> {
        let mut attributes = Attributes::default();
        for (name, values) in &action.coa {
            let path = format!("{at}.coa.{name}");
            let id = self.attribute(&path, name, dictionary)?;
            let mut ours = IDENTIFYING.iter().chain(&OF_THE_PROTOCOL).map(|number| u32::from(*number));
            let is_ours = id.vendor == 0 && ours.any(|number| number == id.number);
            self.require(
                !is_ours,
                &path,
                format_args!("the gateway writes {name} itself; see a source's coa_identify"),
            )?;
            for value in values.as_slice() {
                let unfit = |needed| self.document.error(&path, format!("{name} takes {needed}"));
                attributes.add_part(id, &dictionary.encode(id, &value.0).map_err(unfit)?);
            }
        }
        let is_one = action.disconnect == attributes.wire().is_empty();
        self.require(is_one, at, "write either { coa = { Filter-Id = \"slow\" } } or { disconnect = true }")?;
        let fits = attributes.wire().len() <= MAX_ACTION_BYTES;
        self.require(fits, at, format_args!("its attributes can have at most {MAX_ACTION_BYTES} bytes"))?;
        let has_nas = self.file.source.iter().any(|source| source.coa_address.is_some());
        self.require(has_nas, at, "no source can carry it out; give the NAS's [[source]] a coa_address")?;
        Ok(if action.disconnect { NasAction::Disconnect } else { NasAction::Coa(attributes) })
    }
}
