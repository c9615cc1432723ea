//! One gateway process over its store, driven as the daemon drives it. A commit takes time, and can fail.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use engine::session::{Commit, CommitNumber, Engine, List, ListEntry};
use flow::Transport;
use flowtally::internals::{Config, Ingest, Relay};
use ipnet::IpNet;
use storage::store::Store;
use types::{Name, Now, Time};

use super::Millis;

/// How soon the daemon looks at the meters after a flow.
const TICK: Millis = 100;

/// `T` names what waits for a commit.
pub struct Process<T> {
    pub engine: Engine,
    ingest: Arc<Ingest>,
    began: (Millis, Time),
    /// The commit that the disk is at, and when it ends.
    pub commit: Option<(Commit, Millis)>,
    waiters: VecDeque<(CommitNumber, T)>,
    tick: Option<Millis>,
    relay: Option<Arc<Relay>>,
}

/// The clock of a node in a group, which outlasts its terms.
pub fn node_time(now: Millis) -> Time {
    Time::from_millis(1_000_000_000 + now)
}

impl<T> Process<T> {
    pub fn start(store: &mut dyn Store, config: &Config, now: Millis, wall: u64, seed: [u64; 4]) -> Self {
        Self::around(
            store.load().expect("the store is sound").finish(config.engine.clone(), wall, seed),
            config,
            now,
            None,
        )
    }

    pub fn around(mut engine: Engine, config: &Config, now: Millis, relay: Option<Arc<Relay>>) -> Self {
        relay.iter().for_each(|relay| relay.hand_templates(&mut engine));
        let (ingest, began) = (Ingest::new(&engine, &config.routes, config.max_exporters), (now, engine.now().time));
        relay.iter().for_each(|relay| relay.attach(ingest.clone(), (node_time(now), began.1)));
        Self { engine, ingest, began, commit: None, waiters: VecDeque::new(), tick: Some(now), relay }
    }

    pub fn reconfigure(&mut self, config: &Config) {
        self.engine.reconfigure(config.engine.clone());
        self.ingest.reconfigure(&engine::command::DataPath::of(&self.engine), &config.routes, config.max_exporters);
    }

    pub fn apply_list<'a>(&mut self, entries: impl IntoIterator<Item = (&'a Ipv4Addr, &'a String)>) {
        let mut list = List::default();
        for (address, user) in entries {
            let (user, addresses) = (Name::new(user).unwrap(), [IpNet::V4((*address).into())].into_iter().collect());
            list.push(&ListEntry { user, addresses, rating_groups: None, package: None, source: None });
        }
        let plan = self.engine.plan_list(list, true).unwrap();
        self.engine.apply_list(plan);
    }

    /// Receiving wakes nobody.
    pub fn receive(&mut self, from: Ipv4Addr, datagram: &[u8], now: Millis) {
        let (mut intake, time) = (self.ingest.intake(), self.time(now));
        intake.add(from.into(), Transport::Udp { port: 2055 }, datagram, time);
        intake.flush(time);
        self.look_soon(now);
    }

    pub fn look_soon(&mut self, now: Millis) {
        self.tick.get_or_insert(now + TICK);
    }

    pub fn advance(&mut self, now: Millis, wall: u64) -> &mut Engine {
        self.engine.advance(Now { time: self.time(now), unix_millis: wall });
        self.relay.iter().for_each(|relay| relay.follow(&mut self.engine, true, node_time(now)));
        &mut self.engine
    }

    /// Does what is due, and begins a commit that ends at `commit_ends`. Call [`advance`](Self::advance) first.
    pub fn work(&mut self, commit_ends: Millis) {
        self.tick = None;
        self.ingest.save_templates(&mut self.engine);
        self.engine.handle_timeout();
        let commit = match &self.relay {
            Some(relay) => relay.poll_commit(&mut self.engine),
            None => self.engine.poll_commit(),
        };
        self.commit = commit.map(|commit| (commit, commit_ends)).or(self.commit.take());
    }

    /// Ends the commit if its time has come.
    pub fn finish_commit(&mut self, store: &mut dyn Store, now: Millis) {
        if let Some((commit, _)) = self.commit.take_if(|(_, ends)| *ends <= now) {
            self.engine.handle_committed(store.commit(&commit).expect("the store takes the commit"));
        }
    }

    pub fn await_commit(&mut self, waiter: T) {
        self.waiters.push_back((self.engine.commit_soon(), waiter));
    }

    pub fn poll_waiter(&mut self) -> Option<T> {
        self.waiters.pop_front_if(|(commit, _)| *commit <= self.engine.committed()).map(|(_, waiter)| waiter)
    }

    pub fn next_turn(&self) -> Option<Millis> {
        let timeout = self
            .engine
            .poll_timeout()
            .map(|time| self.began.0.saturating_add(time.since(self.began.1).as_millis() as u64));
        [timeout, self.tick, self.commit.as_ref().map(|(_, ends)| *ends)].into_iter().flatten().min()
    }

    fn time(&self, now: Millis) -> Time {
        self.began.1 + Duration::from_millis(now - self.began.0)
    }
}
