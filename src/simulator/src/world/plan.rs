//! What one run is about: its settings, its links, and the kinds of activity and of fault that it has.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;

use super::billing::Billing;
use super::habits::{Habits, Towns};
use super::random::{Action, pick};
use crate::oracle::{FirstFlow, Rules, Tolerance};
use crate::wire::SECRET;
use crate::{MINUTE, Millis, SECOND};

pub const DPI: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
/// It sees the same packets, and is not billed.
pub const MIRROR: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 4);
pub const STRANGER: Ipv4Addr = Ipv4Addr::new(10, 9, 9, 9);
/// The first leaves usage to the DPI, and the second counts by itself. The next two export their own flows. The last two
/// are behind the same proxies as the first two, if there are proxies.
pub const NASES: [Device; 6] = [
    Device::new(2, 1, Pool::Nas),
    Device::new(3, 2, Pool::CountingNas),
    Device::new(5, 3, Pool::Town),
    Device::new(6, 4, Pool::Twin),
    Device::new(2, 5, Pool::Nas),
    Device::new(3, 6, Pool::CountingNas),
];
pub const SERVERS: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 1, 1), Ipv4Addr::new(10, 0, 1, 2)];
pub const GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

pub const COA_PORT: u16 = 3799;

pub const TIMEOUT: Millis = 2 * SECOND;
pub const DEAD_AFTER: Millis = 15 * SECOND;
pub const SOURCE_SILENCE: Millis = 2 * MINUTE;
/// No datagram is under way for longer, which is less than a timeout and than any restart.
const MAX_DELAY: Millis = 800;
/// More than the 2,048 bindings that the engine handles in one step.
pub const CROWD: usize = 2100;
/// One seed in so many has a crowd, which costs as much as a hundred others.
const SEEDS_PER_CROWD: u64 = 1000;
const SEEDS_PER_EXACT: u64 = 2;
const MANY_GROUPED_SUBSCRIBERS: usize = 100_000;

pub struct Device {
    /// Where its records come from, and what it calls itself.
    pub sender: Ipv4Addr,
    pub own_address: Ipv4Addr,
    pub pool: Pool,
}

/// Who assigns the addresses in a part of the subscriber network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    Nas,
    CountingNas,
    Operator,
    List,
    /// Nobody does.
    FirstFlow,
    /// Three users who never change: one billed by running totals, one by batches, and one that billing always takes.
    Steady,
    /// Two NASes do. The world tells their addresses apart, and [`on_wire`] they are the same.
    Town,
    Twin,
    /// The first NAS does, to sessions that have an IPv4 address. On the wire they are IPv6 addresses on one link.
    Ipv6,
    /// A DHCP server does.
    Dhcp,
    /// The list does, for [`CROWD`] users at once.
    Crowd,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub seed: u64,
    pub denied: Vec<Tolerance>,
    /// Only NASes and DHCP act, in all their ways, and nothing but a crash's loss is tolerated.
    pub is_exact: bool,
    pub habits: Habits,
    /// Each as often as its weight.
    pub actions: Vec<Action>,
    pub steps: usize,
    pub mean_gap: Millis,
    pub has_crowd: bool,
    /// The exporters report some flows at two interfaces.
    pub has_copies: bool,
    pub has_wrong_clocks_at_starts: bool,
    /// In percent.
    pub loss: u8,
    pub duplication: u8,
    pub max_delay: Millis,
    pub disk_latency: Millis,
    /// After an exit or a crash; `None` is at random.
    pub downtime: Option<Millis>,
    /// Whether a commit that is under way at a crash lands; `None` is at random.
    pub last_commit_lands: Option<bool>,
    pub servers: usize,
    /// One is a gateway in no cluster.
    pub nodes: usize,
    pub lease: Millis,
    pub makes_reports: bool,
    pub commit_interval: Millis,
    pub late_flow_wait: Millis,
    pub idle_timeout: Millis,
    pub first_flow: FirstFlow,
    pub on_off: bool,
    pub swap_dir: bool,
    pub auth_sync: bool,
    pub source_session_stop: bool,
    /// The first NAS has the gateway's NAS-IP-Address, so its On is not passed on.
    pub shares_nas_ip: bool,
    pub groups: bool,
    pub max_grouped_subscribers: usize,
    pub records_in_memory: usize,
    pub reloadable: Reloadable,
    pub tariff: Tariff,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tariff {
    /// Of a billing period. No run reaches the end of the month that it is otherwise.
    pub period: Option<Millis>,
    pub boundary: Boundary,
    /// The volume of a quota for everybody, which the first two NASes are asked to enforce.
    pub quota: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Boundary {
    #[default]
    None,
    Interim,
    Split,
}

/// The settings that a reload changes.
#[derive(Clone, Copy, Debug)]
pub struct Reloadable {
    pub interim_interval: Millis,
    pub window: usize,
    pub nas_id: u8,
    pub servers_swapped: bool,
}

impl Device {
    const fn new(sender: u8, own: u8, pool: Pool) -> Self {
        Self { sender: Ipv4Addr::new(10, 0, 0, sender), own_address: Ipv4Addr::new(198, 51, 100, own), pool }
    }
}

/// The address that the world's stands for in packets.
pub fn on_wire(address: Ipv4Addr) -> IpAddr {
    let host = address.octets()[3];
    if Pool::Ipv6.has(address) {
        Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, host.into()).into()
    } else if Pool::Twin.has(address) {
        Pool::Town.address(host.into()).into()
    } else {
        address.into()
    }
}

