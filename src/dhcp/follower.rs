//! The thread that reads the lease files for an active engine.

use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use engine::LeaseView;
use engine::command::{Command, Request};
use engine::query::{Query, Reply};
use serde::{Deserialize, Serialize};
use tokio::sync::{oneshot, watch};
use tracing::{info, warn};
use types::{Now, Prefix, Time, plural};
use utoipa::ToSchema;

use super::files::ServerFiles;
use super::row::{Reading, Rows};
use super::{DhcpSettings, Leases};
use crate::api::reply_channel;
use crate::config::text::LineFaults;
use crate::net::Clock;

/// It bounds how exactly a change is dated where the file has no time for it.
const POLL: Duration = Duration::from_millis(100);
/// A rewrite or a rotation is over sooner.
const LASTING_PROBLEM: Duration = Duration::from_secs(2);
const CLOCK_STEP_MILLIS: u64 = 2000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct DhcpStatus {
    pub name: String,
    pub file: String,
    pub leases: usize,
    /// Why the file cannot be read whole. Meanwhile none of its leases expires.
    pub error: Option<String>,
    /// These three count lines since the file was last read from its beginning.
    pub bad_lines: usize,
    pub outside_networks: u64,
    pub over_limit: u64,
    pub last_bad_line: Option<String>,
}

/// The thread ends with the engine.
#[derive(Clone)]
pub struct Follower {
    orders: mpsc::Sender<Order>,
    /// `None` until the engine has had the first reading.
    status: watch::Receiver<Option<Vec<DhcpStatus>>>,
}

enum Order {
    Reconfigure(DhcpSettings),
    Repeat,
    Find(Prefix, oneshot::Sender<Option<LeaseView>>),
}

struct Worker {
    engine: tokio::sync::mpsc::Sender<Request>,
    clock: Clock,
    last_poll: Now,
    settings: DhcpSettings,
    servers: Vec<Followed>,
    leases: Leases,
    has_compared: bool,
    status: watch::Sender<Option<Vec<DhcpStatus>>>,
}

struct Followed {
    files: ServerFiles,
    problem_since: Option<Time>,
    /// Those that were last logged.
    bad_lines: LineFaults,
    status: DhcpStatus,
}

impl Follower {
    /// The engine has followed the leases until `known_until`.
    pub fn spawn(
        settings: DhcpSettings,
        engine: tokio::sync::mpsc::Sender<Request>,
        clock: Clock,
        known_until: Time,
    ) -> io::Result<Self> {
        let (orders, receiver) = mpsc::channel();
        let (status_sender, status) = watch::channel(None);
        let worker = Worker {
            engine,
            clock,
            last_poll: clock.now(),
            servers: Followed::all(&settings),
            leases: Leases::new(&settings, known_until),
            has_compared: false,
            settings,
            status: status_sender,
        };
        thread::Builder::new().name("leases".into()).spawn(move || worker.run(&receiver))?;
        Ok(Self { orders, status })
    }

    pub fn reconfigure(&self, settings: DhcpSettings) {
        let _ = self.orders.send(Order::Reconfigure(settings));
    }

    /// Call it when the engine has been given another list.
    pub fn repeat_leases(&self) {
        let _ = self.orders.send(Order::Repeat);
    }

    pub async fn find(&self, prefix: Prefix) -> Option<LeaseView> {
        let (reply, found) = oneshot::channel();
        self.orders.send(Order::Find(prefix, reply)).ok()?;
        found.await.ok()?
    }

    pub fn status(&self) -> Vec<DhcpStatus> {
        self.status.borrow().clone().unwrap_or_default()
    }

    pub async fn wait_for_first_reading(&self) {
        let _ = self.status.clone().wait_for(Option::is_some).await;
    }
}

impl Worker {
    /// Returns when the engine has gone.
    fn run(mut self, orders: &mpsc::Receiver<Order>) -> Option<()> {
        crate::daemon::yield_to_receivers();
        while !self.engine.is_closed() {
            self.poll()?;
            // An engine whose store is failing takes no more, and the files keep what it has yet to hear.
            while self.ask(Query::IsApplyingLeases)? {
                self.take_orders(orders, Duration::from_millis(5))?;
            }
            self.status.send_replace(Some(self.servers.iter().map(|server| server.status.clone()).collect()));
            self.take_orders(orders, if self.servers.is_empty() { Duration::MAX } else { POLL })?;
        }
        None
    }

