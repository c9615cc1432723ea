//! A node's seat in its group, and the thread that keeps it: it renews or takes the lease, and reads the digests.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};
use std::{io, mem};

use engine::cluster::{Claims, Member, NodeId, NodeState, Observation};
use parking_lot::{Mutex, MutexGuard};
use storage::export::{Prepared, Reports};
use storage::store::{Group, NodeReport, Postgres, Registry, Rows, StateError, StoreError, Table, unpack_digest};
use tokio::sync::watch;
use tracing::{error, info};
use types::Time;

use super::{following, random};
use crate::api::{Control, Node, NodeStatus};
use crate::config::Config;
use crate::net::{Clock, Relay, unix_millis};

const PRUNING: Duration = Duration::from_secs(30);
/// Bytes of digests that are read between two renewals.
const DIGESTS: usize = 8 << 20;
/// How long a start waits to learn its role, and a shutdown to give up the lease.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Seat {
    pub group: Group,
    pub relay: Arc<Relay>,
    pub clock: Clock,
    /// How far this node's reports have taken the log, and whether they cannot go on from there.
    pub(super) taken: AtomicU64,
    pub(super) needs_copy: AtomicBool,
    began: Time,
    state: Mutex<State>,
    /// It changes with each look at the database.
    news: watch::Sender<()>,
    keeper: OnceLock<Thread>,
}

struct State {
    member: Member,
    seen: Observation,
    /// The epoch that is this node's, once it has read every digest from before.
    active: Option<u64>,
    /// Those that the database has yet to take.
    claims: Option<Claims>,
    release: Option<Option<NodeId>>,
    is_withdrawn: bool,
    has_left: bool,
    has_decided: bool,
    error: Option<String>,
    fatal: Option<StateError>,
}

struct Keeper {
    seat: Arc<Seat>,
    registry: Registry,
    digests: Postgres,
    reports: Reports,
    /// The commits up to this have had their digests read.
    read: Option<u64>,
    next_pruning: Instant,
}

impl Seat {
    pub fn new(group: &Group, config: &Config) -> io::Result<Arc<Self>> {
        let clock = Clock::new(Instant::now(), Time::from_millis(unix_millis()));
        let state = State {
            member: Member::new(NodeId(random()?.cast_signed()), group.lease),
            seen: Observation::default(),
            active: None,
            claims: None,
            release: None,
            is_withdrawn: false,
            has_left: false,
            has_decided: false,
            error: None,
            fatal: None,
        };
        Ok(Arc::new(Self {
            group: group.clone(),
            relay: Arc::new(Relay::new(&config.routes, group.buffer)),
            clock,
            taken: AtomicU64::new(0),
            needs_copy: AtomicBool::new(false),
            began: clock.time(),
            state: Mutex::new(state),
            news: watch::Sender::new(()),
            keeper: OnceLock::new(),
        }))
    }

    /// Enters the group's claims. If the database is away, that is done once it is back.
    pub async fn join(&self, claims: Claims) -> Result<(), StateError> {
        let (group, own) = (self.group.clone(), claims.clone());
        match tokio::task::spawn_blocking(move || Registry::new(&group).join(&own)).await {
            Ok(Ok(())) => self.state().claims = None,
            Ok(Err(StoreError::Away(_))) | Err(_) => self.state().claims = Some(claims),
            Ok(Err(error)) => return Err(self.group.about()(error)),
        }
        Ok(())
    }

    pub fn spawn(self: &Arc<Self>, pipeline: Prepared, controls: watch::Receiver<Arc<Control>>) -> io::Result<()> {
        let (seat, reports) = (self.clone(), pipeline.reports());
        self.taken.store(pipeline.taken(), Ordering::Relaxed);
        pipeline.spawn(move |taken| {
            seat.taken.store(taken, Ordering::Relaxed);
            true
        })?;
        following::spawn(self.clone(), controls)?;
        let (registry, digests) = (Registry::for_lease(&self.group), Postgres::for_lease(&self.group));
        let keeper =
            Keeper { seat: self.clone(), registry, digests, reports, read: None, next_pruning: Instant::now() };
        let _ = self.keeper.set(thread::Builder::new().name("lease".into()).spawn(|| keeper.run())?.thread().clone());
        Ok(())
    }

