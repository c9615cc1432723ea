//! The life of the gateway's process: its start, its turns, and what can befall it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use engine::{Answer, Engine, Port, PortRequest, Start, StartKind, Transmit};
use flowtally::internals::{BillingEvent, ExitMode, FlowState, Inputs, Outcome, Relay};
use storage::store::{Backend, Store};
use types::Time;

use super::coa::CoaRequest;
use super::nas_record::NasRecord;
use super::plan::{COA_PORT, NASES, SERVERS, STRANGER, TIMEOUT};
use super::random::pick;
use super::{Event, Process, Surroundings, World, trace};
use crate::oracle::Flow;
use crate::{MINUTE, Millis, SECOND, wire};

const SHUTDOWN_WAIT: Duration = Duration::from_secs(5);
/// Beyond `commit_interval` and the disk's latency: the wait for a tick, and for others to share the commit.
const COMMIT_MARGIN: Millis = 300;

struct Spooled {
    from: Ipv4Addr,
    bytes: Vec<u8>,
    flow: Flow,
    arrived: Millis,
}

#[derive(Default)]
pub struct Gateway {
    pub process: Option<Process>,
    pub is_exiting: bool,
    /// It reads no more flows.
    is_saving: bool,
    /// During a restart, the flows that wait for the next process.
    spool: Option<Vec<Spooled>>,
    handed_over: Option<FlowState>,
    pub paused_until: Millis,
    /// It crashes after this many more turns.
    pub crash_in: Option<u32>,
    /// When this process last had each request, since it answers a repeat from its cache.
    requests_heard: BTreeMap<Vec<u8>, Millis>,
    /// The first start, in true time and by the engine's clock.
    first_start: Option<(Millis, Time)>,
}

#[derive(Clone)]
pub enum Datagram {
    Export {
        from: Ipv4Addr,
        bytes: Vec<u8>,
        flow: Flow,
    },
    FromNas {
        nas: usize,
        record: NasRecord,
        sent: Millis,
        bytes: Vec<u8>,
    },
    Coa {
        request: CoaRequest,
        bytes: Vec<u8>,
    },
    /// It must change nothing.
    ForgedRequest {
        from: Ipv4Addr,
        bytes: Vec<u8>,
    },
    Reply {
        request: Transmit,
        bytes: Vec<u8>,
        is_forged: bool,
    },
    CoaReply {
        request: Transmit,
        bytes: Vec<u8>,
    },
    PortUnreachable {
        from: SocketAddr,
    },
}

/// What befalls it.
impl World {
    pub fn crash(&mut self) {
        if self.gateway.process.is_some() {
            trace!(self, "CRASH");
            self.summary.count("crashes", 1);
            self.end_process(false);
            self.stay_down(false);
        }
    }

    pub fn crash_after_turns(&mut self, turns: u32) {
        self.gateway.crash_in = Some(turns);
    }

    /// In a cluster it hands over, if there is a standby.
    pub fn shut_down(&mut self) {
        trace!(self, "SIGTERM");
        let mode = if self.begin_leaving() { ExitMode::Save } else { ExitMode::ShutDown(SHUTDOWN_WAIT) };
        self.exit(mode);
    }

    /// As `flowtally restart` does to a gateway in no cluster. It is refused while the store fails.
    pub fn restart(&mut self) {
        if !self.disk.is_failing() {
            trace!(self, "RESTART");
            self.gateway.spool = Some(Vec::new());
            self.exit(ExitMode::Save);
        }
    }

    pub fn pause(&mut self, span: Millis) {
        trace!(self, "the gateway is paused for {} s", span / SECOND);
        self.summary.count("pauses", 1);
        self.pause_until(self.now + span);
    }

    pub fn fill_disk(&mut self, span: Millis) {
        trace!(self, "the disk is full for {} s", span / SECOND);
        self.summary.count("full disks", 1);
        self.disk.fails_until = self.disk.fails_until.max(self.now + span);
        self.disk.note_stall(self.now, self.disk.fails_until);
    }

    pub fn step_clock(&mut self, seconds: i64) {
        trace!(self, "the gateway's clock steps by {seconds} s");
        self.summary.count("clock steps", 1);
        self.history.clocks.step_wall_clock(self.now, seconds * 1000);
    }

