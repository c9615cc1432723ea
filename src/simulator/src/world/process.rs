//! One gateway process: the daemon's own event loop and data path, on a host that is only values.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use engine::command::DataPath;
use engine::{Answer, Commit, Engine, Transmit};
use flow::Transport;
use flowtally::internals::{Config, EventLoop, ExitMode, FlowState, Host, Ingest, Inputs, Relay};
use types::{Now, Time};

use crate::Millis;

/// How soon the daemon looks at the meters after a flow. The ticks without a flow are left out, for speed.
const TICK: Millis = 100;

pub struct Process {
    pub event_loop: EventLoop,
    ingest: Arc<Ingest>,
    /// Its start, in true time and by the engine's clock.
    began: (Millis, Time),
    deadline: Millis,
    tick: Option<Millis>,
}

/// What a turn is run in.
#[derive(Clone, Copy)]
pub struct Surroundings {
    pub now: Millis,
    pub unix_millis: u64,
    pub has_lease: bool,
    pub is_store_failing: bool,
}

#[derive(Default)]
pub struct Outputs {
    pub commit: Option<Commit>,
    pub requests: Vec<Transmit>,
    pub answers: Vec<Answer>,
}

struct SimulatedHost {
    surroundings: Surroundings,
    time: Time,
    outputs: Outputs,
}

/// The clock of a cluster node, which runs on from one role to the next.
pub fn node_time(now: Millis) -> Time {
    Time::from_millis(1_000_000_000 + now)
}

impl Process {
    pub fn new(mut engine: Engine, config: &Config, now: Millis, relay: Option<Arc<Relay>>) -> Self {
        if let Some(relay) = &relay {
            relay.move_templates_to(&mut engine);
        }
        let ingest = Ingest::new(&engine, &config.routes, config.max_exporters);
        let time = engine.now().time;
        if let Some(relay) = &relay {
            relay.attach(ingest.clone(), (node_time(now), time));
        }
        let event_loop = EventLoop::new(engine, ingest.clone(), relay);
        Self { event_loop, ingest, began: (now, time), deadline: now, tick: Some(now) }
    }

    pub fn engine(&self) -> &Engine {
        self.event_loop.engine()
    }

    pub fn hand_over(self) -> FlowState {
        FlowState { exporters: self.ingest.take_exporters(), copies: self.ingest.take_copies() }
    }

    pub fn take_over(&self, flows: FlowState) {
        self.ingest.take_over(flows, self.engine().now().time);
    }

    /// Call it after the turn in which the engine has taken up `config`.
    pub fn follow_reload(&self, config: &Config) {
        self.ingest.reconfigure(&DataPath::of(self.engine()), &config.routes, config.max_exporters);
    }

    /// Receiving wakes nobody. A datagram may have `arrived` before the process began.
    pub fn receive(&mut self, from: Ipv4Addr, datagram: &[u8], arrived: Millis, now: Millis) {
        let time = self.engine_time(now) - Duration::from_millis(now - arrived);
        let mut intake = self.ingest.intake();
        intake.add(from.into(), Transport::Udp { port: 2055 }, datagram, time);
        intake.flush(time);
        self.tick_soon(now);
    }

    pub fn tick_soon(&mut self, now: Millis) {
        self.tick.get_or_insert(now + TICK);
    }

    pub fn next_turn(&self) -> Millis {
        self.deadline.min(self.tick.unwrap_or(Millis::MAX))
    }

    pub fn turn(&mut self, surroundings: Surroundings, inputs: Inputs) -> Outputs {
        let now = surroundings.now;
        let mut host = self.host(surroundings);
        let next_tick = self.true_time(self.engine().next_tick());
        self.event_loop.turn(&mut host, inputs);
        self.tick = self.tick.filter(|_| now < next_tick).map(|tick| tick.max(next_tick));
        self.deadline = self.true_time(self.event_loop.deadline_without_flows(&host));
        if !surroundings.has_lease {
            // It can do nothing, so its turns need not be as close as the daemon's.
            self.deadline = now + TICK;
        }
        host.outputs
    }

    pub fn exit(&mut self, surroundings: Surroundings, mode: ExitMode) {
        let host = self.host(surroundings);
        self.event_loop.exit(&host, mode);
        self.deadline = surroundings.now;
    }

    fn host(&self, surroundings: Surroundings) -> SimulatedHost {
        SimulatedHost { surroundings, time: self.engine_time(surroundings.now), outputs: Outputs::default() }
    }

    pub fn engine_time(&self, now: Millis) -> Time {
        self.began.1 + Duration::from_millis(now - self.began.0)
    }

    fn true_time(&self, time: Time) -> Millis {
        self.began.0.saturating_add(time.since(self.began.1).as_millis() as u64)
    }
}

impl Host for SimulatedHost {
    fn now(&self) -> Now {
        Now { time: self.time, unix_millis: self.surroundings.unix_millis }
    }

    fn node_time(&self) -> Time {
        node_time(self.surroundings.now)
    }

    fn has_lease(&self) -> bool {
        self.surroundings.has_lease
    }

    fn events_read_by_all(&self) -> Option<u64> {
        None
    }

    fn is_store_failing(&self) -> bool {
        self.surroundings.is_store_failing
    }

    fn begin_commit(&mut self, commit: Commit) {
        assert!(self.outputs.commit.replace(commit).is_none(), "two commits in one turn");
    }

    fn send_request(&mut self, request: Transmit) {
        self.outputs.requests.push(request);
    }

    fn send_answer(&mut self, answer: Answer) {
        self.outputs.answers.push(answer);
    }
}
