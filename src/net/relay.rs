//! The way of UDP flows on a cluster node: they are kept until a commit holds them, and metered while it is active.
//!
//! A commit must hold a datagram wholly or not at all. So each one is sealed: receiving stands still for as long as
//! the engine takes to empty the meters.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use engine::cluster::{Digest, Fingerprint, UncommittedDatagrams};
use engine::{Commit, Engine};
use flow::{Bits, CHUNK_RECORDS, Declined, Exporter, Flow, PlainFlows, RecordChunk, Remote, Sink, Transport};
use format::Storable;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};
use tracing::warn;
use types::{PrefixTable, Time};

use super::ingest::{Intake, Wait};
use super::{Ingest, Route};

/// Datagrams that are replayed before the engine takes what they have brought.
const REPLAY: usize = 256;
/// No standby keeps as many datagrams, so the oldest of more fingerprints would name none.
const MAX_DIGEST: usize = 8_000_000;
const MAX_HELD: usize = 16_384;
const MAX_EXPORTERS: usize = 16_384;

pub struct Relay {
    /// Receive threads hold it for a batch.
    state: RwLock<RelayState>,
    uncommitted: Mutex<UncommittedDatagrams>,
    digest: Mutex<PendingDigest>,
    /// They read the committed datagrams for their templates, which are tied to the port that this node sees.
    template_caches: Mutex<HashMap<IpAddr, Exporter>>,
}

struct RelayState {
    routes: PrefixTable<Route>,
    active: Option<ActiveIngest>,
}

struct ActiveIngest {
    ingest: Arc<Ingest>,
    /// One instant by this node's clock and by the engine's.
    instant: (Time, Time),
    /// Until then, datagrams are only kept.
    is_live: bool,
}

/// The datagrams that the next commit holds.
#[derive(Default)]
struct PendingDigest {
    metered: VecDeque<Fingerprint>,
    /// Those that wait for a template or a rate are in no commit until it comes.
    held: HashMap<IpAddr, VecDeque<Fingerprint>>,
    since: Option<Time>,
    received: Time,
}

/// One receive thread's [`Intake`], which exists only while the node is active.
#[derive(Default)]
pub struct RelayIntake(Option<Intake>);

impl Relay {
    pub fn new(routes: &[Route], max_bytes: usize) -> Self {
        let state = RwLock::new(RelayState { routes: PrefixTable::default(), active: None });
        let relay = Self {
            state,
            uncommitted: Mutex::new(UncommittedDatagrams::new(max_bytes)),
            digest: Mutex::default(),
            template_caches: Mutex::default(),
        };
        relay.reconfigure(routes);
        relay
    }

    pub fn reconfigure(&self, routes: &[Route]) {
        let mut table = PrefixTable::default();
        for route in routes {
            table.insert(route.address.into(), route.clone());
        }
        self.pause_receivers().routes = table;
    }