    /// A journal as small as a seed's would never call for one.
    pub fn begin_checkpoint(&mut self) {
        trace!(self, "a snapshot begins");
        self.process().event_loop.engine_mut().begin_checkpoint();
        self.turn(Inputs::default());
    }

    /// At once, whether or not one is due.
    pub fn run_turn(&mut self) {
        self.turn(Inputs::default());
    }

    pub fn takes_commands(&self) -> bool {
        self.takes_requests() && self.gateway.paused_until <= self.now
    }

    pub fn engine(&self) -> &Engine {
        self.gateway.process.as_ref().expect("the gateway is running").engine()
    }
}

/// Its start and its end.
impl World {
    /// In a cluster, with the node's relay and how it becomes active.
    pub(super) fn start_gateway(&mut self, node: Option<(Arc<Relay>, StartKind)>) {
        let spool = self.gateway.spool.take();
        let alone = if spool.is_some() { StartKind::Restart } else { StartKind::Cold };
        let kind = node.as_ref().map_or(alone, |(_, kind)| *kind);
        let takes_over = matches!(kind, StartKind::Takeover { .. });
        if kind != StartKind::Restart && (node.is_some() || self.rng.u8(..3) == 0) {
            self.history.clocks.reboot(self.now);
        }
        if self.plan.has_wrong_clocks_at_starts && self.gateway.first_start.is_some() && self.rng.bool() {
            self.set_clock_wrong_for_a_while();
        }
        trace!(self, "the gateway starts: {kind:?}");
        let seed = std::array::from_fn(|_| self.rng.u64(..));
        let clocks = &self.history.clocks;
        let start = Start { kind, unix_millis: clocks.unix_millis(self.now), uptime: clocks.uptime(self.now), seed };
        let settings = self.config.engine.clone();
        let restorer = self.disk.store.load().expect("the store is sound");
        let engine = restorer.finish(settings, start);

        let time = engine.now().time;
        let (first_start, first_time) = *self.gateway.first_start.get_or_insert((self.now, time));
        let time = (first_start + time.since(first_time).as_millis() as u64).cast_signed();
        self.history.clocks.restart(self.now, time, self.disk.last_commit.0);
        self.packets.fresh_since = self.now;
        self.packets.hear_flow(time);

        self.gateway.process = Some(Process::new(engine, &self.config, self.now, node.map(|(relay, _)| relay)));
        if let Some(flows) = self.gateway.handed_over.take() {
            self.process().take_over(flows);
        }
        // A standby's list may be older than the one that the active node was given.
        if !takes_over {
            self.apply_list_at_start();
        }
        self.follow_leases();
        for Spooled { from, bytes, flow, arrived } in spool.unwrap_or_default() {
            let now = self.now;
            self.process().receive(from, &bytes, arrived, now);
            self.note_flow_received(from, &flow);
            self.note_flow_metered(from, &flow, arrived);
        }
    }

    fn set_clock_wrong_for_a_while(&mut self) {
        let seconds = pick(&mut self.rng, [3600, 86_400, 400 * 86_400]) * pick(&mut self.rng, [-1, 1]);
        let corrected = self.now + pick(&mut self.rng, [2 * SECOND, MINUTE, 10 * MINUTE]);
        self.summary.count("starts with a wrong clock", 1);
        self.step_clock(seconds);
        self.schedule(corrected, Event::ClockSteps(-seconds));
    }

    fn exit(&mut self, mode: ExitMode) {
        let surroundings = self.surroundings();
        self.gateway.is_exiting = true;
        self.gateway.is_saving = mode == ExitMode::Save;
        self.process().exit(surroundings, mode);
        self.turn(Inputs::default());
    }

