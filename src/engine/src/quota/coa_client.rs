//! CoA and Disconnect requests to the NASes: one at a time for each session, paced, and repeated until it is obeyed.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use radius::client::{BadReply, Client, Identifier, Nonces, Pace, Request, Server, Transmit, back_off, jittered};
use radius::{Attributes, Code, rfc5176};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::Time;
use utoipa::ToSchema;

use super::Step;
use crate::commits::CommitNumber;
use crate::session::Slot;
use crate::settings::{CoaTarget, SourceSettings};

const TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Requests in flight to one NAS.
const WINDOW: usize = 64;

pub struct CoaClient {
    nases: BTreeMap<SocketAddr, Nas>,
    requests: BTreeMap<Slot, Pending>,
    /// Each request is in one of these two, or among its NAS's ready ones.
    awaiting_commit: BTreeSet<(CommitNumber, Slot)>,
    timers: BTreeSet<(Time, Slot)>,
    disobeyed: BTreeSet<Slot>,
    nonces: Nonces,
    serial: u64,
    rng: fastrand::Rng,
    counts: CoaRequestCounts,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Order {
    pub step: Step,
    /// `None` if the session has no NAS that takes requests.
    pub nas: Option<SocketAddr>,
    pub code: Code,
    pub attributes: Attributes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disobedience {
    NoNas,
    Unanswered,
    /// With the NAK's Error-Cause.
    Refused(Option<u32>),
}

/// Since this start.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct CoaRequestCounts {
    pub sent: u64,
    pub acknowledged: u64,
    pub refused: u64,
    pub unanswered: u64,
}

struct Nas {
    target: CoaTarget,
    /// A request's tag is its binding and its serial.
    client: Client<(Slot, u64)>,
    pace: Pace,
    ready: BTreeSet<(Rank, u64, Slot)>,
}

/// Which ready request goes first. A new period may bring a great many undoings at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Apply,
    Undo,
    Repeat,
}

struct Pending {
    order: Order,
    serial: u64,
    state: State,
    failures: u32,
    last_failure: Option<Disobedience>,
    last_try: Option<Identifier>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    AwaitingCommit(CommitNumber),
    /// With its place in the line.
    Ready(Rank, u64),
    InFlight(Time),
    Pausing(Time),
}

impl CoaClient {
    pub fn new(nonces: Nonces, seed: u64) -> Self {
        Self {
            nases: BTreeMap::new(),
            requests: BTreeMap::new(),
            awaiting_commit: BTreeSet::new(),
            timers: BTreeSet::new(),
            disobeyed: BTreeSet::new(),
            nonces,
            serial: 0,
            rng: fastrand::Rng::with_seed(seed),
            counts: CoaRequestCounts::default(),
        }
    }

    /// The requests to a NAS whose settings change are dropped, so order them again.
    pub fn reconfigure(&mut self, sources: &[SourceSettings]) {
        let wanted: BTreeMap<SocketAddr, &CoaTarget> =
            sources.iter().filter_map(|source| source.coa.as_ref()).map(|target| (target.address, target)).collect();
        self.nases.retain(|address, nas| wanted.get(address) == Some(&&nas.target));
        let is_stale = |request: &Pending| request.order.nas.is_some_and(|nas| !self.nases.contains_key(&nas));
        let stale: Vec<Slot> = self.requests.iter().filter(|(_, own)| is_stale(own)).map(|(slot, _)| *slot).collect();
        for slot in stale {
            self.cancel(slot);
        }
        for (address, target) in wanted {
            let server =
                Server { address, secret: target.secret.clone(), sockets: 1, require_message_authenticator: false };
            self.nases.entry(address).or_insert_with(|| Nas {
                target: target.clone(),
                client: Client::new(server, self.nonces.fork()),
                pace: Pace::default(),
                ready: BTreeSet::new(),
            });
        }
    }

    pub fn counts(&self) -> CoaRequestCounts {
        self.counts
    }

    /// The sessions whose NAS has yet to acknowledge something.
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// Those of them whose NAS has refused, or has not answered twice.
    pub fn disobeyed(&self) -> impl ExactSizeIterator<Item = Slot> {
        self.disobeyed.iter().copied()
    }

    pub fn request(&self, slot: Slot) -> Option<(&Order, Option<Disobedience>)> {
        self.requests.get(&slot).map(|request| (&request.order, request.last_failure))
    }

    /// Another request must not go yet, since it might overtake this one.
    pub fn is_in_flight(&self, slot: Slot) -> bool {
        self.requests.get(&slot).is_some_and(|request| matches!(request.state, State::InFlight(_)))
    }

    /// It takes the place of the session's earlier one, and goes once `commit` is done.
    pub fn order(&mut self, slot: Slot, order: Order, commit: CommitNumber) {
        self.cancel(slot);
        self.serial += 1;
        let state = State::AwaitingCommit(commit);
        let request = Pending { order, serial: self.serial, state, failures: 0, last_failure: None, last_try: None };
        self.requests.insert(slot, request);
        self.awaiting_commit.insert((commit, slot));
    }

    pub fn cancel(&mut self, slot: Slot) {
        self.leave_state(slot);
        self.requests.remove(&slot);
        self.disobeyed.remove(&slot);
    }