    pub fn uncommitted(&self) -> MutexGuard<'_, UncommittedDatagrams> {
        self.uncommitted.lock()
    }

    /// `now` is by this node's clock, here and below.
    pub fn receive<'a>(
        &self,
        relay_intake: &mut RelayIntake,
        batch: impl Iterator<Item = (SocketAddr, &'a [u8])>,
        now: Time,
    ) {
        let state = self.state.read();
        let Some(active) = state.active.as_ref().filter(|active| active.is_live) else {
            relay_intake.0 = None;
            for (from, bytes) in batch {
                if let Some(fingerprint) = state.fingerprint(from, bytes) {
                    self.uncommitted().keep(fingerprint, from, bytes, now);
                }
            }
            return;
        };
        relay_intake.0.take_if(|intake| !intake.belongs_to(&active.ingest));
        let intake = relay_intake.0.get_or_insert_with(|| active.ingest.intake());
        let mut outcomes = Vec::new();
        intake.refresh();
        for (from, bytes) in batch {
            let fingerprint = state.fingerprint(from, bytes);
            if let Some(fingerprint) = fingerprint {
                let mut uncommitted = self.uncommitted();
                let is_new = uncommitted.keep(fingerprint, from, bytes, now);
                uncommitted.note_applied();
                if !is_new {
                    intake.count_repeated();
                    continue;
                }
            }
            let wait = intake.add(from.ip(), Transport::Udp { port: from.port() }, bytes, active.time(now));
            if let Some(fingerprint) = fingerprint {
                outcomes.push((fingerprint, from.ip(), wait));
            }
        }
        intake.flush(active.time(now));
        self.digest.lock().note(outcomes, now, now);
    }

    /// For held flows that are metered without a datagram to bring that about. `release` returns their exporters.
    pub fn release_held(&self, release: impl FnOnce() -> Vec<IpAddr>, now: Time) {
        let _paused = self.pause_receivers();
        let exporters = release();
        let mut digest = self.digest.lock();
        for exporter in exporters {
            digest.release(exporter);
        }
        digest.note(Vec::new(), Time::ZERO, now);
    }

    /// Takes the digest of a commit, whichever node has made it.
    pub fn confirm(&self, digest: &Digest, now: Time) {
        let named = self.uncommitted().confirm(digest, now);
        let state = self.state.read();
        let mut template_caches = self.template_caches.lock();
        for datagram in named.iter().filter(|_| state.active.is_none()) {
            let address = datagram.from.ip().to_canonical();
            let port = datagram.from.port();
            if let Some(route) = state
                .route(address)
                .filter(|_| template_caches.len() < MAX_EXPORTERS || template_caches.contains_key(&address))
            {
                let cache = template_caches.entry(address).or_insert_with(|| Exporter::new(route.exporter.clone()));
                cache.handle_into(
                    Transport::Udp { port },
                    &datagram.bytes,
                    datagram.arrived.millis(),
                    &mut DiscardFlows,
                );
            }
        }
    }

    /// This node becomes active. Call it before the [`Ingest`] is made from the engine.
    pub fn move_templates_to(&self, engine: &mut Engine) {
        for (address, mut cache) in self.template_caches.lock().drain() {
            let packed = engine.saved_exporters().find(|(own, _)| *own == address).map(|(_, packed)| packed);
            if let Some(stored) = packed.and_then(|packed| super::ingest::decode_templates(address, packed)) {
                cache.restore(stored);
            }
            if let Some(saved) = cache.poll_saved() {
                engine.save_exporter(address, saved.to_bytes());
            }
        }
    }

    /// Call it once every digest is read. `instant` is one time by this node's clock and by the engine's.
    pub fn attach(&self, ingest: Arc<Ingest>, instant: (Time, Time)) {
        let mut state = self.pause_receivers();
        let mut uncommitted = self.uncommitted();
        let before = uncommitted.dropped;
        uncommitted.become_active(instant.0);
        if uncommitted.dropped > before {
            warn!(
                "{} buffered datagrams were discarded at the takeover, because the last active node may have billed them already; see `flowtally cluster status`",
                uncommitted.dropped - before
            );
        }
        state.active = Some(ActiveIngest { ingest, instant, is_live: false });
        *self.digest.lock() = PendingDigest::default();
    }

    pub fn detach(&self) {
        self.pause_receivers().active = None;
    }

    /// Call it in each of the engine's turns, before its timers. Unless `is_wanted`, datagrams are only kept.
    pub fn follow(&self, engine: &mut Engine, is_wanted: bool, now: Time) {
        // Sealing would take the flows of addresses that the list is about to bind for nobody's.
        let should_be_live = is_wanted && !engine.is_applying_list();
        let is_live = || self.state.read().active.as_ref().map(|active| active.is_live);
        while is_live() == Some(!should_be_live) {
            if let Some(active) = &mut self.pause_receivers().active {
                active.is_live = should_be_live && self.replay(active, now);
            }
            engine.advance(engine.now());
        }
        let due = |since: Time| since + engine.settings().commit_interval.max(Duration::from_millis(200));
        if self.digest.lock().since.is_some_and(|since| due(since) <= now) {
            engine.commit_soon();
        }
    }

    /// In the place of [`Engine::poll_commit`].
    pub fn poll_commit(&self, engine: &mut Engine) -> Option<Commit> {
        if !engine.is_commit_due() {
            return None;
        }
        // Most of it is taken before receiving has to stand still.
        engine.take_all_usage();
        let state = self.pause_receivers();
        if let Some(active) = &state.active {
            active.ingest.save_templates(engine);
            active.ingest.save_progress(engine);
        }
        engine.take_all_usage();
        let digest = {
            let mut digest = self.digest.lock();
            digest.since = None;
            Digest { received: digest.received, named: std::mem::take(&mut digest.metered).into() }
        };
        drop(state);
        engine.commit_soon();
        engine.poll_commit().map(|commit| Commit { digest, ..commit })
    }

    /// Returns whether it has caught up.
    fn replay(&self, active: &ActiveIngest, now: Time) -> bool {
        let mut intake = active.ingest.intake();
        let mut outcomes = Vec::new();
        let mut received = Time::ZERO;
        let is_done = self.uncommitted().apply(REPLAY, |own| {
            let wait = intake.add(
                own.from.ip(),
                Transport::Udp { port: own.from.port() },
                &own.bytes,
                active.time(own.arrived),
            );
            outcomes.push((own.fingerprint, own.from.ip(), wait));
            received = own.arrived;
        });
        intake.flush(active.time(now));
        self.digest.lock().note(outcomes, received, now);
        is_done
    }

    fn pause_receivers(&self) -> RwLockWriteGuard<'_, RelayState> {
        self.state.write()
    }
}