    /// Unless it `has_saved` all, its last commit may land or not.
    pub(super) fn end_process(&mut self, has_saved: bool) {
        let process = self.gateway.process.take().expect("the gateway is running");
        self.summary.count("snapshots", process.engine().view().status().snapshots);
        let lands = has_saved || self.plan.last_commit_lands.unwrap_or_else(|| self.rng.bool());
        if self.disk.abandon_commit(lands) {
            trace!(self, "a commit lands that the gateway never hears of");
            self.summary.count("commits that landed unheard", 1);
        }
        self.disk.store.audit().expect("the stored state adds up");
        let window = self.plan.commit_interval + 2 * self.plan.disk_latency + COMMIT_MARGIN;
        let committed_until = self.disk.committed_until(self.now, window);
        self.history.end_process(self.disk.last_commit.1, if has_saved { Millis::MAX } else { committed_until });
        self.packets.lose_answers(committed_until);
        for timed in self.timed_flows.values_mut().filter(|own| self.plan.nodes > 1 && own.read >= committed_until) {
            timed.may_be_replayed = true;
        }

        let spool = self.gateway.spool.take().filter(|_| has_saved);
        let handed_over = spool.is_some().then(|| process.hand_over());
        self.gateway = Gateway { first_start: self.gateway.first_start, spool, handed_over, ..Gateway::default() };
        self.agenda.retain(|_, event| !matches!(event, Event::AfterPause(..)));
        self.operator.repeat_unconfirmed_orders();
        self.pipeline = self.pipeline.take().map(|pipeline| pipeline.restart(self.config.reports.clone()));
    }

    pub(super) fn pause_until(&mut self, until: Millis) {
        self.gateway.paused_until = until;
        self.disk.note_stall(self.now, until);
        self.history.note_pause(until);
    }

    pub(super) fn downtime(&mut self) -> Millis {
        self.plan.downtime.unwrap_or_else(|| pick(&mut self.rng, [TIMEOUT, TIMEOUT, 20 * SECOND, 5 * MINUTE]))
    }

    fn stay_down(&mut self, is_clean: bool) {
        if self.plan.nodes > 1 {
            return self.lose_active_node(is_clean);
        }
        self.summary.count("restarts that keep the sessions", self.gateway.spool.is_some().into());
        let downtime = if self.gateway.spool.is_some() { TIMEOUT } else { self.downtime() };
        self.schedule(self.now + downtime, Event::GatewayStarts);
    }
}

/// Its turns.
impl World {
    pub(super) fn next_turn(&self) -> Millis {
        let Some(process) = &self.gateway.process else { return Millis::MAX };
        let due = if self.has_order_to_give() { self.now } else { process.next_turn().min(self.disk.commit_ends()) };
        due.max(self.gateway.paused_until)
    }

    pub(super) fn reach_gateway(&mut self, datagram: Datagram, arrived: Millis) {
        let mut inputs = Inputs::default();
        match datagram {
            Datagram::Export { from, bytes, flow } if self.plan.nodes > 1 => {
                return self.reach_nodes(from, bytes, flow);
            }
            Datagram::Export { from, bytes, flow } if self.gateway.spool.is_some() => {
                return self.gateway.spool.get_or_insert_default().push(Spooled {
                    from,
                    bytes,
                    flow,
                    arrived: self.now,
                });
            }
            _ if self.gateway.process.is_none() => return,
            datagram if self.now < self.gateway.paused_until => {
                return self.schedule(self.gateway.paused_until, Event::AfterPause(datagram, arrived));
            }
            Datagram::Export { .. } if self.gateway.is_saving => return,
            Datagram::Export { from, bytes, flow } => {
                let now = self.now;
                self.process().receive(from, &bytes, arrived, now);
                self.note_flow_received(from, &flow);
                return self.note_flow_metered(from, &flow, arrived);
            }
            Datagram::FromNas { nas, record, sent, bytes } => {
                if self.acts_on_request(&bytes, 30 * SECOND) {
                    self.note_nas_record(nas, &record, sent, arrived);
                }
                inputs.requests.push(self.request(Port::Nas, NASES[nas].sender, bytes, arrived));
            }
            Datagram::Coa { request: coa, bytes } => {
                if self.acts_on_request(&bytes, 10 * MINUTE) {
                    self.note_coa(coa);
                }
                inputs.requests.push(self.request(Port::Coa, SERVERS[0], bytes, arrived));
            }
            Datagram::ForgedRequest { from, bytes } => {
                inputs.requests.push(self.request(Port::Nas, from, bytes, arrived))
            }
            Datagram::Reply { request, bytes, is_forged } => {
                if !is_forged {
                    let answered = wire::Request::parse(&request.packet);
                    trace!(self, "gateway <- {}: the answer to {answered}", request.to.ip());
                    self.packets.answered(&answered, self.now);
                }
                inputs.from_billing.push(BillingEvent::Reply {
                    from: request.to,
                    socket: request.socket,
                    datagram: bytes,
                });
            }
            Datagram::CoaReply { request, bytes } => inputs.from_billing.push(BillingEvent::Reply {
                from: request.to,
                socket: request.socket,
                datagram: bytes,
            }),
            Datagram::PortUnreachable { from } => inputs.from_billing.push(BillingEvent::Refusal { from }),
        }
        self.turn(inputs);
    }

