//! The settings file's tables and defaults, as they are written. `config/flowtally.toml` explains each key.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use analytics::report::{OnChange, Period};
use analytics::traffic::{Class, Net};
use engine::session::{FirstFlow, NoAnswer, UsageFrom};
use flow::{FieldMap, Filter, FirewallEvents, Profile, Sampling};
use jiff::civil::time;
use serde::Deserialize;

use super::values::{
    Cycle, Endpoint, Hidden, Hours, Numbers, ObjectId, Prefix, Protocols, Rate, Size, Span, Within, Word,
};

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

const fn seconds(seconds: u64) -> Span {
    Span(Duration::from_secs(seconds))
}

table!(File {
    gateway: Gateway = Gateway::default(),
    log: Log = Log::default(),
    store: Store = Store::default(),
    flows: Flows = Flows::default(),
    source: Vec<Source> = Vec::new(),
    subscribers: Subscribers = Subscribers::default(),
    accounting: Accounting = Accounting::default(),
    billing: Billing = Billing::default(),
    auth: Auth = Auth::default(),
    nas: Nas = Nas::default(),
    coa: Coa = Coa::default(),
    rating_groups: RatingGroups = RatingGroups::default(),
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
    shutdown_wait: Span = seconds(5),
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
    commit_interval: Span = seconds(1),
    url: Option<Hidden> = None,
    url_file: Option<PathBuf> = None,
    group: String = "default".into(),
    node: Option<String> = None,
    lease: Span = seconds(5),
    standby_buffer: Size = Size(256 << 20),
});

table!(Flows {
    listen: Vec<Endpoint> = vec![Endpoint((Ipv4Addr::LOCALHOST, 2055).into())],
    listen_tcp: Vec<Endpoint> = Vec::new(),
    threads: Within<1, 256> = Within(1),
    receive_buffer: Size = Size(8 << 20),
});

table!(Source {
    name: Option<String> = None,
    address: Option<Prefix> = None,
    nas_ip: Option<Ipv4Addr> = None,
    nas_id: Option<String> = None,
    secret: Option<Hidden> = None,
    secret_file: Option<PathBuf> = None,
    usage: UsageFrom = UsageFrom::Flows,
    rdr_usage: Option<String> = None,
    bill: bool = true,
    networks: Option<Vec<Prefix>> = None,
    max_flow_rate: Rate = Rate(1_000_000_000_000),
    overhead: Within<-128, 128> = Within(0),
    profile: Option<Profile> = None,
    sampling: Option<Sampling> = None,
    port_varies: Option<bool> = None,
    firewall_events: Option<FirewallEvents> = None,
    traffic: bool = true,
    snmp_community: Option<Hidden> = None,
    snmp_community_file: Option<PathBuf> = None,
    snmp_port: Within<1, 65_535> = Within(161),
    filter: Filter = Filter::default(),
    fields: FieldMap = FieldMap::default(),
});

table!(Subscribers {
    networks: Vec<Prefix> = Vec::new(),
    ipv6_prefix_length: Within<16, 128> = Within(64),
    on_first_flow: FirstFlow = FirstFlow::Ignore,
    list: Option<PathBuf> = None,
    list_encoding: Option<String> = None,
});

table!(Accounting {
    interim_interval: Span = seconds(30 * 60),
    idle_timeout: Span = seconds(30 * 60),
    binding_timeout: Span = seconds(5 * 86_400),
    source_silence: Span = seconds(5 * 60),
    swap_dir: bool = false,
    on_off: bool = true,
    source_session_stop: bool = true,
    late_flow_wait: Span = seconds(90),
    auth_sync: bool = false,
    auth_sync_delay: Span = seconds(0),
});

table!(Billing {
    timeout: Span = seconds(2),
    dead_after: Span = seconds(15),
    revive_period: Span = seconds(120),
    dictionaries: Vec<PathBuf> = Vec::new(),
    source_address: Option<IpAddr> = None,
    shadow: Option<PathBuf> = None,
    server: Vec<Server> = Vec::new(),
});

table!(Server {
    address: Option<Endpoint> = None,
    auth_address: Option<Endpoint> = None,
    secret: Option<Hidden> = None,
    secret_file: Option<PathBuf> = None,
    auth_secret: Option<Hidden> = None,
    auth_secret_file: Option<PathBuf> = None,
    max_rate: Within<0, 10_000_000> = Within(2000),
    window: Within<1, 8192> = Within(256),
    max_attributes: Within<25, 4096> = Within(200),
    require_message_authenticator: bool = true,
    status_server: bool = true,
    standard_only: bool = false,
    omit: Vec<String> = Vec::new(),
    rename: BTreeMap<String, String> = BTreeMap::new(),
    add: BTreeMap<String, Word> = BTreeMap::new(),
    tls: Option<Tls> = None,
});