    pub fn epoch(&self) -> Option<u64> {
        self.state().active
    }

    pub fn may_send(&self, epoch: u64) -> bool {
        self.state().member.may_send(epoch, self.clock.time())
    }

    pub fn has_stood_by(&self) -> bool {
        self.state().member.has_stood_by()
    }

    pub fn taken(&self) -> u64 {
        if self.needs_copy.load(Ordering::Relaxed) { 0 } else { self.taken.load(Ordering::Relaxed) }
    }

    /// How far every node's reports have taken the log.
    pub fn taken_by_all(&self) -> Option<u64> {
        self.state().seen.nodes.iter().filter_map(|node| node.taken).min()
    }

    /// Whether another node is active, as far as this one knows.
    pub(super) fn is_following(&self) -> bool {
        let state = self.state();
        state.member.epoch().is_none() && !state.is_withdrawn
    }

    /// Returns when the node's epoch is another than `epoch`, or when it cannot go on.
    pub async fn leaves(&self, epoch: Option<u64>) -> Result<(), StateError> {
        self.until(|state| state.active != epoch || state.fatal.is_some()).await;
        self.state().fatal.take().map_or(Ok(()), Err)
    }

    pub async fn has_decided(&self) {
        let _ = tokio::time::timeout(PATIENCE, self.until(|state| state.has_decided)).await;
    }

    /// The best standby that is ready, or the one of this name.
    pub fn successor(&self, name: Option<&str>) -> Result<NodeState, String> {
        let state = self.state();
        let found = state.member.standbys(&state.seen).find(|node| name.is_none_or(|name| node.name == name));
        match (&state.error, found, name) {
            (Some(error), ..) => Err(format!("the database {error}")),
            (_, Some(node), _) => Ok(node.clone()),
            (_, None, Some(name)) => Err(format!("no standby named {name:?} is ready; see `flowtally cluster status`")),
            (_, None, None) => Err("no standby is ready; see `flowtally cluster status`".into()),
        }
    }

    pub fn release(&self, successor: Option<NodeId>) {
        let mut state = self.state();
        state.member.give_up();
        (state.active, state.release) = (None, Some(successor));
        self.keeper.get().into_iter().for_each(Thread::unpark);
    }

    /// From now on it takes no lease.
    pub fn withdraw(&self) {
        self.state().is_withdrawn = true;
    }

    pub async fn leave(&self, successor: Option<NodeId>) {
        self.state().has_left = true;
        self.release(successor);
        let _ = tokio::time::timeout(PATIENCE, self.until(|state| state.release.is_none())).await;
    }

    /// What the API has of it during one term.
    pub fn node(self: &Arc<Self>, is_active: bool) -> Node {
        let seat = self.clone();
        Node { group: self.group.clone(), is_active, status: Arc::new(move || seat.status(is_active)) }
    }

    fn status(&self, is_active: bool) -> NodeStatus {
        let (hindrance, ((datagrams, bytes), dropped)) = (self.hindrance(), {
            let recent = self.relay.recent();
            (recent.size(), recent.dropped)
        });
        let state = self.state();
        let holder = state.seen.nodes.iter().find(|node| Some(node.id) == state.seen.holder && !state.seen.has_expired);
        NodeStatus {
            group: self.group.name.clone(),
            node: self.group.node.clone(),
            role: if is_active { "active" } else { "standby" }.into(),
            active: holder.map(|node| node.name.clone()),
            epoch: state.seen.epoch,
            standbys_ready: state
                .member
                .standbys(&state.seen)
                .filter(|node| Some(node.id) != state.seen.holder)
                .count(),
            hindrance: hindrance.filter(|_| !is_active),
            error: state.error.clone(),
            kept_datagrams: datagrams,
            kept_bytes: bytes,
            dropped_datagrams: dropped,
        }
    }

    fn hindrance(&self) -> Option<String> {
        let (has_left, is_withdrawn, is_active) = {
            let state = self.state();
            (state.has_left, state.is_withdrawn, state.active.is_some())
        };
        let recent = self.relay.recent();
        match recent.strangers().next() {
            _ if has_left => Some(NodeReport::STOPPED.into()),
            _ if is_withdrawn => Some("it is shutting down".into()),
            _ if is_active => None,
            Some(exporter) => {
                Some(format!("the exporter {exporter} sends it other datagrams than the active node commits"))
            }
            None => recent.is_deaf().then(|| "it hears none of the datagrams that the active node commits".into()),
        }
    }

