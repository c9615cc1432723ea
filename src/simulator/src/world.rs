//! The fake clock, the links with their faults, and the course of one seed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use engine::cluster::NodeId;
use engine::outbox::Transmit;
use engine::session::{Commit, Port};
use fastrand::Rng;
use flowtally::internals::{Config, Relay};
use storage::export::Pipeline;
use storage::store::{Rows, Sqlite, Store};

use super::actions::Order;
use super::billing::{Billing, Trouble};
use super::group::{Group, Step};
use super::nas::{Nas, NasRecord};
use super::node::Process;
use super::oracle::{Ledger, Watch};
use super::plan::{Plan, SERVERS, STRANGER, TIMEOUT};
use super::tally::Tally;
use super::wire::{Fields, Request};
use super::{MINUTE, Millis, Pair, SECOND};

const BEGINNING: u64 = 1_800_000_000_000;
const SHUTDOWN_WAIT: Millis = 5 * SECOND;
const LAST_ANSWERS: Millis = 500;
/// The time between the turns of an engine that may not send.
const MUTE_TURN: Millis = 100;

/// Prints a line of the trace, if there is one.
macro_rules! trace {
    ($world:expr, $($text:tt)*) => {
        if $world.traced {
            println!("{:>9.3}  {}", $world.now as f64 / 1000.0, format_args!($($text)*));
        }
    };
}
pub(super) use trace;

pub struct World {
    pub now: Millis,
    pub rng: Rng,
    pub plan: Plan,
    pub traced: bool,
    pub tally: Tally,
    agenda: BTreeMap<(Millis, u64), Happening>,
    pub serial: u64,

    pub config: Config,
    pub list: BTreeMap<Ipv4Addr, String>,
    pub store: Sqlite,
    pub pipeline: Option<Pipeline>,
    pub group: Group,
    pub process: Option<Process<u64>>,
    /// How far the gateway's wall clock is off, and whether it has stepped since the last start.
    pub clock_offset: i64,
    pub clock_stepped: bool,
    pub disk_fails_until: Millis,
    pub frozen_until: Millis,
    /// The stretches in which the gateway could not commit.
    pub stalls: Vec<[Millis; 2]>,
    /// The gateway crashes after this many more turns.
    pub crash_in: Option<u32>,
    shutdown: Option<Shutdown>,
    is_handing_over: bool,
    last_turn: Millis,

    pub billing: Billing,
    pub nases: [Nas; 2],
    /// Commands that the gateway has not confirmed. They are given again after a restart.
    pub orders: BTreeMap<u64, Order>,
    pub exports_heard: BTreeSet<u64>,
    pub steady: [Pair; 2],
    pub ledger: Ledger,
    pub watch: Watch,
}

#[derive(Clone)]
pub enum Happening {
    Export {
        from: Ipv4Addr,
        datagram: Vec<u8>,
        flow: super::actions::Sent,
    },
    AtServer {
        server: usize,
        transmit: Transmit,
    },
    Served {
        server: usize,
        transmit: Transmit,
    },
    Reply {
        transmit: Transmit,
        datagram: Option<Vec<u8>>,
        is_true: bool,
    },
    NasSends {
        nas: usize,
        number: u64,
    },
    FromNas {
        nas: usize,
        record: NasRecord,
        sent: Millis,
        datagram: Vec<u8>,
    },
    AtNas {
        nas: usize,
        number: u64,
    },
    Request {
        port: Port,
        from: Ipv4Addr,
        datagram: Vec<u8>,
    },
    /// In the socket of a frozen gateway.
    Kept(Box<Happening>),
    Start,
    NodeStarts(usize),
    AtNode(usize, NodeId, Step),
}

#[derive(Clone, Copy)]
enum Shutdown {
    Recording,
    Sending {
        until: Millis,
    },
    Committing,
    /// It sends nothing more, and waits for the answers that are under way.
    HandingOver {
        until: Millis,
    },
}

