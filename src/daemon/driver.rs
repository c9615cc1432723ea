//! The engine's thread: it runs the [`EventLoop`] over real channels, sockets and clocks.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use engine::{Answer, Commit, Engine, PortRequest, Transmit, command};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::error;
use types::{Now, Time};

use super::committer::Committer;
use super::event_loop::{EventLoop, ExitMode, Host, Inputs, Outcome};
use super::membership::ClusterMembership;
use super::system::yield_to_receivers;
use crate::net::{BillingEvent, BillingSockets, Clock, Ingest, Links, RequestSocket};

/// Inputs of one kind that are taken in one turn.
const BATCH: usize = 256;
/// A wake-up that is this late shows that the process was suspended.
const LONG_PAUSE: Duration = Duration::from_millis(100);

pub struct Driver {
    clock: Clock,
    committer: Committer,
    billing: BillingSockets,
    links: watch::Receiver<Arc<Links>>,
    replies: mpsc::Receiver<BillingEvent>,
    ports: Vec<Arc<RequestSocket>>,
    requests: mpsc::Receiver<PortRequest>,
    commands: mpsc::Receiver<command::Request>,
    /// In a cluster, with the epoch of the lease.
    membership: Option<(Arc<ClusterMembership>, u64)>,
    exit_request: watch::Receiver<Option<ExitMode>>,
    has_shut_down: watch::Sender<bool>,
}

/// The ways to the RADIUS peers.
pub struct Peers {
    pub ports: Vec<RequestSocket>,
    pub billing: BillingSockets,
    pub replies: mpsc::Receiver<BillingEvent>,
    pub links: watch::Receiver<Arc<Links>>,
}

pub struct DriverHandle {
    exit_request: watch::Sender<Option<ExitMode>>,
    has_shut_down: watch::Receiver<bool>,
    exited: oneshot::Receiver<Exited>,
}

pub struct Exited {
    outcome: Outcome,
    /// Its store is still open.
    committer: Committer,
}

impl Exited {
    /// Returns the records that stay, once the store is closed; `None` if the last commit failed.
    pub fn close(self) -> Option<u64> {
        let Outcome::Saved(records) = self.outcome else { return None };
        self.committer.close();
        Some(records)
    }
}

impl DriverHandle {
    /// Returns once billing has the last records, or has had `wait` for them. A further call may shorten that.
    pub async fn shut_down(&mut self, wait: Duration) {
        self.exit_request.send_replace(Some(ExitMode::ShutDown(wait)));
        let _ = self.has_shut_down.wait_for(|has| *has).await;
    }

    pub async fn exit(&mut self, mode: ExitMode) -> Option<Exited> {
        self.exit_request.send_replace(Some(mode));
        (&mut self.exited).await.ok()
    }
}

