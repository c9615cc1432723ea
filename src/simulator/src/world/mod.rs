//! The world around the gateway, under a fake clock.
//!
//! Each peer has a file, with its state and with what it can do. It tells the oracle's [`History`] what is true, and
//! what reaches the gateway. [`random`] chooses among those deeds for a seed, and a named case calls them itself.

mod billing;
mod cluster;
mod coa;
mod dhcp;
mod disk;
mod ending;
mod exporter;
mod gateway;
mod habits;
mod nas;
mod nas_record;
mod operator;
mod plan;
mod process;
mod quotas;
mod random;
mod reports;
mod servers;
mod session_log;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::Path;

pub use billing::{Billing, Deafness, Row, Trouble};
use cluster::{Cluster, NodeEvent};
pub use coa::Coa;
use dhcp::Kea;
use disk::Disk;
pub use ending::Results;
use engine::Transmit;
use engine::cluster::NodeId;
use fastrand::Rng;
use flowtally::internals::Config;
use gateway::{Datagram, Gateway};
use nas::Nas;
use operator::Operator;
pub use plan::{Boundary, CROWD, DEAD_AFTER, DPI, GATEWAY, Plan, Pool, SOURCE_SILENCE, TIMEOUT};
pub use process::{Process, Surroundings};
use quotas::CoaPorts;
use session_log::SessionLogs;
use storage::export::Pipeline;
use tracing::subscriber::DefaultGuard;

use crate::oracle::{History, PacketChecker, TimedFlow, Tolerance};
use crate::summary::Summary;
use crate::usage::Usage;
use crate::{Millis, SECOND};

/// Prints a line of the trace, if there is one.
macro_rules! trace {
    ($world:expr, $($text:tt)*) => {
        if $world.trace.is_some() {
            println!("{:>9.3}  {}", $world.now as f64 / 1000.0, format_args!($($text)*));
        }
    };
}
use trace;

pub struct World {
    pub now: Millis,
    pub plan: Plan,
    pub billing: Billing,
    pub nases: [Nas; plan::NASES.len()],
    pub summary: Summary,
    rng: Rng,
    /// It keeps the gateway's log in the trace.
    trace: Option<DefaultGuard>,
    agenda: BTreeMap<(Millis, u64), Event>,
    serial: u64,

    config: Config,
    gateway: Gateway,
    disk: Disk,
    cluster: Cluster,
    pipeline: Option<Pipeline>,
    operator: Operator,
    kea: Kea,
    coa_ports: CoaPorts,
    /// Of the user who is billed by running totals.
    running_total: Usage,
    /// In an exact run: the addresses whose last holder's end has gone untold, those of them that have a new holder, and
    /// when each last had a flow.
    unreleased: BTreeSet<Ipv4Addr>,
    taken_over: BTreeSet<Ipv4Addr>,
    last_flows: BTreeMap<Ipv4Addr, Millis>,
    /// At which NAS each user has last connected, and when.
    last_logins: BTreeMap<String, (usize, Millis)>,

    history: History,
    packets: PacketChecker,
    /// The steady user's flows, by their serials.
    timed_flows: BTreeMap<u64, TimedFlow>,
    sessions: SessionLogs,
}

#[derive(Clone)]
enum Event {
    AtGateway(Datagram),
    /// It has waited in the socket of a paused gateway since that time.
    AfterPause(Datagram, Millis),
    GatewayStarts,
    /// By so many seconds.
    ClockSteps(i64),
    AtServer {
        server: usize,
        request: Transmit,
    },
    SlowServerStores {
        server: usize,
        request: Transmit,
    },
    AtCoaPort(Transmit),
    NasSends {
        nas: usize,
        number: u64,
    },
    /// Whichever has the record of this number.
    NasIsAnswered(u64),
    LeaseExpires(Ipv4Addr),
    LeasesAreRead,
    NodeStarts(usize),
    AtNode(usize, NodeId, NodeEvent),
}

