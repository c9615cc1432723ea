//! The order of one turn of the engine, and the steps by which it exits.
//!
//! It does no I/O and reads no clock. The daemon and the simulator each run it over a [`Host`] of their own.

use std::collections::VecDeque;
use std::mem::discriminant;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use engine::command::{self, PendingReply};
use engine::{Answer, Commit, CommitNumber, Engine, Page, PortRequest, Transmit};
use types::{Now, Time};

use crate::net::{BillingEvent, Ingest, Relay};

/// The time between turns while the engine may not send, and would be due all the time.
const MUTED_TURN: Duration = Duration::from_millis(10);
/// How long the last commit waits for billing's answers, so that no request is still on its way.
const SAVE_WAIT: Duration = Duration::from_millis(500);

/// The clocks, the lease, the store and the sockets around an [`EventLoop`].
pub trait Host {
    fn now(&self) -> Now;
    /// The clock of a cluster node, which runs on from one role to the next. Only a loop with a relay asks for it.
    fn node_time(&self) -> Time;
    /// Without it the engine stands still while the meters go on. A gateway that is in no cluster always has it.
    fn has_lease(&self) -> bool;
    /// In a cluster, how far every node's reports have read the log of events.
    fn events_read_by_all(&self) -> Option<u64>;
    fn is_store_failing(&self) -> bool;

    /// It must be retried until it succeeds, and then comes back as [`Inputs::committed`].
    fn begin_commit(&mut self, commit: Commit);
    fn send_request(&mut self, request: Transmit);
    fn send_answer(&mut self, answer: Answer);
}