    /// One turn of the event loop, with the disk's news and the operator's commands beside `inputs`.
    pub(super) fn turn(&mut self, mut inputs: Inputs) {
        let now = self.now;
        inputs.committed = self.disk.poll(now, &mut self.rng);
        if matches!(inputs.committed, Some(Some(_))) {
            self.summary.count("outbox pages read", 1);
        }
        let has_reload = self.give_orders(&mut inputs.commands);
        let surroundings = self.surroundings();
        let process = self.gateway.process.as_mut().expect("the gateway is running");
        let outputs = process.turn(surroundings, inputs);
        if has_reload {
            process.follow_reload(&self.config);
        }
        let outcome = process.event_loop.outcome();
        self.take_replies();
        if let Some(commit) = outputs.commit {
            let ends = now + self.rng.u64(1..=self.plan.disk_latency);
            self.summary.count("commits", 1);
            self.disk.begin(commit, (now, self.history.order()), ends);
        }
        for request in outputs.requests {
            if request.to.port() == COA_PORT {
                self.send(Event::AtCoaPort(request));
            } else {
                self.send_to_billing(request);
            }
        }
        for answer in outputs.answers {
            self.send_answer(&answer);
        }

        self.gateway.crash_in = self.gateway.crash_in.map(|turns| turns.saturating_sub(1));
        if let Some(outcome) = outcome {
            trace!(self, "the gateway has exited: {outcome:?}");
            let has_saved = outcome != Outcome::Unsaved;
            self.summary.count(if has_saved { "clean restarts" } else { "exits without a last commit" }, 1);
            self.end_process(has_saved);
            self.stay_down(has_saved);
        } else if self.gateway.crash_in == Some(0) {
            self.crash();
        } else if self.process().event_loop.has_shut_down() {
            self.exit(ExitMode::Save);
        }
    }

    pub(super) fn process(&mut self) -> &mut Process {
        self.gateway.process.as_mut().expect("the gateway is running")
    }

    fn surroundings(&self) -> Surroundings {
        Surroundings {
            now: self.now,
            unix_millis: self.history.clocks.unix_millis(self.now),
            has_lease: self.cluster.has_lease(self.now),
            is_store_failing: self.disk.is_failing(),
        }
    }

    fn takes_requests(&self) -> bool {
        self.gateway.process.is_some() && !self.gateway.is_exiting && self.cluster.has_lease(self.now)
    }

    /// It does not if it takes none now, or has had the same bytes within `cache_time`.
    fn acts_on_request(&mut self, bytes: &[u8], cache_time: Millis) -> bool {
        let is_repeat = self.gateway.requests_heard.get(bytes).is_some_and(|heard| self.now < heard + cache_time);
        if is_repeat || !self.takes_requests() {
            return false;
        }
        self.gateway.requests_heard.insert(bytes.into(), self.now);
        true
    }

    fn send_answer(&mut self, answer: &Answer) {
        assert!(answer.to.ip() != STRANGER, "rule 11: a stranger is answered");
        if NASES.iter().any(|nas| answer.to.ip() == nas.sender) {
            self.send(Event::NasIsAnswered(NasRecord::answered_by(&answer.packet)));
        }
    }

    fn request(&mut self, port: Port, from: Ipv4Addr, datagram: Vec<u8>, arrived: Millis) -> PortRequest {
        let arrived = self.process().engine_time(arrived);
        PortRequest { port, from: SocketAddr::from((from, 50_000)), local: None, arrived, datagram }
    }
}
