//! The settings file's tables and defaults, as they are written. `config/flowtally.toml` explains each key.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use analytics::report::{OnChange, Period};
use analytics::traffic::{Class, Net};
use engine::{BoundaryRecords, CounterUnit, FirstFlow, Ipv6Counters, NoAnswer, QuotaCounts, QuotaPeriod, UsageFrom};
use flow::{FieldMap, Filter, FirewallEvents, Profile, Sampling};
use jiff::civil::time;
use serde::Deserialize;

use super::values::{
    Bounded, Cycle, DurationText, Endpoint, Hours, Numbers, ObjectId, OneOrMore, Prefix, Protocols, Rate, Retention,
    SecretText, Size, TextOrNumber, TimeOfDay, Weekday,
};
use crate::dhcp::IdentifyBy;

/// Net-SNMP's branch for local use, since flowtally has no enterprise number.
pub const PLAYPEN: [u32; 10] = [1, 3, 6, 1, 4, 1, 8072, 9999, 9999, 2055];

/// Declares a table whose keys all have defaults.
macro_rules! table {
    ($name:ident { $($key:ident: $kind:ty = $default:expr),* $(,)? }) => {
        #[derive(Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table of settings")]
        pub struct $name {
            $(pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

const fn seconds(seconds: u64) -> DurationText {
    DurationText(Duration::from_secs(seconds))
}

table!(File {
    gateway: Gateway = Gateway::default(),
    log: Log = Log::default(),
    store: Store = Store::default(),
    flows: Flows = Flows::default(),
    address_space: Vec<AddressSpace> = Vec::new(),
    source: Vec<Source> = Vec::new(),
    subscribers: Subscribers = Subscribers::default(),
    dhcp: Vec<Dhcp> = Vec::new(),
    accounting: Accounting = Accounting::default(),
    billing: Billing = Billing::default(),
    auth: Auth = Auth::default(),
    nas: Nas = Nas::default(),
    coa: Coa = Coa::default(),
    rating_groups: RatingGroups = RatingGroups::default(),
    billing_period: BillingPeriod = BillingPeriod::default(),
    quota: Vec<Quota> = Vec::new(),
    webhook: Option<Webhook> = None,
    limits: Limits = Limits::default(),
    reports: Reports = Reports::default(),
    output: Vec<Output> = Vec::new(),
    route: Vec<Route> = Vec::new(),
    bucket: Vec<Bucket> = Vec::new(),
    rdr: Rdr = Rdr::default(),
    traffic: Traffic = Traffic::default(),
    customer: Vec<Customer> = Vec::new(),
    interface: Vec<Interface> = Vec::new(),
    http: Http = Http::default(),
    snmp: Snmp = Snmp::default(),
});

table!(Gateway {
    nas_ip: Option<Ipv4Addr> = None,
    nas_id: String = "flowtally".into(),
    state_dir: Option<PathBuf> = None,
    control_socket: Option<PathBuf> = None,
    shutdown_wait: DurationText = seconds(5),
});

table!(Log { level: LogLevel = LogLevel::Info, format: LogFormat = LogFormat::Text });

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Text,
    Json,
}

table!(Store {
    commit_interval: DurationText = seconds(1),
    url: Option<SecretText> = None,
    url_file: Option<PathBuf> = None,
    group: String = "default".into(),
    node: Option<String> = None,
    lease: DurationText = seconds(5),
    standby_buffer: Size = Size(256 << 20),
});

table!(Flows {
    listen: Vec<Endpoint> = vec![Endpoint((Ipv4Addr::LOCALHOST, 2055).into())],
    listen_tcp: Vec<Endpoint> = Vec::new(),
    threads: Bounded<1, 256> = Bounded(1),
    receive_buffer: Size = Size(32 << 20),
});

table!(AddressSpace { name: Option<String> = None, networks: Option<Vec<Prefix>> = None });

table!(Source {
    name: Option<String> = None,
    address: Option<Prefix> = None,
    nas_ip: Option<Ipv4Addr> = None,
    nas_id: Option<String> = None,
    secret: Option<SecretText> = None,
    secret_file: Option<PathBuf> = None,
    coa_address: Option<Endpoint> = None,
    coa_secret: Option<SecretText> = None,
    coa_secret_file: Option<PathBuf> = None,
    coa_identify: Option<Vec<String>> = None,
    coa_max_rate: Option<Bounded<0, 10_000_000>> = None,
    address_space: Option<String> = None,
    user_from: Option<String> = None,
    usage: UsageFrom = UsageFrom::Flows,
    counter_unit: CounterUnit = CounterUnit::Byte,
    ipv6_counters: Ipv6Counters = Ipv6Counters::Separate,
    rdr_usage: Option<String> = None,
    bill: bool = true,
    networks: Option<Vec<Prefix>> = None,
    max_flow_rate: Rate = Rate(1_000_000_000_000),
    deduplicate: bool = true,
    overhead: Bounded<-128, 128> = Bounded(0),
    profile: Option<Profile> = None,
    sampling: Option<Sampling> = None,
    port_varies: Option<bool> = None,
    firewall_events: Option<FirewallEvents> = None,
    traffic: bool = true,
    snmp_community: Option<SecretText> = None,
    snmp_community_file: Option<PathBuf> = None,
    snmp_port: Bounded<1, 65_535> = Bounded(161),
    filter: Filter = Filter::default(),
    fields: FieldMap = FieldMap::default(),
});

table!(Subscribers {
    networks: Vec<Prefix> = Vec::new(),
    ipv6_prefix_length: Bounded<16, 128> = Bounded(64),
    on_first_flow: FirstFlow = FirstFlow::Ignore,
    list: Option<PathBuf> = None,
    list_encoding: Option<String> = None,
    list_url: Option<SecretText> = None,
    list_url_file: Option<PathBuf> = None,
    list_query: Option<String> = None,
    list_timeout: Option<DurationText> = None,
    list_refresh: Option<DurationText> = None,
});

table!(Dhcp {
    name: Option<String> = None,
    kea_leases: Option<PathBuf> = None,
    dnsmasq_leases: Option<PathBuf> = None,
    identify_by: IdentifyBy = IdentifyBy::Mac,
    unknown: FirstFlow = FirstFlow::Start,
    source: Option<String> = None,
    address_space: Option<String> = None,
});

table!(Accounting {
    interim_interval: DurationText = seconds(30 * 60),
    idle_timeout: DurationText = seconds(30 * 60),
    binding_timeout: DurationText = seconds(5 * 86_400),
    source_silence: DurationText = seconds(5 * 60),
    swap_dir: Option<bool> = None,
    on_off: bool = true,
    source_session_stop: bool = true,
    late_flow_wait: DurationText = seconds(90),
    auth_sync: bool = false,
    auth_sync_delay: DurationText = seconds(0),
});

table!(Billing {
    timeout: DurationText = seconds(2),
    dead_after: DurationText = seconds(15),
    revive_period: DurationText = seconds(120),
    dictionaries: Vec<PathBuf> = Vec::new(),
    source_address: Option<IpAddr> = None,
    shadow: Option<PathBuf> = None,
    server: Vec<Server> = Vec::new(),
});

table!(Server {
    address: Option<Endpoint> = None,
    auth_address: Option<Endpoint> = None,
    secret: Option<SecretText> = None,
    secret_file: Option<PathBuf> = None,
    auth_secret: Option<SecretText> = None,
    auth_secret_file: Option<PathBuf> = None,
    max_rate: Bounded<0, 10_000_000> = Bounded(2000),
    window: Bounded<1, 8192> = Bounded(256),
    max_attributes: Bounded<25, 4096> = Bounded(200),
    require_message_authenticator: bool = true,
    status_server: bool = true,
    standard_only: bool = false,
    omit: Vec<String> = Vec::new(),
    rename: BTreeMap<String, String> = BTreeMap::new(),
    add: BTreeMap<String, TextOrNumber> = BTreeMap::new(),
    tls: Option<Tls> = None,
});

table!(Tls {
    ca_file: Option<PathBuf> = None,
    certificate_file: Option<PathBuf> = None,
    key_file: Option<PathBuf> = None,
    server_name: Option<String> = None,
});

table!(Auth {
    password: Option<SecretText> = None,
    password_file: Option<PathBuf> = None,
    default_service: Switch = Switch::On,
    on_no_answer: NoAnswer = NoAnswer::Retry,
    lifetime: DurationText = seconds(3600),
    remember_rejects: DurationText = seconds(300),
    max_rate: Bounded<0, 10_000_000> = Bounded(200),
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Switch {
    On,
    Off,
}

table!(Nas {
    listen: Option<Endpoint> = None,
    pass_on: Vec<String> = Vec::new(),
    unique_key: Option<String> = None,
});

table!(Coa {
    listen: Option<Endpoint> = None,
    require_event_timestamp: bool = false,
    client: Vec<Client> = Vec::new(),
});

table!(Client {
    address: Option<Prefix> = None,
    secret: Option<SecretText> = None,
    secret_file: Option<PathBuf> = None,
});

table!(RatingGroups {
    count: Bounded<0, 65_535> = Bounded(0),
    max_subs: Bounded<0, 100_000_000> = Bounded(0),
    default: bool = false,
    final_tries: Bounded<1, 100> = Bounded(1),
    free: Vec<Bounded<0, 65_534>> = Vec::new(),
    rule: Vec<Rule> = Vec::new(),
});

table!(Rule {
    group: Option<Bounded<0, 65_534>> = None,
    remote_networks: Option<Vec<Prefix>> = None,
    remote_ports: Option<Vec<Numbers>> = None,
    remote_as: Option<Vec<Numbers>> = None,
    interfaces: Option<Vec<Numbers>> = None,
    protocols: Option<Vec<Protocols>> = None,
    tos: Option<Vec<Numbers>> = None,
    dscp: Option<Vec<Numbers>> = None,
    applications: Option<Vec<String>> = None,
    interface_classes: Option<Vec<Class>> = None,
    net: Option<Net> = None,
    hours: Option<TimeOfDay> = None,
    days: Option<Vec<Weekday>> = None,
    packages: Option<Vec<TextOrNumber>> = None,
});

table!(BillingPeriod {
    length: Cycle = Cycle(Period::Month),
    start_day: Bounded<1, 31> = Bounded(1),
    boundary: BoundaryRecords = BoundaryRecords::None,
});

table!(Quota {
    name: Option<String> = None,
    packages: Option<Vec<TextOrNumber>> = None,
    volume: Option<Size> = None,
    counts: QuotaCounts = QuotaCounts::Total,
    period: QuotaPeriod = QuotaPeriod::Billing,
    notify_at: Vec<Bounded<1, 100>> = Vec::new(),
    exceeded: Option<NasAction> = None,
    restored: Option<NasAction> = None,
});

table!(NasAction { coa: BTreeMap<String, OneOrMore> = BTreeMap::new(), disconnect: bool = false });

table!(Webhook {
    url: Option<SecretText> = None,
    url_file: Option<PathBuf> = None,
    secret: Option<SecretText> = None,
    secret_file: Option<PathBuf> = None,
    timeout: DurationText = seconds(10),
});

table!(Limits {
    sessions: Bounded<1, 100_000_000> = Bounded(4_000_000),
    meters: Bounded<1, 100_000_000> = Bounded(500_000),
    exporters: Bounded<1, 16_384> = Bounded(1024),
    baselines: Bounded<1, 100_000_000> = Bounded(1_000_000),
    pending_authorizations: Bounded<1, 10_000_000> = Bounded(100_000),
    backlog: Bounded<1, 10_000_000_000> = Bounded(50_000_000),
    records_in_memory: Bounded<2, 10_000_000> = Bounded(8192),
});

table!(Reports {
    enabled: bool = true,
    time_zone: Option<String> = None,
    usage_period: Cycle = Cycle(Period::Day),
    database: bool = true,
    database_path: Option<PathBuf> = None,
    retention: Option<Retention> = None,
    table_retention: BTreeMap<String, Retention> = BTreeMap::new(),
    skip: Vec<String> = Vec::new(),
    max_queue: Size = Size(4 << 30),
    top: Top = Top::default(),
});

table!(Top {
    count: Bounded<0, 10_000> = Bounded(100),
    by_package: bool = false,
    short: Cycle = Cycle(Period::PartOfDay(Duration::from_secs(3600))),
    long: Cycle = Cycle(Period::Day),
    peak_hours: Hours = Hours(Some(Period::Hours(time(18, 0, 0, 0), time(23, 0, 0, 0)))),
});

table!(Output {
    name: Option<String> = None,
    max_queue: Option<Size> = None,
    directory: Option<PathBuf> = None,
    columns: BTreeMap<String, Vec<String>> = BTreeMap::new(),
    max_age: Option<DurationText> = None,
    max_lines: Option<Bounded<1, 1_000_000_000>> = None,
    gzip: Option<bool> = None,
    retention: Option<Retention> = None,
    url: Option<SecretText> = None,
    url_file: Option<PathBuf> = None,
    table_prefix: Option<String> = None,
});

table!(Route {
    records: Vec<String> = Vec::new(),
    tags: Vec<Bounded<0, 0xffff_ffff>> = Vec::new(),
    to: Vec<String> = Vec::new(),
    priority: Bounded<0, 9> = Bounded(5),
});

table!(Bucket {
    name: Option<String> = None,
    from: Option<String> = None,
    fields: BTreeMap<String, String> = BTreeMap::new(),
    only: BTreeMap<String, Vec<TextOrNumber>> = BTreeMap::new(),
    keys: Vec<String> = Vec::new(),
    classes: BTreeMap<String, BTreeMap<String, Vec<TextOrNumber>>> = BTreeMap::new(),
    sums: Vec<String> = Vec::new(),
    watch: BTreeMap<String, OnChange> = BTreeMap::new(),
    max_age: DurationText = seconds(3600),
    max_volume: BTreeMap<String, Size> = BTreeMap::new(),
});

table!(Rdr { listen: Vec<Endpoint> = Vec::new(), dictionaries: Vec<PathBuf> = Vec::new() });

table!(Traffic {
    enabled: bool = false,
    by_package: bool = false,
    default_route_as: Option<Bounded<1, 0xffff_ffff>> = None,
    applications: Option<PathBuf> = None,
    max_keys: Bounded<10, 100_000> = Bounded(1000),
    anomaly_factor: Bounded<0, 1000> = Bounded(5),
    anomaly_min_rate: Rate = Rate(10_000_000),
});

table!(Customer { name: Option<String> = None, networks: Vec<Prefix> = Vec::new(), collector: Option<Endpoint> = None });

table!(Interface {
    class: Option<Class> = None,
    source: Option<String> = None,
    indexes: Vec<Numbers> = Vec::new(),
    networks: Vec<Prefix> = Vec::new(),
});

table!(Applications { application: Vec<Application> = Vec::new() });

table!(Application {
    name: Option<String> = None,
    tcp: Vec<Numbers> = Vec::new(),
    udp: Vec<Numbers> = Vec::new(),
    protocols: Vec<Protocols> = Vec::new(),
    ids: Vec<Numbers> = Vec::new(),
    passive: bool = false,
});

table!(Http {
    listen: Option<Endpoint> = None,
    hosts: Vec<String> = Vec::new(),
    read_token: Option<SecretText> = None,
    read_token_file: Option<PathBuf> = None,
    change_token: Option<SecretText> = None,
    change_token_file: Option<PathBuf> = None,
});

table!(Snmp {
    listen: Option<Endpoint> = None,
    community: Option<SecretText> = None,
    community_file: Option<PathBuf> = None,
    base_oid: ObjectId = ObjectId(PLAYPEN.into()),
});