table!(Tls {
    ca_file: Option<PathBuf> = None,
    certificate_file: Option<PathBuf> = None,
    key_file: Option<PathBuf> = None,
    server_name: Option<String> = None,
});

table!(Auth {
    password: Option<Hidden> = None,
    password_file: Option<PathBuf> = None,
    default_service: Switch = Switch::On,
    on_no_answer: NoAnswer = NoAnswer::Retry,
    lifetime: Span = seconds(3600),
    remember_rejects: Span = seconds(300),
    max_rate: Within<0, 10_000_000> = Within(200),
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
    secret: Option<Hidden> = None,
    secret_file: Option<PathBuf> = None,
});

table!(RatingGroups {
    count: Within<0, 65_535> = Within(0),
    max_subs: Within<0, 100_000_000> = Within(0),
    default: bool = false,
    final_tries: Within<1, 100> = Within(1),
    rule: Vec<Rule> = Vec::new(),
});

table!(Rule {
    group: Option<Within<0, 65_534>> = None,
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
});

table!(Limits {
    sessions: Within<1, 100_000_000> = Within(4_000_000),
    meters: Within<1, 100_000_000> = Within(500_000),
    exporters: Within<1, 16_384> = Within(1024),
    baselines: Within<1, 100_000_000> = Within(1_000_000),
    pending_authorizations: Within<1, 10_000_000> = Within(100_000),
    backlog: Within<1, 10_000_000_000> = Within(50_000_000),
    records_in_memory: Within<2, 10_000_000> = Within(8192),
});

table!(Reports {
    enabled: bool = true,
    time_zone: Option<String> = None,
    usage_period: Cycle = Cycle(Period::Day),
    database: bool = true,
    database_path: Option<PathBuf> = None,
    retention: Span = seconds(14 * 86_400),
    table_retention: BTreeMap<String, Span> = BTreeMap::new(),
    skip: Vec<String> = Vec::new(),
    max_queue: Size = Size(4 << 30),
    top: Top = Top::default(),
});

table!(Top {
    count: Within<0, 10_000> = Within(100),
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
    max_age: Option<Span> = None,
    max_lines: Option<Within<1, 1_000_000_000>> = None,
    gzip: Option<bool> = None,
    retention: Option<Span> = None,
    url: Option<Hidden> = None,
    url_file: Option<PathBuf> = None,
    table_prefix: Option<String> = None,
});

table!(Route {
    records: Vec<String> = Vec::new(),
    tags: Vec<Within<0, 0xffff_ffff>> = Vec::new(),
    to: Vec<String> = Vec::new(),
    priority: Within<0, 9> = Within(5),
});

table!(Bucket {
    name: Option<String> = None,
    from: Option<String> = None,
    fields: BTreeMap<String, String> = BTreeMap::new(),
    only: BTreeMap<String, Vec<Word>> = BTreeMap::new(),
    keys: Vec<String> = Vec::new(),
    classes: BTreeMap<String, BTreeMap<String, Vec<Word>>> = BTreeMap::new(),
    sums: Vec<String> = Vec::new(),
    watch: BTreeMap<String, OnChange> = BTreeMap::new(),
    max_age: Span = seconds(3600),
    max_volume: BTreeMap<String, Size> = BTreeMap::new(),
});

table!(Rdr { listen: Vec<Endpoint> = Vec::new(), dictionaries: Vec<PathBuf> = Vec::new() });

table!(Traffic {
    enabled: bool = false,
    by_package: bool = false,
    default_route_as: Option<Within<1, 0xffff_ffff>> = None,
    applications: Option<PathBuf> = None,
    max_keys: Within<10, 100_000> = Within(1000),
    anomaly_factor: Within<0, 1000> = Within(5),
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
    read_token: Option<Hidden> = None,
    read_token_file: Option<PathBuf> = None,
    change_token: Option<Hidden> = None,
    change_token_file: Option<PathBuf> = None,
});

table!(Snmp {
    listen: Option<Endpoint> = None,
    community: Option<Hidden> = None,
    community_file: Option<PathBuf> = None,
    base_oid: ObjectId = ObjectId(PLAYPEN.into()),
});