impl Pool {
    /// Of each but the crowd.
    pub const SIZE: usize = 3;

    /// `host` counts from 1.
    pub const fn address(self, host: usize) -> Ipv4Addr {
        Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, self as u8, 0).to_bits() + host as u32)
    }

    pub fn has(self, address: Ipv4Addr) -> bool {
        address.octets()[2].min(Self::Crowd as u8) == self as u8
    }
}

impl Plan {
    /// One gateway and one server on sound links, where nothing happens by itself.
    pub fn calm() -> Self {
        Self {
            seed: 0,
            denied: Vec::new(),
            is_exact: false,
            habits: Habits::PLAIN,
            actions: Vec::new(),
            steps: 0,
            mean_gap: SECOND,
            has_crowd: false,
            has_copies: false,
            has_wrong_clocks_at_starts: false,
            loss: 0,
            duplication: 0,
            max_delay: 1,
            disk_latency: 1,
            downtime: Some(TIMEOUT),
            last_commit_lands: None,
            servers: 1,
            nodes: 1,
            lease: 5 * SECOND,
            makes_reports: false,
            commit_interval: SECOND,
            late_flow_wait: 90 * SECOND,
            idle_timeout: 0,
            first_flow: FirstFlow::Ignore,
            on_off: true,
            swap_dir: false,
            auth_sync: false,
            source_session_stop: true,
            shares_nas_ip: false,
            groups: true,
            max_grouped_subscribers: MANY_GROUPED_SUBSCRIBERS,
            records_in_memory: 32_768,
            reloadable: Reloadable { interim_interval: 0, window: 32, nas_id: 0, servers_swapped: false },
            tariff: Tariff::default(),
        }
    }