impl World {
    pub fn new(seed: u64, traced: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        let plan = Plan::new(&mut rng);
        let mut ledger = Ledger::default();
        (ledger.late_flow_wait, ledger.has_standbys) = (plan.late_flow_wait, plan.nodes > 1);
        let (config, mut watch) = (Self::configure(&plan), Watch::default());
        watch.has_silent_ends = !plan.source_session_stop;
        Self {
            now: 0,
            rng,
            traced,
            tally: Tally::default(),
            agenda: BTreeMap::new(),
            serial: 0,
            pipeline: plan.makes_records.then(|| Pipeline::in_memory(config.reports.clone())),
            group: Group::new(plan.nodes),
            config,
            list: BTreeMap::new(),
            store: Sqlite::create(Path::new(":memory:")).unwrap(),
            process: None,
            clock_offset: 0,
            clock_stepped: false,
            disk_fails_until: 0,
            frozen_until: 0,
            stalls: Vec::new(),
            crash_in: None,
            shutdown: None,
            is_handing_over: false,
            last_turn: 0,
            billing: Billing::default(),
            nases: Default::default(),
            orders: BTreeMap::new(),
            exports_heard: BTreeSet::new(),
            steady: [[0; 2]; 2],
            ledger,
            watch,
            plan,
        }
    }

    pub fn configure(plan: &Plan) -> Config {
        Config::parse(Path::new("simulated.toml"), &plan.settings()).unwrap()
    }

    pub fn run(mut self) -> Tally {
        trace!(self, "{:?}", self.plan);
        self.bind_steady_users();
        match self.plan.nodes {
            1 => self.start(None),
            nodes => (0..nodes).for_each(|node| self.start_node(node)),
        }
        self.pass(5 * SECOND);
        for _ in 0..self.plan.steps {
            let action = self.plan.actions[self.rng.usize(..self.plan.actions.len())];
            self.act(action);
            let gap = if self.rng.u8(..4) == 0 { self.rng.u64(..20) } else { self.rng.u64(..2 * self.plan.mean_gap) };
            self.pass(gap);
            if self.rng.u8(..16) == 0 {
                self.make_records();
            }
        }
        self.recover_with_bad_records();
        self.recover_fully();
        self.tally.count("seeds", 1);
        self.tally.count("simulated seconds", self.now / SECOND);
        self.tally
    }

