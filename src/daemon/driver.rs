//! The engine's thread: it feeds the engine its inputs, and carries out what the engine asks for.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use engine::command::{self, PendingReply};
use engine::session::{CommitNumber, Engine};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::error;
use types::Time;

use super::committer::Committer;
use super::seat::Seat;
use super::yield_to_receivers;
use crate::net::{BillingSockets, Clock, Heard, Ingest, Links, Request, RequestSocket};

/// Inputs of one kind that are taken in one turn.
const BATCH: usize = 256;
/// The time between turns while the engine may not send, and would be due all the time.
const MUTE_TURN: Duration = Duration::from_millis(10);
/// How long a handover waits for billing's answers, so that no request is still on its way.
const LAST_ANSWERS: Duration = Duration::from_millis(500);
/// How long the commit after the reports' end may take.
const LAST_COMMIT: Duration = Duration::from_secs(2);

pub struct Driver {
    engine: Engine,
    clock: Clock,
    committer: Committer,
    ingest: Arc<Ingest>,
    billing: BillingSockets,
    links: watch::Receiver<Arc<Links>>,
    replies: mpsc::Receiver<Heard>,
    ports: Vec<Arc<RequestSocket>>,
    requests: mpsc::Receiver<Request>,
    jobs: mpsc::Receiver<command::Request>,
    waiters: VecDeque<(CommitNumber, PendingReply)>,
    /// In a group, with the epoch of this term.
    seat: Option<(Arc<Seat>, u64)>,
    order: watch::Receiver<Option<Ending>>,
}

/// The ways to the RADIUS peers.
pub struct Peers {
    pub ports: Vec<RequestSocket>,
    pub billing: BillingSockets,
    pub replies: mpsc::Receiver<Heard>,
    pub links: watch::Receiver<Arc<Links>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// With how long billing may take.
    ShutDown(Duration),
    /// All that was received is committed, and the sessions go on.
    HandOver,
    /// Nothing more is committed.
    Abandon,
}

pub struct DriverHandle {
    order: watch::Sender<Option<Ending>>,
    done: oneshot::Receiver<Ended>,
}

pub struct Ended {
    /// The records that stay for the next start; `None` if the last commit failed.
    left: Option<u64>,
    /// Its store is still open.
    committer: Committer,
    /// That of a gateway by itself. In a group, the log waits for the other nodes' reports too.
    engine: Option<Engine>,
}

impl Ended {
    /// Commits how far the reports have taken the log, so that a new pipeline does not make those records again.
    pub async fn trim_events(&mut self, taken: u64) {
        let Some(engine) = self.engine.as_mut().filter(|engine| engine.event_log().first < taken) else { return };
        engine.events_taken(taken);
        let last = engine.commit_soon();
        while engine.committed() < last {
            engine.poll_commit().into_iter().for_each(|commit| self.committer.begin(commit));
            let Ok(Some(page)) = tokio::time::timeout(LAST_COMMIT, self.committer.done.recv()).await else { return };
            engine.handle_committed(page);
        }
    }

    /// Returns the records that stay, once the store is closed.
    pub fn close(self) -> Option<u64> {
        self.left.inspect(|_| self.committer.close())
    }
}

impl DriverHandle {
    pub async fn end(&mut self, ending: Ending, hurry: impl Future<Output = ()>) -> Option<Ended> {
        self.order.send_replace(Some(ending));
        tokio::select! {
            ended = &mut self.done => return ended.ok(),
            () = hurry, if matches!(ending, Ending::ShutDown(_)) => self.order.send_replace(Some(Ending::ShutDown(Duration::ZERO))),
        };
        (&mut self.done).await.ok()
    }
}