    /// It leaves out a random half of the kinds of action, so that rare combinations get room to happen.
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        if seed % SEEDS_PER_EXACT == 1 {
            return Self::exact(rng);
        }
        let nodes = pick(rng, [1, 1, 1, 1, 2, 3]);
        let mut actions = Vec::new();
        for (action, weight) in Action::WEIGHTS {
            if action == Action::Flow || action.suits(nodes) && rng.bool() {
                actions.extend(std::iter::repeat_n(action, weight));
            }
        }
        let mut plan = Self {
            seed: rng.u64(..),
            denied: Vec::new(),
            is_exact: false,
            habits: Habits::random(rng, false),
            actions,
            steps: rng.usize(30..130),
            mean_gap: pick(rng, [SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 2 * MINUTE]),
            has_crowd: seed % SEEDS_PER_CROWD == SEEDS_PER_CROWD - 2,
            has_copies: true,
            has_wrong_clocks_at_starts: rng.u8(..3) == 0,
            loss: pick(rng, [0, 0, 2, 10, 30]),
            duplication: pick(rng, [0, 5, 30]),
            max_delay: pick(rng, [2, 50, MAX_DELAY]),
            disk_latency: pick(rng, [1, 20, 400]),
            downtime: None,
            last_commit_lands: None,
            servers: rng.usize(1..=2),
            nodes,
            lease: pick(rng, [5 * SECOND, 20 * SECOND]),
            makes_reports: rng.u8(..3) == 0,
            commit_interval: pick(rng, [200, SECOND, 10 * SECOND]),
            late_flow_wait: pick(rng, [0, 20 * SECOND, 90 * SECOND]),
            idle_timeout: pick(rng, [0, 0, 3 * MINUTE]),
            first_flow: pick(rng, [FirstFlow::Ignore, FirstFlow::Start, FirstFlow::Authorize]),
            on_off: rng.u8(..4) > 0,
            swap_dir: rng.bool(),
            auth_sync: rng.bool(),
            source_session_stop: rng.u8(..4) > 0,
            shares_nas_ip: rng.u8(..4) == 0,
            groups: rng.u8(..4) > 0,
            max_grouped_subscribers: pick(rng, [8, MANY_GROUPED_SUBSCRIBERS, MANY_GROUPED_SUBSCRIBERS]),
            records_in_memory: pick(rng, [32_768, 32_768, 24]),
            reloadable: Reloadable::random(rng),
            tariff: Tariff::random(rng),
        };
        if plan.tariff.period.is_some() {
            plan.makes_reports = true;
            plan.actions.extend([Action::SteadyFlow; 8]);
        }
        if plan.tariff.period == Some(2 * MINUTE) && plan.tariff.boundary == Boundary::Split {
            // An ignored subscriber's records would come faster than each can be tried and parked.
            plan.actions.retain(|action| *action != Action::Deafness);
        }
        if plan.tariff.quota.is_some() {
            plan.actions.extend([Action::TopUp, Action::RefuseCoa]);
        }
        if plan.has_crowd {
            // Its records must drain in the time that the others' do.
            plan.actions.extend([Action::CrowdFlows, Action::CrowdReassignment].repeat(3));
            plan.steps = 30;
            plan.tariff.period = plan.tariff.period.map(|_| 10 * MINUTE);
            plan.mean_gap = plan.mean_gap.min(5 * SECOND);
            plan.max_delay = 2;
            plan.disk_latency = plan.disk_latency.min(20);
            plan.loss = plan.loss.min(2);
            plan.records_in_memory = plan.records_in_memory.max(1024);
        }
        plan
    }

    /// Billing is told of usage only at a session's end, and the run is over within the hour that holders are remembered.
    fn exact(rng: &mut Rng) -> Self {
        let actions =
            Action::EXACT_WEIGHTS.into_iter().flat_map(|(action, weight)| std::iter::repeat_n(action, weight));
        Self {
            seed: rng.u64(..),
            denied: Tolerance::ALL.into_iter().filter(|tolerance| *tolerance != Tolerance::CrashLoss).collect(),
            is_exact: true,
            habits: Habits::random(rng, true),
            actions: actions.collect(),
            has_copies: true,
            steps: rng.usize(100..250),
            mean_gap: pick(rng, [2 * SECOND, 5 * SECOND, 10 * SECOND]),
            loss: pick(rng, [0, 10, 30]),
            duplication: pick(rng, [0, 30]),
            max_delay: pick(rng, [2, MAX_DELAY]),
            downtime: None,
            commit_interval: pick(rng, [200, SECOND]),
            late_flow_wait: pick(rng, [0, 20 * SECOND, 90 * SECOND]),
            on_off: rng.bool(),
            tariff: Tariff { quota: Tariff::random(rng).quota, ..Tariff::default() },
            ..Self::calm()
        }
    }

    /// Whether a NAS's On may end its sessions without Stops.
    pub fn is_on_silent(&self, nas: usize) -> bool {
        !self.source_session_stop && self.on_off && !(NASES[nas].pool == Pool::Nas && self.shares_nas_ip)
    }

    pub fn nas_of(&self, address: Ipv4Addr) -> usize {
        if Pool::Ipv6.has(address) {
            return 0;
        }
        let mut own = (0..NASES.len()).filter(|nas| NASES[*nas].pool.has(address));
        let is_behind_proxy = self.habits.is_proxied && usize::from(address.octets()[3]) == Pool::SIZE;
        if is_behind_proxy { own.next_back() } else { own.next() }.expect("a NAS assigns the address")
    }

    pub fn addresses_of(&self, nas: usize) -> Vec<Ipv4Addr> {
        let is_there = |pool: &Pool| matches!(pool, Pool::Nas | Pool::CountingNas) || self.is_exact;
        let pools = [NASES[nas].pool, Pool::Ipv6].into_iter().filter(is_there);
        let all = pools.flat_map(|pool| (1..=Pool::SIZE).map(move |host| pool.address(host)));
        all.filter(|address| self.nas_of(*address) == nas).collect()
    }

    /// The other town's address that is the same on the wire.
    pub fn alike(&self, address: Ipv4Addr) -> Option<Ipv4Addr> {
        let (_, other) =
            [(Pool::Town, Pool::Twin), (Pool::Twin, Pool::Town)].into_iter().find(|(own, _)| own.has(address))?;
        Some(other.address(address.octets()[3].into()))
    }

    /// As an operator types it.
    pub fn typed(&self, address: Ipv4Addr) -> String {
        let is_in_space = Pool::Twin.has(address) && self.habits.towns == Some(Towns::InAddressSpaces);
        format!("{}{}", on_wire(address), if is_in_space { "%twin" } else { "" })
    }

    pub fn rules(&self) -> Rules {
        Rules {
            idle_timeout: self.idle_timeout,
            auth_sync: self.auth_sync,
            first_flow: self.first_flow,
            has_groups_by_default: self.groups,
            can_reach_group_limit: self.max_grouped_subscribers < MANY_GROUPED_SUBSCRIBERS,
            login: Billing::login,
            denied: self.denied.clone(),
        }
    }

    pub fn settings(&self) -> String {
        let Self { commit_interval, late_flow_wait, idle_timeout, on_off, swap_dir, auth_sync, .. } = self;
        let Self { source_session_stop, groups, max_grouped_subscribers, records_in_memory, .. } = self;
        let Reloadable { interim_interval, window, nas_id, servers_swapped } = self.reloadable;
        let first_flow = format!("{:?}", self.first_flow).to_lowercase();
        let [bras, counting, town, twin, ..] = NASES.map(|nas| nas.sender);
        let twin_space = if self.habits.towns == Some(Towns::InAddressSpaces) { "twin" } else { "default" };
        let has_reports = !self.is_exact;
        let bras_ip = if self.shares_nas_ip { 1 } else { 12 };
        let server = |ip: &Ipv4Addr| {
            format!(
                "{{ address = '{ip}:1813', auth_address = '{ip}:1812', secret = '{SECRET}', window = {window}, \
                 max_attributes = 30, require_message_authenticator = false }}"
            )
        };
        let mut servers: Vec<String> = SERVERS[..self.servers].iter().map(server).collect();
        servers.rotate_left(servers_swapped.into());
        let tariff = self.tariff.settings();
        let dhcp = if self.is_exact { "{ name = 'kea', kea_leases = 'in memory' }" } else { "" };
        format!(
            "gateway = {{ nas_ip = '{GATEWAY}', nas_id = 'gateway-{nas_id}' }}
store.commit_interval = '{commit_interval}ms'
source = [
    {{ name = 'dpi', address = '{DPI}', nas_ip = '192.0.2.11' }},
    {{ name = 'mirror', address = '{MIRROR}', bill = false }},
    {{ name = 'bras', address = '{bras}', nas_ip = '192.0.2.{bras_ip}', secret = '{SECRET}', coa_address = '{bras}:{COA_PORT}' }},
    {{ name = 'counting', address = '{counting}', nas_ip = '192.0.2.13', secret = '{SECRET}', usage = 'radius', coa_address = '{counting}:{COA_PORT}' }},
    {{ name = 'town', address = '{town}', nas_ip = '192.0.2.15', secret = '{SECRET}' }},
    {{ name = 'twin', address = '{twin}', nas_ip = '192.0.2.16', secret = '{SECRET}', address_space = '{twin_space}' }},
]
address_space = [{{ name = 'twin' }}]
dhcp = [{dhcp}]
subscribers = {{ networks = ['100.64.0.0/16', '2001:db8::/32'], on_first_flow = '{first_flow}' }}
billing = {{ timeout = '{TIMEOUT}ms', dead_after = '{DEAD_AFTER}ms', server = [{}] }}
reports = {{ enabled = {has_reports}, time_zone = 'UTC', usage_period = '10m', top.count = 0 }}
limits.records_in_memory = {records_in_memory}
{tariff}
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
max_subs = {max_grouped_subscribers}
default = {groups}
rule = [{{ group = 1, remote_ports = [1] }}, {{ group = 2, remote_ports = [2] }}, {{ group = 3, remote_ports = [3] }}]
",
            servers.join(", ")
        )
    }
}