impl World {
    /// Returns once the gateway is up, with the steady users and the crowd on its list.
    pub fn start(plan: Plan) -> Self {
        let config = read_settings(&plan);
        let log = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false).with_test_writer();
        let mut world = Self {
            now: 0,
            billing: Billing::default(),
            nases: Default::default(),
            summary: Summary::default(),
            rng: Rng::with_seed(plan.seed),
            trace: std::env::var_os("SIMULATE_TRACE").map(|_| tracing::subscriber::set_default(log.finish())),
            agenda: BTreeMap::new(),
            serial: 0,
            gateway: Gateway::default(),
            disk: Disk::new(),
            cluster: Cluster::new(plan.nodes),
            pipeline: plan.makes_reports.then(|| Pipeline::in_memory(config.reports.clone())),
            operator: Operator::new(),
            kea: Kea::default(),
            coa_ports: CoaPorts::default(),
            running_total: Usage::default(),
            unreleased: BTreeSet::new(),
            taken_over: BTreeSet::new(),
            last_flows: BTreeMap::new(),
            last_logins: BTreeMap::new(),
            history: History::new(plan.rules()),
            packets: PacketChecker::default(),
            timed_flows: BTreeMap::new(),
            sessions: SessionLogs::new(plan.swap_dir),
            config,
            plan,
        };
        world.packets.has_silent_ends = !world.plan.source_session_stop;
        let tariff = world.plan.tariff;
        world.packets.period = tariff.period.filter(|_| tariff.boundary != Boundary::None);
        world.packets.denies_clock_set_back = world.plan.denied.contains(&Tolerance::ClockSetBack);
        trace!(world, "{:?}", world.plan);
        world.write_first_list();
        if world.plan.nodes == 1 {
            world.start_gateway(None);
        } else {
            for node in 0..world.plan.nodes {
                world.start_node(node);
            }
        }
        world.pass(5 * SECOND);
        world
    }

    /// Runs everything for so long.
    pub fn pass(&mut self, duration: Millis) {
        let end = self.now + duration;
        let mut steps_at_once = 0;
        loop {
            let next_event = self.agenda.first_key_value().map_or(Millis::MAX, |((at, _), _)| *at);
            let next = self.next_turn().min(next_event).max(self.now);
            if next > end {
                self.now = end;
                return;
            }
            steps_at_once = if next == self.now { steps_at_once + 1 } else { 0 };
            assert!(steps_at_once < 100_000, "the gateway spins");
            self.now = next;
            match self.agenda.first_entry().filter(|_| next_event <= next).map(|entry| entry.remove()) {
                Some(event) => self.handle(event),
                None => self.turn(Default::default()),
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::AtGateway(datagram) => self.reach_gateway(datagram, self.now),
            Event::AfterPause(datagram, arrived) => self.reach_gateway(datagram, arrived),
            Event::GatewayStarts => self.start_gateway(None),
            Event::ClockSteps(seconds) => self.step_clock(seconds),
            Event::AtServer { server, request } => self.reach_server(server, request),
            Event::SlowServerStores { server, request } => self.serve(server, request, 0),
            Event::AtCoaPort(request) => self.reach_coa_port(request),
            Event::NasSends { nas, number } => self.send_nas_record(nas, number),
            Event::NasIsAnswered(number) => {
                for nas in &mut self.nases {
                    nas.take_answer(number);
                }
            }
            Event::LeaseExpires(address) => self.expire_lease(address),
            Event::LeasesAreRead => self.read_leases(),
            Event::NodeStarts(node) => self.start_node(node),
            Event::AtNode(node, id, event) => self.handle_node_event(node, id, event),
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn schedule(&mut self, at: Millis, event: Event) {
        let serial = self.next_serial();
        self.agenda.insert((at, serial), event);
    }

    /// Puts a datagram on a link, which may lose, repeat, delay and so reorder it.
    fn send(&mut self, arrival: Event) {
        let copies = if self.rng.u8(..100) < self.plan.duplication { 2 } else { 1 };
        for copy in 0..copies {
            if self.rng.u8(..100) < self.plan.loss {
                self.summary.count("datagrams lost", 1);
            } else {
                self.summary.count("datagrams repeated", copy);
                let at = self.now + self.rng.u64(1..=self.plan.max_delay);
                self.schedule(at, arrival.clone());
            }
        }
    }
}

fn read_settings(plan: &Plan) -> Config {
    Config::parse(Path::new("simulated.toml"), &plan.settings()).unwrap()
}
