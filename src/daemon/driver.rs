//! The engine's thread: it feeds the engine its inputs, and carries out what the engine asks for.

use std::collections::VecDeque;
use std::io;

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tracing::error;

use super::committer::Committer;
use super::yield_to_receivers;
use crate::api::{Job, Waiter};
use crate::meter::Time;
use crate::net::{BillingSockets, Clock, Heard, Ingest, Links, Request, RequestSocket};
use crate::session::{CommitNumber, Engine};

/// Inputs of one kind that are taken in one turn.
const BATCH: usize = 256;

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
    jobs: mpsc::Receiver<Job>,
    waiters: VecDeque<(CommitNumber, Waiter)>,
    /// Set when it is time to shut down: how long billing may take.
    order: watch::Receiver<Option<Duration>>,
}

pub struct DriverHandle {
    order: watch::Sender<Option<Duration>>,
    done: oneshot::Receiver<Ended>,
}

pub struct Ended {
    /// The records that stay for the next start; `None` if the last commit failed.
    pub left: Option<u64>,
    /// Its store is still open.
    pub committer: Committer,
}

impl DriverHandle {
    pub async fn shut_down(mut self, wait: Duration, hurry: impl Future<Output = ()>) -> Option<Ended> {
        self.order.send_replace(Some(wait));
        tokio::select! {
            ended = &mut self.done => return ended.ok(),
            () = hurry => self.order.send_replace(Some(Duration::ZERO)),
        };
        self.done.await.ok()
    }
}

impl Driver {
    pub fn spawn(
        engine: Engine,
        clock: Clock,
        committer: Committer,
        ingest: Arc<Ingest>,
        ports: Vec<RequestSocket>,
        (billing, replies): (BillingSockets, mpsc::Receiver<Heard>),
        mut links: watch::Receiver<Arc<Links>>,
    ) -> io::Result<(DriverHandle, mpsc::Sender<Job>)> {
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
            drop(runtime);
            let _ = finished.send(Ended { left, committer: driver.committer });
        })?;
        Ok((DriverHandle { order, done }, job))
    }

    async fn run(&mut self) -> Option<u64> {
        while self.order.borrow().is_none() && self.order.has_changed().is_ok() {
            self.turn().await;
        }
        self.jobs.close();
        self.engine.advance(self.clock.now());
        self.ingest.save_templates(&mut self.engine);
        self.engine.shut_down();
        self.commit_everything().await?;
        let since = self.clock.time();
        while !self.engine.outbox().is_drained() && !self.has_waited(since) {
            self.turn().await;
        }
        self.commit_everything().await?;
        Some(self.engine.outbox().len())
    }

    /// Gives up if the store is failing and the time to wait is over.
    async fn commit_everything(&mut self) -> Option<()> {
        let (since, mut last) = (self.clock.time(), None);
        while last.is_none_or(|last| self.engine.committed() < last) {
            if self.committer.is_failing() && self.has_waited(since) {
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
        self.clock.time().since(since) >= self.order.borrow().unwrap_or_default()
    }

    /// Waits for an input or a deadline, and does all that follows from it.
    async fn turn(&mut self) {
        let deadline = self.engine.poll_timeout().unwrap_or(Time::NEVER).min(self.engine.next_tick());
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
            if let Some(waiter) = job(&mut self.engine) {
                self.waiters.push_back((self.engine.commit_soon(), waiter));
            }
        }
        if self.engine.next_tick() <= self.engine.now().time {
            self.ingest.save_templates(&mut self.engine);
        }
        self.engine.handle_timeout();
        self.carry_out();
    }

    fn carry_out(&mut self) {
        if self.links.has_changed().unwrap_or(false) {
            self.billing.reconfigure(self.links.borrow_and_update().clone());
        }
        let tracer = &self.ingest.tracer;
        if let Some(commit) = self.engine.poll_commit() {
            self.committer.begin(commit);
        }
        while let Some(transmit) = self.engine.poll_transmit() {
            tracer.see_packet(transmit.to, Some(transmit.socket), true, &transmit.packet);
            self.billing.send(&transmit);
        }
        while let Some(answer) = self.engine.poll_answer() {
            tracer.see_packet(answer.to, None, true, &answer.packet);
            self.ports.iter().filter(|port| port.port() == answer.port).for_each(|port| port.answer(&answer));
        }
        while let Some((_, waiter)) = self.waiters.pop_front_if(|(commit, _)| *commit <= self.engine.committed()) {
            waiter();
        }
    }
}