    pub fn handle_committed(&mut self, committed: CommitNumber, now: Time) {
        while let Some(&(_, slot)) = self.awaiting_commit.first().filter(|(commit, _)| *commit <= committed) {
            self.make_ready(slot, now);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let paced = self.nases.values().filter(|nas| nas.has_work()).map(|nas| nas.pace.ready_at());
        paced.chain(self.timers.first().map(|(at, _)| *at)).min()
    }

    /// A session whose request has timed out, or is about to be repeated. What is wanted of it may have changed.
    pub fn poll_expired(&mut self, now: Time) -> Option<Slot> {
        let &(_, slot) = self.timers.first().filter(|(at, _)| *at <= now)?;
        if self.is_in_flight(slot) {
            self.counts.unanswered += 1;
            self.fail(slot, Disobedience::Unanswered, now);
        } else {
            self.make_ready(slot, now);
        }
        Some(slot)
    }

    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit> {
        let nas = self.nases.values_mut().find(|nas| nas.has_work() && nas.pace.ready_at() <= now)?;
        let &(.., slot) = nas.ready.first()?;
        let request = self.requests.get_mut(&slot)?;
        let Order { code, ref attributes, .. } = request.order;
        let packet = Request { code, attributes: attributes.clone(), password: None, tag: (slot, request.serial) };
        let (identifier, transmit) = nas.client.send(packet, request.last_try)?;
        nas.pace.spend(nas.target.max_rate, now);
        request.last_try = Some(identifier);
        self.counts.sent += 1;
        self.enter(slot, State::InFlight(now + TIMEOUT));
        Some(transmit)
    }

    pub fn talks_to(&self, address: SocketAddr) -> bool {
        self.nases.contains_key(&address)
    }

    /// Returns the session that it is about, with the step if that is done.
    pub fn handle_reply(
        &mut self,
        from: SocketAddr,
        socket: u8,
        datagram: &[u8],
        now: Time,
    ) -> Option<(Slot, Option<Step>)> {
        let reply = match self.nases.get_mut(&from)?.client.handle_reply(socket, datagram) {
            Ok(reply) => reply,
            Err(BadReply::Unsolicited) => return None,
            Err(cause) => {
                warn!("dropped a reply from the CoA port {from}: {cause}");
                return None;
            }
        };
        let (slot, serial) = reply.tag;
        let step = self.requests.get(&slot).filter(|request| request.serial == serial)?.order.step;
        if matches!(reply.packet.code, Code::CoaAck | Code::DisconnectAck) {
            self.counts.acknowledged += 1;
            self.cancel(slot);
            return Some((slot, Some(step)));
        }
        self.counts.refused += 1;
        self.fail(slot, Disobedience::Refused(reply.packet.attributes.get(rfc5176::ERROR_CAUSE)), now);
        Some((slot, None))
    }

    fn make_ready(&mut self, slot: Slot, now: Time) {
        let Some(request) = self.requests.get(&slot) else { return };
        let rank = match request.order.step {
            _ if request.order.nas.is_none() => return self.fail(slot, Disobedience::NoNas, now),
            _ if request.failures > 1 => Rank::Repeat,
            Step::Apply(_) => Rank::Apply,
            Step::Undo(_) => Rank::Undo,
        };
        self.serial += 1;
        self.enter(slot, State::Ready(rank, self.serial));
    }

    fn fail(&mut self, slot: Slot, cause: Disobedience, now: Time) {
        let Some(request) = self.requests.get_mut(&slot) else { return };
        request.failures = request.failures.saturating_add(1);
        // One lost packet says nothing about the NAS.
        if cause != Disobedience::Unanswered || request.failures > 1 {
            request.last_failure = Some(cause);
            self.disobeyed.insert(slot);
        }
        let pause = jittered(back_off(FIRST_PAUSE, request.failures, LONGEST_PAUSE), &mut self.rng);
        self.enter(slot, State::Pausing(now + pause));
    }

    fn enter(&mut self, slot: Slot, state: State) {
        self.leave_state(slot);
        let Some(request) = self.requests.get_mut(&slot) else { return };
        request.state = state;
        match (state, request.order.nas.and_then(|nas| self.nases.get_mut(&nas))) {
            (State::AwaitingCommit(commit), _) => _ = self.awaiting_commit.insert((commit, slot)),
            (State::InFlight(until) | State::Pausing(until), _) => _ = self.timers.insert((until, slot)),
            (State::Ready(rank, turn), Some(nas)) => _ = nas.ready.insert((rank, turn, slot)),
            (State::Ready(..), None) => {}
        }
    }

    fn leave_state(&mut self, slot: Slot) {
        let Some(request) = self.requests.get(&slot) else { return };
        let nas = request.order.nas.and_then(|nas| self.nases.get_mut(&nas));
        match request.state {
            State::AwaitingCommit(commit) => _ = self.awaiting_commit.remove(&(commit, slot)),
            State::InFlight(until) | State::Pausing(until) => _ = self.timers.remove(&(until, slot)),
            State::Ready(..) => {}
        }
        match (request.state, nas, request.last_try) {
            (State::Ready(rank, turn), Some(nas), _) => _ = nas.ready.remove(&(rank, turn, slot)),
            (State::InFlight(_), Some(nas), Some(identifier)) => nas.client.time_out(identifier),
            _ => {}
        }
    }
}

impl Nas {
    fn has_work(&self) -> bool {
        !self.ready.is_empty() && self.client.in_flight() < WINDOW
    }
}

impl fmt::Display for Disobedience {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoNas => f.write_str("its source has no coa_address"),
            Self::Unanswered => f.write_str("the NAS does not answer"),
            Self::Refused(None) => f.write_str("the NAS answers with a NAK"),
            Self::Refused(Some(cause)) => write!(f, "the NAS answers with a NAK, with Error-Cause {cause}"),
        }
    }
}
