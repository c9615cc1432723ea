//! Everything that the engine can be told. `config/flowtally.toml` explains each setting.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use analytics::report::BillingPeriods;
use flow::SourceRules;
use ipnet::IpNet;
use radius::{AttributeId, Secret};
use serde::{Deserialize, Serialize};
use types::{MeterSize, Name, NetworksBySpace, RatingGroup, Space};
use utoipa::ToSchema;

use crate::meter::Rule;
use crate::outbox::OutboxSettings;
use crate::quota::Quota;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub nas_ip: Ipv4Addr,
    pub nas_id: Name,
    pub commit_interval: Duration,
    pub sources: Vec<SourceSettings>,
    /// Those of the default address space.
    pub networks: Vec<IpNet>,
    /// The other address spaces, each with its networks.
    pub spaces: Vec<(Space, Vec<IpNet>)>,
    pub meter_size: MeterSize,
    pub on_first_flow: FirstFlow,
    pub follows_leases: bool,
    pub accounting: Accounting,
    pub auth: Auth,
    pub pass_on: PassOn,
    pub coa: Coa,
    pub rating_groups: RatingGroups,
    pub billing_periods: BillingPeriods,
    pub boundary_records: BoundaryRecords,
    pub quotas: Vec<Quota>,
    pub limits: Limits,
    pub outbox: OutboxSettings,
    pub is_shadow: bool,
    /// Other nodes may take over from this one.
    pub is_in_cluster: bool,
    pub traffic: analytics::traffic::Settings,
    /// `None` while no report is wanted.
    pub reports: Option<analytics::report::ReadingSchedule>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SourceSettings {
    pub name: String,
    pub address: IpNet,
    pub nas_ip: Option<Ipv4Addr>,
    pub nas_id: Option<Name>,
    pub secret: Option<Secret>,
    pub usage: UsageFrom,
    pub rules: SourceRules,
    pub records: RecordFormat,
    pub coa: Option<CoaTarget>,
}

/// Where a source takes CoA and Disconnect requests.
#[derive(Clone, Debug, PartialEq)]
pub struct CoaTarget {
    pub address: SocketAddr,
    pub secret: Secret,
    /// The numbers of the attributes that name a session. `None` leaves the choice to the gateway.
    pub identify: Option<Vec<u8>>,
    /// Requests a second; 0 is no limit.
    pub max_rate: u32,
}

/// What billing is sent at the end of a billing period.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BoundaryRecords {
    #[default]
    None,
    Interim,
    Split,
}

/// How a source's RADIUS accounting is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecordFormat {
    /// `None` is User-Name.
    pub user_from: Option<UserFrom>,
    pub counter_unit: CounterUnit,
    pub ipv6_counters: Ipv6Counters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UserFrom {
    Text(AttributeId),
    Integer(AttributeId),
}

/// What a NAS counts in its octet counters. Each is 1,024 of the one before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CounterUnit {
    #[default]
    Byte,
    Kbyte,
    Mbyte,
    Gbyte,
}

/// Whether Huawei's IPv6 counters are a part of the standard ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ipv6Counters {
    #[default]
    Separate,
    Included,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum UsageFrom {
    #[default]
    Flows,
    Radius,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FirstFlow {
    #[default]
    Ignore,
    Start,
    Authorize,
}

/// An interval or timeout of zero is none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Accounting {
    pub interim_interval: Duration,
    pub idle_timeout: Duration,
    pub binding_timeout: Duration,
    pub source_silence: Duration,
    pub swap_dir: bool,
    pub on_off: bool,
    pub source_session_stop: bool,
    pub late_flow_wait: Duration,
    pub auth_sync: bool,
    pub auth_sync_delay: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Auth {
    pub password: Secret,
    /// Whether an Accept that does not mention service 9 turns accounting on.
    pub default_service: bool,
    pub on_no_answer: NoAnswer,
    /// The life of an Accept without Session-Timeout.
    pub lifetime: Duration,
    pub remember_rejects: Duration,
    pub max_rate: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NoAnswer {
    #[default]
    Retry,
    Account,
    Stop,
}

/// What is read from a NAS's records beyond the usual.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PassOn {
    pub attributes: Vec<AttributeId>,
    pub unique_key: Option<AttributeId>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Coa {
    /// Beside the billing servers.
    pub clients: Vec<(IpNet, Secret)>,
    pub require_event_timestamp: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RatingGroups {
    pub count: u16,
    pub max_subs: usize,
    pub default: bool,
    pub rules: Vec<Rule>,
    pub free: Vec<RatingGroup>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub sessions: usize,
    /// Beyond the meters of singly bound addresses.
    pub meters: usize,
    pub backlog: u64,
    pub pending_authorizations: usize,
    pub baselines: usize,
}

impl CounterUnit {
    pub fn octets(self) -> u64 {
        1024_u64.pow(self as u32)
    }
}

impl Settings {
    /// Each address space with its networks, the default one first.
    pub fn all_spaces(&self) -> impl Iterator<Item = (Space, &[IpNet])> {
        let others = self.spaces.iter().map(|(space, networks)| (*space, networks.as_slice()));
        std::iter::once((Space::DEFAULT, self.networks.as_slice())).chain(others)
    }

    pub fn networks_of(&self, space: Space) -> &[IpNet] {
        self.all_spaces().find(|(own, _)| *own == space).map_or(&[], |(_, networks)| networks)
    }

    pub fn networks_by_space(&self) -> NetworksBySpace {
        let mut all = NetworksBySpace::default();
        for (space, networks) in self.all_spaces() {
            all.insert(space, networks);
        }
        all
    }

    /// How often the meters are read. A NAS must hear of an exceeded quota within seconds.
    pub fn reading_interval(&self) -> Duration {
        let has_actions = self.quotas.iter().any(|quota| quota.exceeded.is_some());
        if has_actions { self.commit_interval.min(Duration::from_secs(1)) } else { self.commit_interval }
    }

    pub fn has_billing(&self) -> bool {
        !self.outbox.servers.is_empty()
    }

    pub fn can_authorize(&self) -> bool {
        self.outbox.servers.iter().any(|server| server.auth_address.is_some())
    }
}

impl RatingGroups {
    pub fn are_on(&self) -> bool {
        self.count > 0 && self.max_subs > 0
    }

    /// How many groups traffic is sorted into. Free traffic is told apart even if no session keeps groups.
    pub fn sorted_into(&self) -> u16 {
        let named = self.rules.iter().map(|rule| rule.group).chain(self.free.iter().copied());
        match (self.free.is_empty(), self.count) {
            (true, _) if !self.are_on() => 0,
            (false, 0) => named.map(|group| group.0.saturating_add(1)).max().unwrap_or(0),
            (_, count) => count,
        }
    }

    pub fn depend_on_packages(&self) -> bool {
        self.rules.iter().any(|rule| !rule.packages.is_empty())
    }
}
