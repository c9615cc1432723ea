//! What one seed is about: its settings, and the kinds of fault and of activity that it has.
//!
//! Each seed leaves out a random half of the kinds, so that rare combinations get room to happen.

use std::net::Ipv4Addr;

use fastrand::Rng;

use super::actions::Action;
use super::wire::SECRET;
use super::{MINUTE, Millis, SECOND};

pub const DPI: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// It sees the same packets, and is not billed.
pub const MIRROR: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 4);
pub const STRANGER: Ipv4Addr = Ipv4Addr::new(10, 9, 9, 9);
/// The first leaves usage to the DPI, and the second counts by itself.
pub const NASES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 2), Ipv4Addr::new(10, 0, 0, 3)];
pub const SERVERS: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 1, 1), Ipv4Addr::new(10, 0, 1, 2)];
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

pub const TIMEOUT: Millis = 2 * SECOND;
pub const DEAD_AFTER: Millis = 15 * SECOND;
pub const SOURCE_SILENCE: Millis = 2 * MINUTE;
/// No datagram is under way for longer, which is less than a timeout and than any restart.
pub const MAX_DELAY: Millis = 800;

/// Who binds the addresses in a /24 of the subscriber network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    Nas,
    CountingNas,
    Operator,
    List,
    FirstFlow,
    /// Three users who never change: one billed by running totals, one by batches, and one that billing always takes.
    Steady,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub actions: Vec<Action>,
    pub steps: usize,
    pub mean_gap: Millis,
    /// In percent.
    pub loss: u8,
    pub duplication: u8,
    pub max_delay: Millis,
    pub disk_latency: Millis,
    pub servers: usize,
    /// One is a gateway in no group.
    pub nodes: usize,
    pub lease: Millis,
    pub makes_records: bool,
    pub commit_interval: Millis,
    pub late_flow_wait: Millis,
    pub idle_timeout: Millis,
    pub first_flow: &'static str,
    pub on_off: bool,
    pub swap_dir: bool,
    pub auth_sync: bool,
    pub source_session_stop: bool,
    shares_nas_ip: bool,
    groups: bool,
    records_in_memory: usize,
    /// The rest changes with reloads.
    pub edition: Edition,
}

#[derive(Clone, Copy, Debug)]
pub struct Edition {
    interim_interval: Millis,
    window: usize,
    nas_id: u8,
    servers_swapped: bool,
}

impl Pool {
    pub const SIZE: u8 = 3;

    pub fn address(self, host: u8) -> Ipv4Addr {
        Ipv4Addr::new(100, 64, self as u8, host)
    }

    pub fn has(self, address: Ipv4Addr) -> bool {
        address.octets()[2] == self as u8
    }
}

impl Plan {
    pub fn new(rng: &mut Rng) -> Self {
        let nodes = pick(rng, [1, 1, 1, 1, 2, 3]);
        let kept = |(action, weight): (Action, usize)| {
            vec![action; if action == Action::Flow || action.suits(nodes) && rng.bool() { weight } else { 0 }]
        };
        Self {
            actions: Action::WEIGHTS.into_iter().flat_map(kept).collect(),
            steps: rng.usize(30..130),
            mean_gap: pick(rng, [SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 2 * MINUTE]),
            loss: pick(rng, [0, 0, 2, 10, 30]),
            duplication: pick(rng, [0, 5, 30]),
            max_delay: pick(rng, [2, 50, MAX_DELAY]),
            disk_latency: pick(rng, [1, 20, 400]),
            servers: rng.usize(1..=2),
            nodes,
            lease: pick(rng, [5 * SECOND, 20 * SECOND]),
            makes_records: rng.u8(..3) == 0,
            commit_interval: pick(rng, [200, SECOND, 10 * SECOND]),
            late_flow_wait: pick(rng, [0, 20 * SECOND, 90 * SECOND]),
            idle_timeout: pick(rng, [0, 0, 3 * MINUTE]),
            first_flow: pick(rng, ["ignore", "start", "authorize"]),
            on_off: rng.u8(..4) > 0,
            swap_dir: rng.bool(),
            auth_sync: rng.bool(),
            source_session_stop: rng.u8(..4) > 0,
            shares_nas_ip: rng.u8(..4) == 0,
            groups: rng.bool(),
            records_in_memory: pick(rng, [32_768, 32_768, 24]),
            edition: Edition::new(rng),
        }
    }

    pub fn settings(&self) -> String {
        let Self { commit_interval, late_flow_wait, idle_timeout, first_flow, on_off, swap_dir, auth_sync, .. } = self;
        let Self { source_session_stop, groups, records_in_memory, .. } = self;
        let Edition { interim_interval, window, nas_id, servers_swapped } = self.edition;
        let ([bras, counting], bras_ip) = (NASES, if self.shares_nas_ip { 1 } else { 12 });
        let server = |ip: &Ipv4Addr| {
            format!(
                "{{ address = '{ip}:1813', auth_address = '{ip}:1812', secret = '{SECRET}', window = {window}, \
                 max_attributes = 30, require_message_authenticator = false }}"
            )
        };
        let mut servers: Vec<String> = SERVERS[..self.servers].iter().map(server).collect();
        servers.rotate_left(servers_swapped.into());
        format!(
            "gateway = {{ nas_ip = '{GATEWAY}', nas_id = 'gateway-{nas_id}' }}
store.commit_interval = '{commit_interval}ms'
source = [
    {{ name = 'dpi', address = '{DPI}', nas_ip = '192.0.2.11' }},
    {{ name = 'mirror', address = '{MIRROR}', bill = false }},
    {{ name = 'bras', address = '{bras}', nas_ip = '192.0.2.{bras_ip}', secret = '{SECRET}' }},
    {{ name = 'counting', address = '{counting}', nas_ip = '192.0.2.13', secret = '{SECRET}', usage = 'radius' }},
]
subscribers = {{ networks = ['100.64.0.0/16'], on_first_flow = '{first_flow}' }}
billing = {{ timeout = '{TIMEOUT}ms', dead_after = '{DEAD_AFTER}ms', server = [{}] }}
reports = {{ time_zone = 'UTC', usage_period = '10m', top.count = 0 }}
limits.records_in_memory = {records_in_memory}
[accounting]
interim_interval = '{interim_interval}ms'
idle_timeout = '{idle_timeout}ms'
source_silence = '{SOURCE_SILENCE}ms'
late_flow_wait = '{late_flow_wait}ms'
on_off = {on_off}
swap_dir = {swap_dir}
auth_sync = {auth_sync}
source_session_stop = {source_session_stop}
[rating_groups]
count = 4
max_subs = 8
default = {groups}
rule = [{{ group = 1, remote_ports = [1] }}, {{ group = 2, remote_ports = [2] }}, {{ group = 3, remote_ports = [3] }}]
",
            servers.join(", ")
        )
    }
}

impl Edition {
    pub fn new(rng: &mut Rng) -> Self {
        Self {
            interim_interval: pick(rng, [0, 2 * MINUTE, 10 * MINUTE, 30 * MINUTE]),
            window: pick(rng, [4, 32]),
            nas_id: rng.u8(..2),
            servers_swapped: rng.u8(..4) == 0,
        }
    }
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
