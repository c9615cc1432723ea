//! What the components' tests share.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use analytics::report::{BillingPeriods, Calendar, Period};
use flow::SourceRules;
use jiff::tz::TimeZone;
use radius::{Attributes, Code, Dictionary, Packet, Secret};
use types::{Addresses, ExporterId, MeterSize, Name, Now, Prefix, SourceId, Space, Time, Traffic, Usage};

use crate::directory::Directory;
use crate::nas::NasTracker;
use crate::outbox::{Backlog, NasIdentity, Outbox, OutboxSettings, Seq, ServerSettings};
use crate::ownership::Ownership;
use crate::portion::Portion;
use crate::session::{Claim, Origin, Sessions, Slot};
use crate::settings::*;
use crate::sources::{SavedSources, Sources};

pub const PRIMARY: &str = "192.0.2.101:1813";
pub const SECONDARY: &str = "192.0.2.102:1813";
pub const BRAS_EXPORTER: ExporterId = ExporterId { source: BRAS, host: 0 };
pub const BRAS: SourceId = SourceId(1);

const BEGINNING: u64 = 1_700_000_000;

/// So many seconds after the beginning.
pub fn at(second: u64) -> Time {
    Time::from_millis((BEGINNING + second) * 1000)
}

pub fn now(second: u64) -> Now {
    Now { time: at(second), unix_millis: at(second).millis() }
}

pub fn name(text: &str) -> Name {
    Name::new(text).unwrap()
}

pub fn net(text: &str) -> Prefix {
    Prefix::parse_in_any_space(text).unwrap()
}

/// Spaces set them apart.
pub fn addresses(text: &str) -> Addresses {
    text.split(' ').map(net).collect()
}

/// Octets, without packets.
pub fn usage(upload: u64, download: u64) -> Usage {
    Usage { upload: Traffic { octets: upload, packets: 0 }, download: Traffic { octets: download, packets: 0 } }
}

/// A download for 100.64.0.1, which the BRAS has exported.
pub fn portion(octets: u64, start: u64, end: u64) -> Portion {
    let key = net("100.64.0.1").into();
    Portion {
        key,
        usage: usage(0, octets),
        groups: Default::default(),
        exporter: BRAS_EXPORTER,
        start: at(start),
        end: at(end),
    }
}

pub fn secret() -> Secret {
    Secret::new("shared")
}

/// From `Name=value, Name=value`.
pub fn attributes(text: &str) -> Attributes {
    static DICTIONARY: LazyLock<Dictionary> = LazyLock::new(Dictionary::shipped);
    let mut attributes = Attributes::default();
    for (name, value) in text.split(", ").filter_map(|pair| pair.split_once('=')) {
        let id = DICTIONARY.id(name).unwrap();
        attributes.add_part(id, &DICTIONARY.encode(id, value).unwrap());
    }
    attributes
}

/// A signed request.
pub fn request(code: Code, text: &str) -> Vec<u8> {
    Packet::new(code, 1, attributes(text)).encode_request(&secret()).to_vec()
}

/// A signed reply to the request in `wire`.
pub fn reply(wire: &[u8], code: Code, text: &str) -> Vec<u8> {
    let request = Packet::parse(wire).unwrap();
    Packet::new(code, request.identifier, attributes(text)).encode_reply(request.authenticator, &secret()).to_vec()
}

pub fn identity() -> Arc<NasIdentity> {
    Arc::new(NasIdentity {
        ip: Ipv4Addr::new(192, 0, 2, 1),
        id: name("gateway"),
        swap_dir: false,
        billed: true,
        edition: 0,
    })
}

pub fn server(address: &str) -> ServerSettings {
    let address: SocketAddr = address.parse().unwrap();
    ServerSettings {
        address,
        auth_address: Some(SocketAddr::new(address.ip(), 1812)),
        secret: secret(),
        auth_secret: secret(),
        max_rate: 0,
        window: 8,
        sockets: 1,
        max_attributes: 200,
        require_message_authenticator: false,
        status_server: false,
        dialect: Default::default(),
    }
}

