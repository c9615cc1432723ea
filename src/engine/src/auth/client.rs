//! The queue of Access-Requests: whose turn it is, retransmission, and the choice of server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use radius::client::{BadReply, Client, Identifier, Nonces, Pace, Request, Server, Transmit, back_off, jittered};
use radius::{Attributes, Code, Unverified, rfc2865};
use serde::{Deserialize, Serialize};
use tracing::warn;
use types::{StopReason, Time};
use utoipa::ToSchema;

use crate::outbox::{OutboxSettings, Seq, ServerSettings};
use crate::recent::RecentMap;
use crate::session::Slot;
use crate::settings::Auth;

/// Sends to one server before the next is tried.
const TRIES_PER_SERVER: u32 = 2;
const BACK_OFF_CAP: u32 = 8;
const MAX_SETTLED_STOPS: usize = 100_000;

pub struct AuthClient {
    servers: Vec<AuthServer>,
    /// The server that answered last, and when the first is preferred again.
    preferred: usize,
    preferred_until: Time,
    requests: BTreeMap<Slot, Pending>,
    /// Each request is in one of these three, by its step. Urgent ones come first.
    ready: BTreeSet<(bool, u64, Slot)>,
    timers: BTreeSet<(Time, Slot)>,
    awaiting_stop: BTreeSet<(Seq, Slot)>,
    /// Stops that billing took less than `auth_sync_delay` ago, each with the end of that delay.
    settled_stops: RecentMap<Seq, Time>,
    pace: Pace,
    nonces: Nonces,
    serial: u64,
    rng: fastrand::Rng,
    counts: AccessCounts,
    /// When a request last ran out of time, if none has been answered since.
    last_unanswered: Option<Time>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct AccessCounts {
    pub sent: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub unanswered: u64,
    pub bad_replies: u64,
}

/// A Stop that billing must have had for `auth_sync_delay` before it is asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AfterStop {
    pub is_unsettled: bool,
    pub stop: Seq,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Question {
    /// The Stop's reason, should the answer end the session.
    pub reason: StopReason,
    /// Its subscriber is known to be there.
    pub is_urgent: bool,
    /// Billing may still have a session of ours open for it.
    pub has_open_row: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct AuthAnswer {
    pub slot: Slot,
    pub question: Question,
    /// `None` for a Reject.
    pub accept: Option<Attributes>,
}

struct AuthServer {
    settings: ServerSettings,
    /// A request's tag is its binding and its serial.
    client: Client<(Slot, u64)>,
}

struct Pending {
    serial: u64,
    question: Question,
    state: Attributes,
    /// Its place in the line. A retransmission goes to the back.
    turn: u64,
    step: Step,
    tries: u32,
    /// Each with its server.
    first_try: Option<(usize, Time)>,
    last_try: Option<(usize, Identifier)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    AwaitingStop(Seq),
    Waiting(Time),
    Ready,
    InFlight(Time),
}

impl AuthClient {
    pub fn new(servers: &[ServerSettings], nonces: Nonces, now: Time) -> Self {
        let mut client = Self {
            servers: Vec::new(),
            preferred: 0,
            preferred_until: now,
            requests: BTreeMap::new(),
            ready: BTreeSet::new(),
            timers: BTreeSet::new(),
            awaiting_stop: BTreeSet::new(),
            settled_stops: RecentMap::default(),
            pace: Pace::default(),
            nonces,
            serial: 0,
            rng: fastrand::Rng::with_seed(now.millis()),
            counts: AccessCounts::default(),
            last_unanswered: None,
        };
        client.reconfigure(servers);
        client
    }

    pub fn reconfigure(&mut self, servers: &[ServerSettings]) {
        let wanted = distinct(servers);
        if self.servers.iter().map(|server| &server.settings).eq(wanted.iter().map(|(_, settings)| *settings)) {
            return;
        }
        for (_, slot) in self.timers.clone() {
            self.step_to(slot, Step::Ready);
        }
        for request in self.requests.values_mut() {
            request.first_try = None;
            request.last_try = None;
            request.tries = 0;
        }
        self.servers = wanted.into_iter().map(|(address, settings)| self.connect(address, settings)).collect();
        self.preferred = 0;
    }

    pub fn last_unanswered(&self) -> Option<Time> {
        self.last_unanswered
    }

    pub fn counts(&self) -> AccessCounts {
        self.counts
    }

    pub fn talks_to(&self, address: SocketAddr) -> bool {
        self.servers.iter().any(|server| server.client.address() == address)
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn is_asking(&self, slot: Slot) -> bool {
        self.requests.contains_key(&slot)
    }

    /// It takes the place of an earlier request for the binding.
    pub fn ask(&mut self, slot: Slot, question: Question, after: Option<AfterStop>) {
        self.cancel(slot);
        self.serial += 1;
        let request = Pending {
            serial: self.serial,
            question,
            state: Attributes::default(),
            turn: 0,
            step: Step::Ready,
            tries: 0,
            first_try: None,
            last_try: None,
        };
        self.requests.insert(slot, request);
        let step = match after {
            Some(AfterStop { is_unsettled: true, stop }) => Step::AwaitingStop(stop),
            Some(AfterStop { stop, .. }) => self.settled_stops.get(&stop).map_or(Step::Ready, |at| Step::Waiting(*at)),
            None => Step::Ready,
        };
        self.step_to(slot, step);
    }

    /// The State of the Authorize-Only request that this one follows from (RFC 5176 3.3).
    pub fn echo(&mut self, slot: Slot, state: Attributes) {
        if let Some(request) = self.requests.get_mut(&slot).filter(|request| request.tries == 0) {
            request.state = state;
        }
    }

    pub fn cancel(&mut self, slot: Slot) {
        self.leave_step(slot);
        self.requests.remove(&slot);
    }

    pub fn give_up(&mut self, slot: Slot) {
        self.cancel(slot);
        self.counts.unanswered += 1;
    }

    pub fn stop_settled(&mut self, stop: Seq, delay: Duration, now: Time) {
        let ask_at = now + delay;
        self.settled_stops.put_saved(stop, ask_at, now);
        self.settled_stops.expire_all(now, delay, MAX_SETTLED_STOPS);
        while let Some(&(_, slot)) = self.awaiting_stop.range((stop, Slot(0))..=(stop, Slot(u32::MAX))).next() {
            self.step_to(slot, Step::Waiting(ask_at));
        }
    }

    /// For Stops that turn out to have gone before this run.
    pub fn review_stops(&mut self, is_unsettled: impl Fn(Seq) -> bool, delay: Duration, now: Time) {
        let awaited = self.awaiting_stop.iter().map(|(stop, _)| *stop);
        for stop in awaited.filter(|stop| !is_unsettled(*stop)).collect::<Vec<Seq>>() {
            self.stop_settled(stop, delay, now);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let paced = self.next().map(|_| self.pace.ready_at());
        paced.into_iter().chain(self.timers.first().map(|(at, _)| *at)).min()
    }

    /// Returns a binding that no server has answered for `dead_after`. It goes on being asked for unless given up.
    pub fn poll_unanswered(&mut self, dead_after: Duration, now: Time) -> Option<Slot> {
        if self.servers.is_empty() {
            return self.ready.first().map(|(.., slot)| *slot);
        }
        loop {
            let &(_, slot) = self.timers.first().filter(|(at, _)| *at <= now)?;
            let request = self.requests.get(&slot)?;
            let has_tried_all = request.tries > TRIES_PER_SERVER * (self.servers.len() as u32 - 1);
            let has_waited = request.first_try.is_some_and(|(_, at)| now.since(at) >= dead_after);
            self.step_to(slot, Step::Ready);
            if has_tried_all && has_waited {
                self.last_unanswered = Some(now);
                return Some(slot);
            }
        }
    }

    /// The next request, if one may go now. `describe` gives the attributes for a binding.
    pub fn poll_transmit(
        &mut self,
        describe: impl FnOnce(Slot) -> Attributes,
        auth: &Auth,
        timeout: Duration,
        now: Time,
    ) -> Option<Transmit> {
        let slot = self.next().filter(|_| self.pace.ready_at() <= now)?;
        if self.preferred_until <= now {
            self.preferred = 0;
        }
        let request = self.requests.get_mut(&slot)?;
        let (first_server, _) = *request.first_try.get_or_insert((self.preferred, now));
        let index = (first_server + (request.tries / TRIES_PER_SERVER) as usize) % self.servers.len();
        let server = &mut self.servers[index];

        let standard_only = server.settings.dialect.standard_only;
        let mut attributes =
            describe(slot).filtered(|number| !standard_only || number != rfc2865::VENDOR_SPECIFIC.number);
        attributes.extend(&request.state);
        let last_try = request.last_try.filter(|(last, _)| *last == index).map(|(_, identifier)| identifier);
        let tag = (slot, request.serial);
        let packet = Request { code: Code::AccessRequest, attributes, password: Some(&auth.password), tag };
        let (identifier, transmit) = server.client.send(packet, last_try)?;

        let round = request.tries / self.servers.len() as u32 + 1;
        request.tries = request.tries.saturating_add(1);
        request.last_try = Some((index, identifier));
        self.counts.sent += 1;
        self.pace.spend(auth.max_rate, now);
        let wait = jittered(back_off(timeout, round, timeout * BACK_OFF_CAP), &mut self.rng);
        self.step_to(slot, Step::InFlight(now + wait));
        Some(transmit)
    }

    pub fn handle_reply(
        &mut self,
        from: SocketAddr,
        socket: u8,
        datagram: &[u8],
        settings: &OutboxSettings,
        now: Time,
    ) -> Option<AuthAnswer> {
        let index = self.servers.iter().position(|server| server.client.address() == from)?;
        let reply = match self.servers[index].client.handle_reply(socket, datagram) {
            Ok(reply) => reply,
            Err(cause) => {
                self.counts.bad_replies += 1;
                warn_of(cause, from);
                return None;
            }
        };
        self.last_unanswered = None;
        if self.preferred != index {
            self.preferred = index;
            self.preferred_until = now + settings.revive_period;
        }
        let (slot, serial) = reply.tag;
        let question = self.requests.get(&slot).filter(|request| request.serial == serial)?.question;
        self.cancel(slot);
        // RFC 2865 4.4: a client that takes no challenges treats one as a reject.
        let is_accept = reply.packet.code == Code::AccessAccept;
        *(if is_accept { &mut self.counts.accepted } else { &mut self.counts.rejected }) += 1;
        Some(AuthAnswer { slot, question, accept: is_accept.then_some(reply.packet.attributes) })
    }

    fn connect(&mut self, address: SocketAddr, settings: &ServerSettings) -> AuthServer {
        let server = Server {
            address,
            secret: settings.auth_secret.clone(),
            sockets: settings.sockets,
            require_message_authenticator: settings.require_message_authenticator,
        };
        AuthServer { settings: settings.clone(), client: Client::new(server, self.nonces.fork()) }
    }

    fn next(&self) -> Option<Slot> {
        let fits = self.servers.iter().all(|server| server.client.in_flight() < server.settings.window);
        self.ready.first().filter(|_| fits && !self.servers.is_empty()).map(|(.., slot)| *slot)
    }

    fn step_to(&mut self, slot: Slot, step: Step) {
        self.leave_step(slot);
        let Some(request) = self.requests.get_mut(&slot) else { return };
        self.serial += 1;
        request.step = step;
        request.turn = self.serial;
        match step {
            Step::AwaitingStop(stop) => self.awaiting_stop.insert((stop, slot)),
            Step::Waiting(until) | Step::InFlight(until) => self.timers.insert((until, slot)),
            Step::Ready => self.ready.insert((!request.question.is_urgent, request.turn, slot)),
        };
    }

    fn leave_step(&mut self, slot: Slot) {
        let Some(request) = self.requests.get(&slot) else { return };
        match request.step {
            Step::AwaitingStop(stop) => self.awaiting_stop.remove(&(stop, slot)),
            Step::Waiting(until) | Step::InFlight(until) => self.timers.remove(&(until, slot)),
            Step::Ready => self.ready.remove(&(!request.question.is_urgent, request.turn, slot)),
        };
        if let (Step::InFlight(_), Some((server, identifier))) = (request.step, request.last_try) {
            self.servers[server].client.time_out(identifier);
        }
    }
}

/// Several accounting servers may name one authorization server, which then counts once.
fn distinct(servers: &[ServerSettings]) -> Vec<(SocketAddr, &ServerSettings)> {
    let mut distinct: Vec<(SocketAddr, &ServerSettings)> = Vec::new();
    for server in servers {
        if let Some(address) = server.auth_address.filter(|own| distinct.iter().all(|(known, _)| known != own)) {
            distinct.push((address, server));
        }
    }
    distinct
}

fn warn_of(cause: BadReply, from: SocketAddr) {
    let hint = match cause {
        BadReply::Unsolicited => return,
        BadReply::Unverified(Unverified::MessageAuthenticator) => {
            "; require_message_authenticator = false excuses only a missing one"
        }
        BadReply::Unverified(Unverified::NoMessageAuthenticator) => {
            "; make the server send one, or set require_message_authenticator = false for it"
        }
        _ => "",
    };
    warn!("dropped a reply from the authorization server {from}: {cause}{hint}");
}