impl Driver {
    pub fn spawn(
        engine: Engine,
        clock: Clock,
        committer: Committer,
        ingest: Arc<Ingest>,
        Peers { ports, billing, replies, mut links }: Peers,
        membership: Option<(Arc<ClusterMembership>, u64)>,
    ) -> io::Result<(DriverHandle, mpsc::Sender<command::Request>)> {
        let (command_sender, commands) = mpsc::channel(BATCH);
        let (request_sender, requests) = mpsc::channel(4 * BATCH);
        let (exit_sender, exit_request) = watch::channel(None);
        let (exited_sender, exited) = oneshot::channel();
        let ports = ports.into_iter().map(Arc::new).collect();
        links.mark_changed();
        let mut event_loop =
            EventLoop::new(engine, ingest, membership.as_ref().map(|(membership, _)| membership.relay.clone()));
        let has_shut_down = watch::Sender::new(false);
        let handle = DriverHandle { exit_request: exit_sender, has_shut_down: has_shut_down.subscribe(), exited };
        let mut driver = Self {
            clock,
            committer,
            billing,
            links,
            replies,
            ports,
            requests,
            commands,
            membership,
            exit_request,
            has_shut_down,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        thread::Builder::new().name("engine".into()).spawn(move || {
            yield_to_receivers();
            for port in driver.ports.clone() {
                let requests = request_sender.clone();
                runtime.spawn(async move {
                    port.forward(requests, clock).await.inspect_err(|error| error!("a RADIUS port is closed: {error}"))
                });
            }
            let outcome = runtime.block_on(driver.run(&mut event_loop));
            // The next role may want the ports at once.
            drop((runtime, driver.ports));
            let _ = exited_sender.send(Exited { outcome, committer: driver.committer });
        })?;
        Ok((handle, command_sender))
    }

    async fn run(&mut self, event_loop: &mut EventLoop) -> Outcome {
        loop {
            if let Some(mode) = self.requested_exit() {
                if !matches!(mode, ExitMode::ShutDown(_)) {
                    self.commands.close();
                }
                event_loop.exit(self, mode);
                self.has_shut_down.send_replace(event_loop.has_shut_down());
            }
            if let Some(outcome) = event_loop.outcome() {
                return outcome;
            }
            let inputs = self.wait_for_inputs(event_loop.deadline(self)).await;
            event_loop.turn(self, inputs);
            self.apply_new_links();
        }
    }

    fn requested_exit(&self) -> Option<ExitMode> {
        let is_handle_dropped = self.exit_request.has_changed().is_err();
        self.exit_request.borrow().or(is_handle_dropped.then_some(ExitMode::Abort))
    }

    async fn wait_for_inputs(&mut self, deadline: Time) -> Inputs {
        let mut inputs = Inputs::default();
        if deadline <= self.clock.time() {
            tokio::task::yield_now().await;
        } else {
            tokio::select! {
                Some(page) = self.committer.done.recv() => inputs.committed = Some(page),
                Some(reply) = self.replies.recv() => inputs.from_billing.push(reply),
                Some(request) = self.requests.recv() => inputs.requests.push(request),
                Some(command) = self.commands.recv() => inputs.commands.push(command),
                () = tokio::time::sleep_until(self.clock.instant(deadline).into()) => {}
            }
            if deadline + LONG_PAUSE < self.clock.time() {
                // Replies that came meanwhile are still in their sockets, and billing would be marked dead for them.
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
        inputs.commands.extend(waiting_in(&mut self.commands).take(BATCH));
        inputs.requests.extend(waiting_in(&mut self.requests).take(BATCH));
        inputs.from_billing.extend(waiting_in(&mut self.replies).take(4 * BATCH));
        if inputs.committed.is_none() {
            inputs.committed = self.committer.done.try_recv().ok();
        }
        inputs
    }

    fn apply_new_links(&mut self) {
        if self.links.has_changed().unwrap_or(false) {
            self.billing.reconfigure(self.links.borrow_and_update().clone());
        }
    }
}

impl Host for Driver {
    fn now(&self) -> Now {
        self.clock.now()
    }

    fn node_time(&self) -> Time {
        self.membership.as_ref().map_or(&self.clock, |(membership, _)| &membership.clock).time()
    }

    fn has_lease(&self) -> bool {
        self.membership.as_ref().is_none_or(|(membership, epoch)| membership.may_send(*epoch))
    }

    fn events_read_by_all(&self) -> Option<u64> {
        self.membership.as_ref()?.0.slowest_reports_position()
    }

    fn is_store_failing(&self) -> bool {
        self.committer.is_failing()
    }

    fn begin_commit(&mut self, commit: Commit) {
        self.committer.begin(commit);
    }

    fn send_request(&mut self, request: Transmit) {
        // A reload in this very turn may have named the server.
        self.apply_new_links();
        self.billing.send(&request);
    }

    fn send_answer(&mut self, answer: Answer) {
        for port in self.ports.iter().filter(|port| port.port() == answer.port) {
            port.answer(&answer);
        }
    }
}

fn waiting_in<T>(channel: &mut mpsc::Receiver<T>) -> impl Iterator<Item = T> {
    std::iter::from_fn(|| channel.try_recv().ok())
}