/// The sources "dpi" at 10.0.0.1 and "bras" at 10.0.0.2, and one billing server.
pub fn settings() -> Settings {
    let source = |name: &str, number: u8| SourceSettings {
        name: name.into(),
        address: net(&format!("10.0.0.{number}")).net,
        nas_ip: Some(Ipv4Addr::new(192, 0, 2, 10 + number)),
        nas_id: None,
        secret: Some(secret()),
        usage: UsageFrom::Flows,
        rules: SourceRules {
            space: Space::DEFAULT,
            bill: true,
            networks: None,
            overhead: 0,
            max_flow_rate: u64::MAX,
            deduplicate: true,
        },
        records: RecordFormat::default(),
        coa: None,
    };
    let seconds = Duration::from_secs;
    Settings {
        nas_ip: identity().ip,
        nas_id: name("gateway"),
        commit_interval: seconds(1),
        sources: vec![source("dpi", 1), source("bras", 2)],
        networks: vec![net("100.64.0.0/10").net, net("2001:db8::/32").net],
        spaces: Vec::new(),
        meter_size: MeterSize(64),
        on_first_flow: FirstFlow::Ignore,
        accounting: Accounting {
            interim_interval: seconds(300),
            idle_timeout: seconds(900),
            binding_timeout: seconds(86_400),
            source_silence: seconds(60),
            swap_dir: false,
            on_off: true,
            source_session_stop: true,
            late_flow_wait: seconds(90),
            auth_sync: false,
            auth_sync_delay: seconds(1),
        },
        auth: Auth {
            password: Secret::new("password"),
            default_service: true,
            on_no_answer: NoAnswer::Retry,
            lifetime: Duration::ZERO,
            remember_rejects: seconds(60),
            max_rate: 0,
        },
        pass_on: PassOn::default(),
        coa: Coa::default(),
        rating_groups: RatingGroups::default(),
        billing_periods: BillingPeriods { calendar: Calendar(TimeZone::UTC), length: Period::Month, start_day: 1 },
        boundary_records: BoundaryRecords::None,
        quotas: Vec::new(),
        limits: Limits {
            sessions: 100_000,
            meters: 1000,
            backlog: 100_000,
            pending_authorizations: 100,
            baselines: 100,
        },
        outbox: OutboxSettings {
            servers: vec![server(PRIMARY)],
            timeout: seconds(2),
            dead_after: seconds(20),
            revive_period: seconds(60),
            final_tries: 3,
            records_in_memory: 100_000,
            vocabulary: Default::default(),
        },
        is_shadow: false,
        is_in_cluster: false,
        follows_leases: false,
        traffic: Default::default(),
        reports: None,
    }
}

pub fn outbox(settings: OutboxSettings) -> Outbox {
    let backlog = Backlog { next: Seq(1), records: 0, pending: Default::default() };
    Outbox::new(settings, Default::default(), backlog, radius::client::Nonces::new(1), 0)
}

/// Bindings that hold their addresses, for the components that look them up.
pub struct World {
    pub sessions: Sessions,
    pub ownership: Ownership,
    pub nas: NasTracker,
    pub sources: Sources,
}

impl Default for World {
    fn default() -> Self {
        Self {
            sessions: Sessions::new(
                crate::session::RestoredBindings::default().finish(0),
                Default::default(),
                Default::default(),
                1,
            ),
            ownership: Ownership::new(MeterSize(64), Default::default(), Default::default()),
            nas: NasTracker::default(),
            sources: Sources::new(SavedSources::default(), &settings(), 0, at(0), at(0)),
        }
    }
}

impl World {
    /// As the BRAS would.
    pub fn bind(&mut self, user: &str, held: &str, since: u64) -> Slot {
        self.bind_claim(Claim::new(name(user), addresses(held), Origin::Nas, Some(BRAS), at(since)))
    }

    pub fn bind_claim(&mut self, claim: Claim) -> Slot {
        let identity = self.sources.identity(claim.source).clone();
        let since = claim.since;
        let slot = self.sessions.bind(claim, identity, &RatingGroups::default(), since);
        for prefix in self.sessions[slot].addresses.prefixes() {
            self.ownership.assign(prefix, slot);
        }
        slot
    }

    pub fn directory(&self) -> Directory<'_> {
        Directory {
            bindings: self.sessions.bindings(),
            ownership: &self.ownership,
            nas: &self.nas,
            sources: &self.sources,
        }
    }
}

/// They are on, and there are more than any test names.
pub fn groups(rules: Vec<crate::Rule>) -> crate::RatingGroups {
    crate::RatingGroups { count: 999, max_subs: 1000, rules, ..Default::default() }
}