/// For reading only templates.
struct DiscardFlows;

impl Sink for DiscardFlows {
    const TAKES_PLAIN: bool = true;

    fn take(&mut self, _: &Flow<'_>) {}

    fn take_plain(&mut self, _: PlainFlows<'_, impl Bits, impl RecordChunk<Item: Remote>>) -> Declined {
        [false; CHUNK_RECORDS]
    }
}

impl RelayState {
    fn route(&self, address: IpAddr) -> Option<&Route> {
        self.routes.longest(address.to_canonical())
    }

    fn fingerprint(&self, from: SocketAddr, bytes: &[u8]) -> Option<Fingerprint> {
        self.route(from.ip()).map(|_| Fingerprint::of(from.ip(), bytes))
    }
}

impl ActiveIngest {
    fn time(&self, own: Time) -> Time {
        self.instant.1 + own.since(self.instant.0) - self.instant.0.since(own)
    }
}

impl PendingDigest {
    fn release(&mut self, exporter: IpAddr) {
        self.metered.extend(self.held.remove(&exporter.to_canonical()).into_iter().flatten());
    }

    fn note(&mut self, outcomes: Vec<(Fingerprint, IpAddr, Wait)>, received: Time, now: Time) {
        self.received = self.received.max(received);
        for (fingerprint, exporter, wait) in outcomes {
            match wait {
                Wait::AllFlowsHeld => {
                    let held = self.held.entry(exporter.to_canonical()).or_default();
                    held.push_back(fingerprint);
                    // The exporter holds no more than this, and has dropped the oldest.
                    self.metered.extend(held.drain(..held.len().saturating_sub(MAX_HELD)));
                }
                Wait::Released => {
                    self.release(exporter);
                    self.metered.push_back(fingerprint);
                }
                Wait::Neither => self.metered.push_back(fingerprint),
            }
        }
        self.metered.drain(..self.metered.len().saturating_sub(MAX_DIGEST));
        if self.since.is_none() && !self.metered.is_empty() {
            self.since = Some(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use flow::testing::{Message, number, record};

    use super::*;
    use crate::stories::rig::{DPI, OUTSIDE, Rig};

    #[test]
    fn a_datagram_that_waits_for_a_rate_is_named_by_the_commit_that_holds_its_flows() {
        let mut rig = Rig::new("");
        let now = rig.now.time;
        let relay = Relay::new(&rig.config.routes, 1 << 20);
        relay.attach(rig.ingest.clone(), (now, now));
        relay.follow(&mut rig.engine, true, now);
        let flow = [record(OUTSIDE, "100.64.0.1", 700, 1), vec![number(48, 1, 3)]].concat();
        let datagram = Message::ipfix(0).flows(256, &[flow]).build();
        let from = SocketAddr::new(DPI.parse().unwrap(), 2055);
        relay.receive(&mut RelayIntake::default(), [(from, &datagram[..])].into_iter(), now);

        for (seconds, named, seen) in [(59, 0, 0), (60, 1, 700)] {
            let later = now + Duration::from_secs(seconds);
            relay.release_held(|| rig.ingest.handle_timeouts(later), later);
            rig.engine.commit_soon();
            let commit = relay.poll_commit(&mut rig.engine).unwrap();
            rig.engine.handle_committed(None);
            assert_eq!((commit.digest.named.len(), rig.status().books.seen.0), (named, seen));
        }
    }
}