    fn take_orders(&mut self, orders: &mpsc::Receiver<Order>, wait: Duration) -> Option<()> {
        match orders.recv_timeout(wait) {
            Ok(Order::Reconfigure(settings)) if settings != self.settings => {
                self.leases = Leases::new(&settings, self.last_poll.time);
                self.servers = Followed::all(&settings);
                self.has_compared = false;
                self.settings = settings;
            }
            Ok(Order::Reconfigure(_) | Order::Repeat) => self.leases.repeat_all(self.clock.time()),
            Ok(Order::Find(prefix, reply)) => _ = reply.send(self.leases.find(prefix, self.clock.now())),
            Err(mpsc::RecvTimeoutError::Timeout) => {}
            Err(mpsc::RecvTimeoutError::Disconnected) => return None,
        }
        Some(())
    }

    fn poll(&mut self) -> Option<()> {
        let now = self.clock.now();
        // Under a wrong clock, leases may have been taken for expired.
        let has_clock_stepped = now.offset().abs_diff(self.last_poll.offset()) >= CLOCK_STEP_MILLIS;
        self.last_poll = now;
        for (index, server) in self.servers.iter_mut().enumerate() {
            if has_clock_stepped {
                server.files.rewind();
            }
            for reading in server.files.poll(self.leases.heard_until(index, now)) {
                server.note(&reading, now.time);
                self.leases.take(index, reading, now);
            }
        }
        if !self.has_compared && self.leases.has_read_all() {
            self.has_compared = true;
            let bindings = self.leased_bindings()?;
            self.leases.compare_with(bindings, now.time);
        }
        let news = self.leases.poll_news(now.time);
        for (index, server) in self.servers.iter_mut().enumerate() {
            let counts = self.leases.counts(index);
            if counts.over_limit > server.status.over_limit {
                warn!(
                    "a lease of {} is refused: there are too many already; raise limits.sessions",
                    server.status.name
                );
            }
            server.status.leases = counts.leases;
            server.status.outside_networks = counts.outside_networks;
            server.status.over_limit = counts.over_limit;
        }
        if news.is_empty() { Some(()) } else { self.send(Request::Command(Command::TakeLeases(news))) }
    }

    fn leased_bindings(&self) -> Option<Vec<Prefix>> {
        let mut all = Vec::new();
        let mut next = Some(0);
        while let Some(from) = next {
            let page;
            (page, next) = self.ask(|reply| Query::ListLeased { from, reply })?;
            all.extend(page);
        }
        Some(all)
    }

    fn ask<T: Send + 'static>(&self, query: impl FnOnce(Reply<T>) -> Query) -> Option<T> {
        let (reply, answer) = reply_channel();
        self.send(Request::Query(query(reply)))?;
        answer.blocking_recv().ok()
    }

    fn send(&self, request: Request) -> Option<()> {
        self.engine.blocking_send(request).ok()
    }
}

impl Followed {
    fn all(settings: &DhcpSettings) -> Vec<Self> {
        let all = settings.servers.iter().map(|server| {
            let file = server.file.path().display().to_string();
            let status = DhcpStatus { name: server.name.clone(), file, ..DhcpStatus::default() };
            Self {
                files: ServerFiles::new(server.clone()),
                problem_since: None,
                bad_lines: LineFaults::default(),
                status,
            }
        });
        all.collect()
    }

    /// Brings the status and the log up to date.
    fn note(&mut self, Reading { rows, problem, bad_lines, .. }: &Reading, now: Time) {
        let status = &mut self.status;
        let file = &status.file;
        if !matches!(rows, Rows::Added(_)) {
            status.bad_lines = 0;
            status.last_bad_line = None;
        }
        status.bad_lines += bad_lines.count;
        status.last_bad_line = bad_lines.first.last().map(ToString::to_string).or(status.last_bad_line.take());
        if bad_lines.count > 0 && *bad_lines != self.bad_lines {
            let faults = bad_lines.to_string().replace('\n', "; ");
            warn!("the lease file {file} has {} that cannot be used: {faults}", plural(bad_lines.count, "line"));
            self.bad_lines = bad_lines.clone();
        }

        self.problem_since = problem.as_ref().map(|_| self.problem_since.unwrap_or(now));
        let error = problem.clone().filter(|_| self.problem_since.is_some_and(|since| since + LASTING_PROBLEM <= now));
        match (&status.error, &error) {
            (None, Some(error)) => warn!("the lease file {file} {error}; its leases stay in force meanwhile"),
            (Some(_), None) => info!("the lease file {file} is whole again"),
            _ => {}
        }
        status.error = error;
    }
}