/// What has arrived since the last turn.
#[derive(Default)]
pub struct Inputs {
    /// A commit has succeeded, with the page of the outbox that it was to read.
    pub committed: Option<Option<Page>>,
    pub from_billing: Vec<BillingEvent>,
    /// From NASes and CoA clients.
    pub requests: Vec<PortRequest>,
    pub commands: Vec<command::Request>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitMode {
    /// Billing is told of the end, and may take this long. Flows are metered all the while, until a [`Save`](Self::Save).
    ShutDown(Duration),
    /// All that was received is committed, and the sessions stay as they are. Stop the flows first.
    Save,
    /// Nothing more is committed.
    Abort,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With the number of records that stay for the next start.
    Saved(u64),
    Unsaved,
}

pub struct EventLoop {
    engine: Engine,
    ingest: Arc<Ingest>,
    /// On the active node of a cluster.
    relay: Option<Arc<Relay>>,
    /// Each waits for the commit that holds its command.
    held_replies: VecDeque<(CommitNumber, PendingReply)>,
    exit: Option<Exit>,
}

struct Exit {
    mode: ExitMode,
    step: ExitStep,
    step_began: Time,
}

/// A commit is asked for once the bulk work is done, so each has its number only from then on.
#[derive(Clone, Copy)]
enum ExitStep {
    CommittingRecords(Option<CommitNumber>),
    WaitingForBilling,
    /// The last step of a shutdown.
    Metering,
    CommittingAnswers(Option<CommitNumber>),
    Done(Outcome),
}

impl EventLoop {
    pub fn new(engine: Engine, ingest: Arc<Ingest>, relay: Option<Arc<Relay>>) -> Self {
        Self { engine, ingest, relay, held_replies: VecDeque::new(), exit: None }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// For tests, to do what no command does.
    pub fn engine_mut(&mut self) -> &mut Engine {
        &mut self.engine
    }

    /// Whether a shutdown is done with billing, and waits for the order to save.
    pub fn has_shut_down(&self) -> bool {
        self.exit.as_ref().is_some_and(|exit| matches!(exit.step, ExitStep::Metering))
    }

    /// `None` until it has exited.
    pub fn outcome(&self) -> Option<Outcome> {
        match self.exit.as_ref()?.step {
            ExitStep::Done(outcome) => Some(outcome),
            _ => None,
        }
    }

    /// When the next turn is due, if no input comes.
    pub fn deadline(&self, host: &impl Host) -> Time {
        let work = self.deadline_without_flows(host);
        if self.may_send(host) { work.min(self.engine.next_tick()) } else { work }
    }

    /// The same for a host that knows that no flow has come, and so need not look at the meters at each tick.
    pub fn deadline_without_flows(&self, host: &impl Host) -> Time {
        if !self.may_send(host) {
            return host.now().time + MUTED_TURN;
        }
        let work = self.engine.poll_timeout().unwrap_or(Time::NEVER);
        match &self.exit {
            Some(exit @ Exit { step: ExitStep::WaitingForBilling, .. }) => {
                work.min(exit.step_began + exit.billing_wait())
            }
            Some(_) => work.min(self.engine.next_tick()),
            None => work,
        }
    }

    /// Takes the inputs, does what is due, and hands the host all that follows.
    ///
    /// Collect the commands before calling it, so that each sees the flows that came before it.
    pub fn turn(&mut self, host: &mut impl Host, inputs: Inputs) {
        self.advance(host);
        let takes_requests = self.may_send(host);
        if let Some(page) = inputs.committed {
            self.engine.handle_committed(page);
        }
        for event in inputs.from_billing {
            match event {
                BillingEvent::Reply { from, socket, datagram } => {
                    self.ingest.tracer.see_packet(from, Some(socket), false, &datagram);
                    self.engine.handle_reply(from, socket, &datagram);
                }
                BillingEvent::Refusal { from } => self.engine.handle_refusal(from),
            }
        }
        if takes_requests {
            for request in inputs.requests {
                self.ingest.tracer.see_packet(request.from, None, false, &request.datagram);
                self.engine.handle_request(request);
            }
        }
        for command in inputs.commands {
            if let Some(reply) = command::handle(&mut self.engine, command) {
                self.held_replies.push_back((self.engine.commit_soon(), reply));
            }
        }
        if self.engine.next_tick() <= self.engine.now().time {
            if self.ingest.is_timeout_due(self.engine.now().time) {
                self.release_held(host, Ingest::handle_timeouts);
            }
            self.ingest.save_templates(&mut self.engine);
        }
        if host.has_lease() {
            if self.engine.is_round_due() {
                self.ingest.settle_losses(self.engine.now().time);
                // The relay saves it while receiving stands still.
                if self.relay.is_none() {
                    self.ingest.save_progress(&mut self.engine);
                }
            }
            self.engine.handle_timeout();
        }
        self.send_outputs(host);
        self.continue_exit(host);
    }

    /// Begins to exit; go on with the turns until it [`has_shut_down`](Self::has_shut_down) or has an
    /// [`outcome`](Self::outcome).
    ///
    /// A further call may shorten a shutdown's wait for billing.
    pub fn exit(&mut self, host: &impl Host, mode: ExitMode) {
        if let Some(exit) = self.exit.as_mut().filter(|exit| discriminant(&exit.mode) == discriminant(&mode)) {
            exit.mode = mode;
            return self.continue_exit(host);
        }
        let step = match mode {
            ExitMode::Abort => ExitStep::Done(Outcome::Unsaved),
            _ => ExitStep::CommittingRecords(None),
        };
        self.exit = Some(Exit { mode, step, step_began: host.now().time });
        self.advance(host);
        self.release_held(host, Ingest::finish);
        self.ingest.save_templates(&mut self.engine);
        self.ingest.save_progress(&mut self.engine);
        match mode {
            ExitMode::ShutDown(_) => self.engine.shut_down(),
            ExitMode::Save => self.engine.hand_over(),
            ExitMode::Abort => {}
        }
        self.continue_exit(host);
    }

    /// Brings the held flows that `release` meters into the next commit. In a cluster it pauses the receive threads.
    fn release_held(&self, host: &impl Host, release: fn(&Arc<Ingest>, Time) -> Vec<IpAddr>) {
        let release = || release(&self.ingest, self.engine.now().time);
        match &self.relay {
            Some(relay) => relay.release_held(release, host.node_time()),
            None => _ = release(),
        }
    }

    fn is_saving(&self) -> bool {
        self.exit.as_ref().is_some_and(|exit| exit.mode == ExitMode::Save)
    }

    fn may_send(&self, host: &impl Host) -> bool {
        host.has_lease() && !self.is_saving()
    }

    fn advance(&mut self, host: &impl Host) {
        self.engine.advance(host.now());
        if let Some(relay) = &self.relay {
            let wants_flows = !self.is_saving();
            relay.follow(&mut self.engine, wants_flows, host.node_time());
        }
        if let Some(position) = host.events_read_by_all() {
            self.engine.events_taken(position);
        }
    }

    fn send_outputs(&mut self, host: &mut impl Host) {
        let commit = match &self.relay {
            Some(relay) => relay.poll_commit(&mut self.engine),
            None => self.engine.poll_commit(),
        };
        if let Some(commit) = commit {
            host.begin_commit(commit);
        }
        // The lease may run out between two packets.
        while self.may_send(host)
            && let Some(request) = self.engine.poll_transmit()
        {
            self.ingest.tracer.see_packet(request.to, Some(request.socket), true, &request.packet);
            host.send_request(request);
        }
        while let Some(answer) = self.engine.poll_answer() {
            self.ingest.tracer.see_packet(answer.to, None, true, &answer.packet);
            host.send_answer(answer);
        }
        while let Some((_, reply)) = self.held_replies.pop_front_if(|(commit, _)| *commit <= self.engine.committed()) {
            reply.send();
        }
    }

    /// Takes every step of the exit that need not wait.
    fn continue_exit(&mut self, host: &impl Host) {
        let Some(exit) = &mut self.exit else { return };
        let engine = &mut self.engine;
        let now = host.now().time;
        let is_saving = exit.mode == ExitMode::Save;
        loop {
            let waited = now.since(exit.step_began);
            let cannot_commit = host.is_store_failing() || !host.has_lease();
            let gives_up = cannot_commit && waited >= exit.store_wait();
            let billing_has_had_time = waited >= exit.billing_wait();
            exit.step = match &mut exit.step {
                ExitStep::Done(_) | ExitStep::Metering => return,
                ExitStep::CommittingRecords(Some(commit)) if *commit <= engine.committed() => {
                    ExitStep::WaitingForBilling
                }
                ExitStep::CommittingAnswers(Some(commit)) if *commit <= engine.committed() => {
                    ExitStep::Done(Outcome::Saved(engine.outbox().len()))
                }
                ExitStep::CommittingRecords(_) if gives_up && !is_saving => ExitStep::Metering,
                ExitStep::CommittingRecords(_) | ExitStep::CommittingAnswers(_) if gives_up => {
                    ExitStep::Done(Outcome::Unsaved)
                }
                ExitStep::CommittingRecords(commit) | ExitStep::CommittingAnswers(commit) => {
                    if commit.is_none() && !engine.is_busy() {
                        *commit = Some(if is_saving { engine.commit_last() } else { engine.commit_soon() });
                    }
                    return;
                }
                ExitStep::WaitingForBilling if billing_has_had_time || billing_is_done(engine, exit.mode) => {
                    if is_saving {
                        ExitStep::CommittingAnswers(None)
                    } else {
                        ExitStep::Metering
                    }
                }
                ExitStep::WaitingForBilling => return,
            };
            exit.step_began = now;
        }
    }
}

impl Exit {
    fn billing_wait(&self) -> Duration {
        if self.mode == ExitMode::Save { SAVE_WAIT } else { self.store_wait() }
    }

    /// How long a failing store, or a lost lease, is given to come back.
    fn store_wait(&self) -> Duration {
        if let ExitMode::ShutDown(wait) = self.mode { wait } else { Duration::ZERO }
    }
}

fn billing_is_done(engine: &Engine, mode: ExitMode) -> bool {
    match mode {
        ExitMode::Save => engine.outbox().servers(engine.now()).iter().all(|server| server.in_flight == 0),
        _ => engine.outbox().is_drained(),
    }
}