impl Driver {
    pub fn spawn(
        engine: Engine,
        clock: Clock,
        committer: Committer,
        ingest: Arc<Ingest>,
        Peers { ports, billing, replies, mut links }: Peers,
        seat: Option<(Arc<Seat>, u64)>,
    ) -> io::Result<(DriverHandle, mpsc::Sender<command::Request>)> {
        let ((job, jobs), (request, requests)) = (mpsc::channel(BATCH), mpsc::channel(4 * BATCH));
        let ((order, ordered), (finished, done)) = (watch::channel(None), oneshot::channel());
        let (ports, waiters) = (ports.into_iter().map(Arc::new).collect(), VecDeque::new());
        links.mark_changed();
        let mut driver = Self {
            engine,
            clock,
            committer,
            ingest,
            billing,
            links,
            replies,
            ports,
            requests,
            jobs,
            waiters,
            seat,
            order: ordered,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        thread::Builder::new().name("engine".into()).spawn(move || {
            yield_to_receivers();
            for port in driver.ports.clone() {
                let request = request.clone();
                runtime.spawn(async move {
                    port.forward(request).await.inspect_err(|error| error!("a RADIUS port is closed: {error}"))
                });
            }
            let left = runtime.block_on(driver.run());
            // The next term may want the ports at once.
            drop((runtime, driver.ports));
            let engine = if driver.seat.is_none() && left.is_some() { Some(driver.engine) } else { None };
            let _ = finished.send(Ended { left, committer: driver.committer, engine });
        })?;
        Ok((DriverHandle { order, done }, job))
    }

    async fn run(&mut self) -> Option<u64> {
        while self.ending().is_none() && self.order.has_changed().is_ok() {
            self.turn().await;
        }
        self.jobs.close();
        self.engine.advance(self.clock.now());
        self.follow_relay();
        self.ingest.save_templates(&mut self.engine);
        let is_done: fn(&Self, Time) -> bool = match self.ending()? {
            Ending::Abandon => return None,
            Ending::HandOver => {
                self.engine.hand_over();
                |own, since| {
                    let servers = own.engine.outbox().servers(own.engine.now());
                    servers.iter().all(|server| server.in_flight == 0) || since + LAST_ANSWERS <= own.clock.time()
                }
            }
            Ending::ShutDown(_) => {
                self.engine.shut_down();
                |own, since| own.engine.outbox().is_drained() || own.has_waited(since)
            }
        };
        self.commit_everything().await?;
        let since = self.clock.time();
        while !is_done(self, since) {
            self.turn().await;
        }
        self.commit_everything().await?;
        Some(self.engine.outbox().len())
    }

    /// Gives up if the store is failing and the time to wait is over.
    async fn commit_everything(&mut self) -> Option<()> {
        let (since, mut last) = (self.clock.time(), None);
        while last.is_none_or(|last| self.engine.committed() < last) {
            if (self.committer.is_failing() || !self.has_lease()) && self.has_waited(since) {
                return None;
            }
            if last.is_none() && !self.engine.has_chores() {
                last = Some(self.engine.commit_soon());
            }
            self.turn().await;
        }
        Some(())
    }

    fn has_waited(&self, since: Time) -> bool {
        let wait = if let Some(Ending::ShutDown(wait)) = self.ending() { wait } else { Duration::ZERO };
        self.clock.time().since(since) >= wait
    }

    fn ending(&self) -> Option<Ending> {
        *self.order.borrow()
    }

    /// Without it the engine stands still, as if it were frozen, while the meters go on.
    fn has_lease(&self) -> bool {
        self.seat.as_ref().is_none_or(|(seat, epoch)| seat.may_send(*epoch))
    }

    fn may_send(&self) -> bool {
        self.has_lease() && self.ending() != Some(Ending::HandOver)
    }

    fn follow_relay(&mut self) {
        let is_wanted = self.ending() != Some(Ending::HandOver);
        if let Some((seat, _)) = &self.seat {
            seat.relay.follow(&mut self.engine, is_wanted, seat.clock.time());
            seat.taken_by_all().into_iter().for_each(|taken| self.engine.events_taken(taken));
        }
    }

    /// Waits for an input or a deadline, and does all that follows from it.
    async fn turn(&mut self) {
        let deadline = match self.may_send() {
            true => self.engine.poll_timeout().unwrap_or(Time::NEVER).min(self.engine.next_tick()),
            false => self.clock.time() + MUTE_TURN,
        };
        let (mut replies, mut requests, mut jobs, mut committed) = (Vec::new(), Vec::new(), Vec::new(), None);
        if deadline <= self.clock.time() {
            tokio::task::yield_now().await;
        } else {
            tokio::select! {
                Some(page) = self.committer.done.recv() => committed = Some(page),
                Some(reply) = self.replies.recv() => replies.push(reply),
                Some(request) = self.requests.recv() => requests.push(request),
                Some(job) = self.jobs.recv() => jobs.push(job),
                () = tokio::time::sleep_until(self.clock.instant(deadline).into()) => {}
            }
        }
        // The jobs are taken before the clock moves, so that each sees the flows that came before it.
        jobs.extend(std::iter::from_fn(|| self.jobs.try_recv().ok()).take(BATCH));
        requests.extend(std::iter::from_fn(|| self.requests.try_recv().ok()).take(BATCH));
        self.engine.advance(self.clock.now());
        self.follow_relay();
        requests.retain(|_| self.may_send());
        if let Some(page) = committed.or_else(|| self.committer.done.try_recv().ok()) {
            self.engine.handle_committed(page);
        }
        for heard in replies.into_iter().chain(std::iter::from_fn(|| self.replies.try_recv().ok()).take(4 * BATCH)) {
            match heard {
                Heard::Reply { from, socket, datagram } => {
                    self.ingest.tracer.see_packet(from, Some(socket), false, &datagram);
                    self.engine.handle_reply(from, socket, &datagram)
                }
                Heard::Refusal { from } => self.engine.handle_refusal(from),
            }
        }
        for Request { port, from, local, datagram } in requests {
            self.ingest.tracer.see_packet(from, None, false, &datagram);
            self.engine.handle_request(port, from, local, &datagram);
        }
        for job in jobs {
            if let Some(waiter) = command::handle(&mut self.engine, job) {
                self.waiters.push_back((self.engine.commit_soon(), waiter));
            }
        }
        if self.engine.next_tick() <= self.engine.now().time {
            self.ingest.save_templates(&mut self.engine);
        }
        if self.has_lease() {
            self.engine.handle_timeout();
        }
        self.carry_out();
    }

    fn carry_out(&mut self) {
        if self.links.has_changed().unwrap_or(false) {
            self.billing.reconfigure(self.links.borrow_and_update().clone());
        }
        let tracer = &self.ingest.tracer;
        let commit = match &self.seat {
            Some((seat, _)) => seat.relay.poll_commit(&mut self.engine),
            None => self.engine.poll_commit(),
        };
        commit.into_iter().for_each(|commit| self.committer.begin(commit));
        while let Some(transmit) = self.may_send().then(|| self.engine.poll_transmit()).flatten() {
            tracer.see_packet(transmit.to, Some(transmit.socket), true, &transmit.packet);
            self.billing.send(&transmit);
        }
        while let Some(answer) = self.engine.poll_answer() {
            tracer.see_packet(answer.to, None, true, &answer.packet);
            self.ports.iter().filter(|port| port.port() == answer.port).for_each(|port| port.answer(&answer));
        }
        while let Some((_, waiter)) = self.waiters.pop_front_if(|(commit, _)| *commit <= self.engine.committed()) {
            waiter.send();
        }
    }
}