impl Tariff {
    fn random(rng: &mut Rng) -> Self {
        Self {
            period: pick(rng, [None, None, Some(2 * MINUTE), Some(10 * MINUTE)]),
            boundary: pick(rng, [Boundary::None, Boundary::Interim, Boundary::Split, Boundary::Split]),
            quota: pick(rng, [None, None, Some(3 << 30), Some(12 << 30)]),
        }
    }

    fn settings(self) -> String {
        let boundary = format!("{:?}", self.boundary).to_lowercase();
        let period = self
            .period
            .map(|length| format!("billing_period = {{ length = '{length}ms', boundary = '{boundary}' }}\n"));
        let actions = "exceeded.coa.Filter-Id = 'slow', restored.coa.Filter-Id = 'full'";
        let quota = self.quota.map(|volume| format!("quota = [{{ name = 'cap', volume = {volume}, {actions} }}]"));
        period.into_iter().chain(quota).collect()
    }
}

impl Reloadable {
    pub fn random(rng: &mut Rng) -> Self {
        Self {
            interim_interval: pick(rng, [0, 2 * MINUTE, 10 * MINUTE, 30 * MINUTE]),
            window: pick(rng, [4, 32]),
            nas_id: rng.u8(..2),
            servers_swapped: rng.u8(..4) == 0,
        }
    }
}