    pub fn wall(&self) -> u64 {
        (BEGINNING + self.now).saturating_add_signed(self.clock_offset)
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn takes_commands(&self) -> bool {
        self.process.is_some() && self.shutdown.is_none() && self.frozen_until <= self.now && self.may_send()
    }

    pub fn schedule(&mut self, at: Millis, happening: Happening) {
        let serial = self.next_serial();
        self.agenda.insert((at, serial), happening);
    }

    /// Puts a datagram on a link, which may lose, repeat, delay and so reorder it.
    pub fn send(&mut self, happening: Happening) {
        for copy in 0..1 + u8::from(self.rng.u8(..100) < self.plan.duplication) {
            if self.rng.u8(..100) < self.plan.loss {
                self.tally.count("datagrams lost", 1);
            } else {
                self.tally.count("datagrams repeated", copy.into());
                let at = self.now + self.rng.u64(1..=self.plan.max_delay);
                self.schedule(at, happening.clone());
            }
        }
    }

    pub fn crash(&mut self) {
        if self.process.is_none() {
            return;
        }
        trace!(self, "CRASH");
        self.tally.count("crashes", 1);
        self.abandon_process();
        if self.plan.nodes == 1 {
            self.ledger.lose(self.uncommitted_since()..Millis::MAX);
        }
        self.stay_down(false);
    }

    /// Its last commit may land all the same.
    pub fn abandon_process(&mut self) {
        let lands = self.process.take().and_then(|process| process.commit).filter(|_| self.rng.bool());
        self.tally.count("commits that landed unheard", lands.is_some().into());
        if let Some((commit, _)) = lands {
            trace!(self, "a commit lands that the gateway never hears of");
            self.store.commit(&commit).unwrap();
            note_digest(&mut self.group, &commit);
        }
        self.forget_process();
    }

    /// Flows that arrived before this are committed.
    pub fn uncommitted_since(&self) -> Millis {
        let window = self.plan.commit_interval + 2 * self.plan.disk_latency + 300;
        let mut since = self.now.saturating_sub(window);
        for [from, until] in self.stalls.iter().rev() {
            since = if *until >= since { since.min(from.saturating_sub(window)) } else { since };
        }
        since
    }

    pub fn shut_down(&mut self) {
        let (now, wall) = (self.now, self.wall());
        trace!(self, "SIGTERM");
        if self.begin_leaving() {
            self.process.as_mut().unwrap().advance(now, wall).hand_over();
            (self.shutdown, self.is_handing_over) = (Some(Shutdown::HandingOver { until: now + LAST_ANSWERS }), true);
        } else {
            self.process.as_mut().unwrap().advance(now, wall).shut_down();
            self.ledger.release_stops();
            self.shutdown = Some(Shutdown::Recording);
        }
        self.turn();
    }

    /// Runs everything for so long.
    pub fn pass(&mut self, duration: Millis) {
        let (end, mut at_once) = (self.now + duration, 0);
        loop {
            let waiting = self.shutdown.and_then(|step| match step {
                Shutdown::Sending { until } | Shutdown::HandingOver { until } => Some(until),
                _ => None,
            });
            let turn = self.process.as_ref().and_then(Process::next_turn).into_iter().chain(waiting).min();
            let turn = turn.map(|turn| if self.may_send() { turn } else { turn.max(self.last_turn + MUTE_TURN) });
            let turn = turn.map_or(Millis::MAX, |turn| turn.max(self.frozen_until));
            let happening = self.agenda.first_key_value().map_or(Millis::MAX, |((at, _), _)| *at);
            let next = turn.min(happening).max(self.now);
            if next > end {
                self.now = end;
                return;
            }
            at_once = if next == self.now { at_once + 1 } else { 0 };
            assert!(at_once < 10_000, "the gateway spins");
            self.now = next;
            match (happening <= next).then(|| self.agenda.pop_first()).flatten() {
                Some((_, happening)) => self.happen(happening),
                None => self.turn(),
            }
        }
    }

    /// The engine's turn: the disk, what is due, and all that it has to send.
    pub fn turn(&mut self) {
        let (now, wall, has_lease, may_send) = (self.now, self.wall(), self.group.may_send(self.now), self.may_send());
        let Some(process) = &mut self.process else { return };
        process.advance(now, wall);
        self.last_turn = now;
        match &mut process.commit {
            Some((commit, ends)) if *ends <= now && now < self.disk_fails_until => {
                // A commit that reports an error may be on the disk all the same.
                if self.rng.u8(..4) == 0 {
                    self.store.commit(commit).unwrap();
                    note_digest(&mut self.group, commit);
                }
                *ends = self.disk_fails_until;
            }
            Some((commit, ends)) if *ends <= now => {
                note_digest(&mut self.group, commit);
                process.finish_commit(&mut self.store, now);
            }
            _ => {}
        }
        if has_lease {
            process.work(now + self.rng.u64(1..=self.plan.disk_latency));
        }
        let transmits: Vec<Transmit> =
            std::iter::from_fn(|| may_send.then(|| process.engine.poll_transmit())?).collect();
        let answers: Vec<_> = std::iter::from_fn(|| process.engine.poll_answer()).collect();
        let confirmed: Vec<u64> = std::iter::from_fn(|| process.poll_waiter()).collect();

        for transmit in transmits {
            let request = Request::parse(&transmit.packet);
            trace!(self, "gateway -> {}: {request}", transmit.to.ip());
            self.tally.count("requests to billing", 1);
            self.watch.sent(&request, &transmit.packet, now, wall);
            let server = SERVERS.iter().position(|ip| transmit.to.ip() == *ip).unwrap();
            self.send(Happening::AtServer { server, transmit });
        }
        for answer in answers {
            assert!(answer.to.ip() != STRANGER, "rule 11: a stranger is answered");
            if let Some(nas) = super::plan::NASES.iter().position(|ip| answer.to.ip() == *ip) {
                self.send(Happening::AtNas { nas, number: NasRecord::answered_by(&answer.packet) });
            }
        }
        let finished = confirmed.contains(&0);
        confirmed.into_iter().for_each(|order| self.confirm(order));
        self.go_on_shutting_down(finished);
        self.crash_in = self.crash_in.map(|turns| turns.saturating_sub(1));
        if self.crash_in.take_if(|turns| *turns == 0).is_some() {
            self.crash();
        }
    }

    /// Order 0 is the shutdown's own wait for a commit.
    fn go_on_shutting_down(&mut self, committed: bool) {
        let Some((process, step)) = self.process.as_mut().zip(self.shutdown) else { return };
        match step {
            Shutdown::Recording if !process.engine.has_chores() => {
                process.engine.commit_soon();
                self.shutdown = Some(Shutdown::Sending { until: self.now + SHUTDOWN_WAIT });
            }
            Shutdown::Sending { until } if until <= self.now || process.engine.outbox().is_drained() => {
                process.await_commit(0);
                self.shutdown = Some(Shutdown::Committing);
            }
            Shutdown::HandingOver { until } if until <= self.now && !process.engine.has_chores() => {
                process.await_commit(0);
                self.shutdown = Some(Shutdown::Committing);
            }
            Shutdown::Committing if committed => {
                trace!(self, "the gateway has shut down");
                self.tally.count("clean restarts", 1);
                self.process = None;
                self.forget_process();
                self.stay_down(true);
            }
            _ => {}
        }
    }

    fn may_send(&self) -> bool {
        self.group.may_send(self.now) && !self.is_handing_over
    }

    fn forget_process(&mut self) {
        self.store.audit().expect("the stored state adds up");
        self.watch.lose_answers(self.uncommitted_since());
        (self.shutdown, self.is_handing_over, self.crash_in, self.frozen_until) = (None, false, None, 0);
        self.agenda.retain(|_, happening| !matches!(happening, Happening::Kept(_)));
        self.pipeline = self.pipeline.take().map(|pipeline| pipeline.restart(self.config.reports.clone()));
    }

    fn stay_down(&mut self, is_clean: bool) {
        if self.plan.nodes > 1 {
            return self.lose_active_node(is_clean);
        }
        let downtime = super::plan::pick(&mut self.rng, [TIMEOUT, TIMEOUT, 20 * SECOND, 5 * MINUTE]);
        self.schedule(self.now + downtime, Happening::Start);
    }

    /// In a group, with the node's relay and whether the sessions go on.
    pub fn start(&mut self, node: Option<(Arc<Relay>, bool)>) {
        let (relay, takes_over) = node.map_or((None, false), |(relay, takes_over)| (Some(relay), takes_over));
        trace!(self, "the gateway {}", if takes_over { "takes over" } else { "starts" });
        let (seed, wall) = (std::array::from_fn(|_| self.rng.u64(..)), self.wall());
        let (restorer, settings) = (self.store.load().expect("the store is sound"), self.config.engine.clone());
        let engine =
            if takes_over { restorer.take_over(settings, wall, seed) } else { restorer.finish(settings, wall, seed) };
        let mut process = Process::around(engine, &self.config, self.now, relay);
        if takes_over {
            // The kept flows are applied before the operator can give the list again.
            process.advance(self.now, wall);
        }
        process.apply_list(&self.list);
        self.process = Some(process);
        self.watch.fresh_since = self.now;
        self.watch.hear_flow(self.now);
        if std::mem::take(&mut self.clock_stepped) {
            self.ledger.murky_until = self.now + 2 * SECOND;
            self.ledger.release_stops();
        }
        for order in self.orders.keys().copied().collect::<Vec<u64>>() {
            self.give(order);
        }
    }

    fn happen(&mut self, happening: Happening) {
        let (now, wall) = (self.now, self.wall());
        match happening {
            Happening::Start => self.start(None),
            Happening::NodeStarts(node) => self.start_node(node),
            Happening::AtNode(node, id, step) => self.step_node(node, id, step),
            Happening::Export { from, datagram, flow } if self.plan.nodes > 1 => {
                self.export_to_nodes(from, &datagram, &flow)
            }
            Happening::NasSends { nas, number } => self.nas_sends(nas, number),
            Happening::AtNas { nas, number } => self.nas_is_answered(nas, number),
            Happening::AtServer { server, transmit } => self.reach_server(server, transmit),
            Happening::Served { server, transmit } => self.serve(server, transmit, 0),
            // The rest is for the gateway, whose sockets keep it while it is frozen.
            _ if self.process.is_none() => {}
            happening if now < self.frozen_until => {
                self.schedule(self.frozen_until, Happening::Kept(Box::new(happening)))
            }
            Happening::Kept(happening) => self.happen(*happening),
            Happening::Export { .. } | Happening::FromNas { .. } if self.shutdown.is_some() => {}
            Happening::FromNas { .. } | Happening::Request { .. } if !self.may_send() => {}
            Happening::Export { from, datagram, flow } => {
                self.process.as_mut().unwrap().receive(from, &datagram, now);
                self.flow_arrives(from, &flow);
            }
            Happening::FromNas { nas, record, sent, datagram } => {
                self.nas_record_arrives(nas, &record, sent);
                self.happen(Happening::Request { port: Port::Nas, from: super::plan::NASES[nas], datagram });
            }
            Happening::Request { port, from, datagram } => {
                let engine = self.process.as_mut().unwrap().advance(now, wall);
                engine.handle_request(port, SocketAddr::from((from, 50_000)), None, &datagram);
                self.turn();
            }
            Happening::Reply { transmit, datagram, is_true } => {
                let request = Request::parse(&transmit.packet);
                if is_true {
                    trace!(self, "gateway <- {}: the answer to {request}", transmit.to.ip());
                    self.watch.answered(&request, now);
                }
                let engine = self.process.as_mut().unwrap().advance(now, wall);
                match datagram {
                    Some(datagram) => engine.handle_reply(transmit.to, transmit.socket, &datagram),
                    None => engine.handle_refusal(transmit.to),
                }
                self.turn();
            }
        }
    }

    /// One server alone may be slow to store. Of two, a slow one is slow to answer: no client can keep a server that
    /// it has left from storing an old record over a newer one.
    fn reach_server(&mut self, server: usize, transmit: Transmit) {
        let state = &mut self.billing.servers[server];
        let delay = if let Some(Trouble::Slow(delay)) = state.trouble(self.now) { delay } else { 0 };
        if self.plan.servers > 1 || (delay == 0 && state.busy_until < self.now) {
            return self.serve(server, transmit, delay);
        }
        state.busy_until = state.busy_until.max(self.now + delay);
        let at = state.busy_until;
        self.schedule(at, Happening::Served { server, transmit });
    }

    fn serve(&mut self, server: usize, transmit: Transmit, delay: Millis) {
        let (request, trouble) = (Request::parse(&transmit.packet), self.billing.servers[server].trouble(self.now));
        let reply = match self.billing.answer(&request, trouble) {
            Some(datagram) => Happening::Reply { transmit, datagram: Some(datagram), is_true: true },
            None if trouble == Some(Trouble::PortClosed) => {
                Happening::Reply { transmit, datagram: None, is_true: false }
            }
            None if self.rng.u8(..10) == 0 => Happening::Reply {
                transmit,
                datagram: Some(request.reply(5, &Fields::default(), "forged")),
                is_true: false,
            },
            None => return,
        };
        if delay > 0 { self.schedule(self.now + delay, reply) } else { self.send(reply) }
    }
}

fn note_digest(group: &mut Group, commit: &Commit) {
    group.digests.extend((!commit.digest.named.is_empty()).then(|| commit.digest.clone()));
}