    async fn until(&self, holds: impl Fn(&State) -> bool) {
        let mut news = self.news.subscribe();
        while !holds(&self.state()) {
            let _ = news.changed().await;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

impl Keeper {
    fn run(mut self) {
        loop {
            let result = self.round();
            let mut state = self.seat.state();
            let before = mem::replace(&mut state.error, result.as_ref().err().map(ToString::to_string));
            match (&before, &state.error) {
                (None, Some(error)) => error!("the database {error}; flows are kept, and nothing new is sent"),
                (Some(_), None) => info!("the database answers again"),
                _ => {}
            }
            let (has_more, beat) = (matches!(result, Ok(true)), state.member.beat());
            state.has_decided |= !has_more;
            match result {
                Ok(_) => {}
                Err(StoreError::Away(_) | StoreError::Refused(_)) => state.member.handle_failure(),
                Err(error) => state.fatal = Some(self.seat.group.about()(error)),
            }
            let is_over = state.has_left && state.release.is_none();
            drop(state);
            self.seat.news.send_replace(());
            if is_over {
                return;
            }
            thread::park_timeout(if has_more { Duration::ZERO } else { beat });
        }
    }

    /// Returns whether the next round should follow at once.
    fn round(&mut self) -> Result<bool, StoreError> {
        let (seat, (id, claims, release)) = (self.seat.clone(), {
            let state = self.seat.state();
            (state.member.id, state.claims.clone(), state.release)
        });
        if let Some(claims) = claims {
            self.registry.join(&claims)?;
            seat.state().claims.take_if(|waiting| *waiting == claims);
        }
        release.map_or(Ok(()), |successor| self.registry.release(id, successor))?;
        let (asked, taken) = (seat.clock.time(), self.reports.view().enabled.then(|| seat.taken()));
        let report = NodeReport { id, listening_for: asked.since(seat.began), hindrance: seat.hindrance(), taken };
        let (seen, commits, pruned) = self.registry.beat(&report)?;
        let (epoch, wants_lease) = {
            let mut state = seat.state();
            if state.release != release {
                // The lease was given up meanwhile, and this renewal must not bring it back.
                return Ok(true);
            }
            let wants_lease = state.member.handle_observation(&seen, asked, seat.clock.time()) && !state.is_withdrawn;
            (state.active, state.release) = (state.active.filter(|own| state.member.epoch() == Some(*own)), None);
            state.seen = seen;
            (state.seen.epoch, wants_lease)
        };
        let has_read_all = self.read_digests(commits, pruned)?;
        if has_read_all {
            let mut state = seat.state();
            state.active = state.member.epoch();
        }
        if self.next_pruning <= Instant::now() {
            self.next_pruning = Instant::now() + PRUNING;
            self.registry.prune()?;
        }
        Ok(!has_read_all || wants_lease && self.registry.acquire(id, epoch)?)
    }

    /// Returns whether it has read those of all `commits`.
    fn read_digests(&mut self, commits: u64, pruned: u64) -> Result<bool, StoreError> {
        let (relay, clock) = (&self.seat.relay, self.seat.clock);
        // A datagram may have been committed just before this node heard it, but hardly a hundred commits before.
        let (mut read, mut bytes) = (self.read.unwrap_or(commits.saturating_sub(100).max(pruned)), 0);
        if read < pruned || read > commits {
            relay.recent().lose_track(clock.time());
            read = pruned;
        }
        if read < commits {
            self.reports.wake();
            self.digests.scan(Table::Digests, read + 1, &mut |number, data| {
                if number <= commits {
                    relay.confirm(&unpack_digest(data), clock.time());
                    (read, bytes) = (number, bytes + data.len());
                }
                Ok(number < commits && bytes < DIGESTS)
            })?;
        }
        if self.read.replace(if bytes < DIGESTS { commits } else { read }).is_none() {
            relay.recent().begin_listening();
        }
        Ok(bytes < DIGESTS)
    }
}
