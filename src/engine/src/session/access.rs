//! The client for Access-Requests: whose turn it is, retransmission, and the choice of server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use radius::{Attributes, Authenticator, Code, Packet, Unverified, rfc2865, rfc2869};
use tracing::warn;
use types::{StopReason, Time};
use utoipa::ToSchema;

use super::Settings;
use super::recent::Recent;
use super::table::Slot;
use crate::outbox::{BadReply, Identifier, Identifiers, Pace, Seq, ServerSettings, Transmit, back_off, jittered};

/// Sends to one server before the next is tried.
const TRIES_PER_SERVER: u32 = 2;
const BACK_OFF_CAP: u32 = 8;
const MAX_COOLING: usize = 100_000;

pub struct Access {
    links: Vec<Link>,
    /// The link that answered last, and when the first is preferred again.
    preferred: (usize, Time),
    asks: BTreeMap<Slot, Ask>,
    /// Those whose subscriber is known to be there come first.
    ready: BTreeSet<(bool, u64, Slot)>,
    timers: BTreeSet<(Time, Slot)>,
    awaiting_stop: BTreeSet<(Seq, Slot)>,
    /// Stops that billing took less than `auth_sync_delay` ago, each with the end of that delay.
    cooling: Recent<Seq, Time>,
    pace: Pace,
    key: u128,
    serial: u64,
    rng: fastrand::Rng,
    pub counts: AccessCounts,
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize, ToSchema)]
pub struct AccessCounts {
    pub sent: u64,
    pub accepted: u64,
    pub rejected: u64,
    pub unanswered: u64,
    pub bad_replies: u64,
}

struct Link {
    address: SocketAddr,
    settings: ServerSettings,
    identifiers: Identifiers<(Slot, u64)>,
}

struct Ask {
    serial: u64,
    /// The Stop's reason, should the answer end the session.
    reason: StopReason,
    urgent: bool,
    state: Attributes,
    /// Its place in the line. A retransmission goes to the back.
    turn: u64,
    step: Step,
    tries: u32,
    first: Option<(Time, usize)>,
    last: Option<(usize, Identifier)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    AwaitingStop(Seq),
    Waiting(Time),
    Ready,
    Out(Time),
}

impl Access {
    pub fn new(servers: &[ServerSettings], key: u128, now: Time) -> Self {
        Self {
            links: links(servers),
            preferred: (0, now),
            asks: BTreeMap::new(),
            ready: BTreeSet::new(),
            timers: BTreeSet::new(),
            awaiting_stop: BTreeSet::new(),
            cooling: Recent::default(),
            pace: Pace::default(),
            key,
            serial: 0,
            rng: fastrand::Rng::with_seed(now.millis()),
            counts: AccessCounts::default(),
        }
    }

    pub fn reconfigure(&mut self, servers: &[ServerSettings], now: Time) {
        if !self.links.iter().map(|link| &link.settings).eq(authorizing(servers)) {
            for (_, slot) in self.timers.clone() {
                self.step_to(slot, Step::Ready);
            }
            self.asks.values_mut().for_each(|ask| (ask.first, ask.last, ask.tries) = (None, None, 0));
            (self.links, self.preferred) = (links(servers), (0, now));
        }
    }

    /// The State of the Authorize-Only request that this one follows from (RFC 5176 3.3).
    pub fn echo(&mut self, slot: Slot, state: Attributes) {
        self.asks.get_mut(&slot).filter(|ask| ask.tries == 0).into_iter().for_each(|ask| ask.state = state.clone());
    }

    pub fn talks_to(&self, address: SocketAddr) -> bool {
        self.links.iter().any(|link| link.address == address)
    }

    pub fn len(&self) -> usize {
        self.asks.len()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.asks.contains_key(&slot)
    }

    /// With a `stop`, the request waits until billing has that, and then for `auth_sync_delay`.
    pub fn ask(&mut self, slot: Slot, reason: StopReason, urgent: bool, stop: Option<(Seq, bool)>) {
        self.cancel(slot);
        self.serial += 1;
        let ask = Ask {
            serial: self.serial,
            reason,
            urgent,
            state: Attributes::default(),
            turn: 0,
            step: Step::Ready,
            tries: 0,
            first: None,
            last: None,
        };
        self.asks.insert(slot, ask);
        let step = match stop {
            Some((stop, unsettled)) if unsettled => Step::AwaitingStop(stop),
            _ => stop.and_then(|(stop, _)| self.cooling.get(&stop)).map_or(Step::Ready, |until| Step::Waiting(*until)),
        };
        self.step_to(slot, step);
    }

    pub fn cancel(&mut self, slot: Slot) -> Option<StopReason> {
        self.leave_step(slot);
        self.asks.remove(&slot).map(|ask| ask.reason)
    }

    pub fn stop_settled(&mut self, stop: Seq, delay: Duration, now: Time) {
        let ask_at = now + delay;
        self.cooling.put_saved(stop, ask_at, now);
        self.cooling.expire_all(now, delay, MAX_COOLING);
        while let Some(&(_, slot)) = self.awaiting_stop.range((stop, Slot(0))..=(stop, Slot(u32::MAX))).next() {
            self.step_to(slot, Step::Waiting(ask_at));
        }
    }

    /// For Stops that turn out to have gone before this run.
    pub fn review_stops(&mut self, is_unsettled: impl Fn(Seq) -> bool, delay: Duration, now: Time) {
        let settled: Vec<Seq> =
            self.awaiting_stop.iter().map(|(stop, _)| *stop).filter(|stop| !is_unsettled(*stop)).collect();
        settled.into_iter().for_each(|stop| self.stop_settled(stop, delay, now));
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let paced = self.next().map(|_| self.pace.ready_at());
        paced.into_iter().chain(self.timers.first().map(|(at, _)| *at)).min()
    }

    /// Returns a binding that no server has answered for `dead_after`. It goes on being asked for unless cancelled.
    pub fn poll_unanswered(&mut self, dead_after: Duration, now: Time) -> Option<Slot> {
        if self.links.is_empty() {
            return self.ready.first().map(|(.., slot)| *slot);
        }
        loop {
            let &(_, slot) = self.timers.first().filter(|(at, _)| *at <= now)?;
            let ask = self.asks.get(&slot)?;
            let tried_all = ask.tries > TRIES_PER_SERVER * (self.links.len() as u32 - 1);
            let given_up = tried_all && ask.first.is_some_and(|(first, _)| now.since(first) >= dead_after);
            self.step_to(slot, Step::Ready);
            if given_up {
                return Some(slot);
            }
        }
    }

    /// The binding whose request may go now.
    pub fn poll_turn(&self, now: Time) -> Option<Slot> {
        self.next().filter(|_| self.pace.ready_at() <= now)
    }

    /// `attributes` are all of the request's but Message-Authenticator and User-Password.
    pub fn send(&mut self, slot: Slot, attributes: &Attributes, settings: &Settings, now: Time) -> Option<Transmit> {
        if self.preferred.1 <= now {
            self.preferred.0 = 0;
        }
        let ask = self.asks.get_mut(&slot)?;
        let (_, first_link) = *ask.first.get_or_insert((now, self.preferred.0));
        let index = (first_link + (ask.tries / TRIES_PER_SERVER) as usize) % self.links.len();
        let link = &mut self.links[index];
        // RFC 5080 2.2.1: a retransmission is the same packet.
        let again = ask.last.filter(|(last, _)| *last == index).and_then(|(_, identifier)| {
            let (authenticator, request) = link.identifiers.request(identifier)?;
            (*request == (slot, ask.serial)).then_some((identifier, *authenticator))
        });
        self.counts.sent += 1;
        let (identifier, authenticator) = match again {
            Some(again) => again,
            None => (link.identifiers.next_free()?, Authenticator::derive(&self.key.to_be_bytes(), self.counts.sent)),
        };
        let secret = &link.settings.auth_secret;
        let mut all = Attributes::default();
        all.add_message_authenticator();
        let standard_only = link.settings.dialect.standard_only;
        all.extend(&attributes.filtered(|number| !standard_only || number != rfc2865::VENDOR_SPECIFIC.number));
        all.extend(&ask.state);
        all.add_password(&settings.auth.password, secret, authenticator);
        let packet =
            Packet { code: Code::AccessRequest, identifier: identifier.number, authenticator, attributes: all };
        let transmit = Transmit { to: link.address, socket: identifier.socket, packet: packet.encode_request(secret) };

        (ask.tries, ask.last) = (ask.tries.saturating_add(1), Some((index, identifier)));
        link.identifiers.occupy(identifier, authenticator, (slot, ask.serial));
        self.pace.spend(settings.auth.max_rate, now);
        let timeout = settings.outbox.timeout;
        let round = (ask.tries - 1) / self.links.len() as u32 + 1;
        let wait = jittered(back_off(timeout, round, timeout * BACK_OFF_CAP), &mut self.rng);
        self.step_to(slot, Step::Out(now + wait));
        Some(transmit)
    }

    /// Returns a verified answer, with the binding that it is for and the reason that it was asked for.
    pub fn handle_reply(
        &mut self,
        from: SocketAddr,
        socket: u8,
        datagram: &[u8],
        prefer_until: Time,
    ) -> Option<(Slot, StopReason, Packet)> {
        let index = self.links.iter().position(|link| link.address == from)?;
        let link = &mut self.links[index];
        let (identifier, (slot, serial), reply) = match link.verify(socket, datagram) {
            Ok(verified) => verified,
            Err(cause) => {
                self.counts.bad_replies += 1;
                cause
                    .into_iter()
                    .for_each(|cause| warn!("dropped a reply from the authorization server {from}: {cause}"));
                return None;
            }
        };
        link.identifiers.finish(identifier);
        if self.preferred.0 != index {
            self.preferred = (index, prefer_until);
        }
        self.asks.get(&slot).filter(|ask| ask.serial == serial)?;
        Some((slot, self.cancel(slot)?, reply))
    }

    fn next(&self) -> Option<Slot> {
        let has_room = self.links.iter().all(|link| link.identifiers.in_flight() < link.settings.window);
        self.ready.first().filter(|_| has_room && !self.links.is_empty()).map(|(.., slot)| *slot)
    }

    fn step_to(&mut self, slot: Slot, step: Step) {
        self.leave_step(slot);
        let Some(ask) = self.asks.get_mut(&slot) else { return };
        self.serial += 1;
        (ask.step, ask.turn) = (step, self.serial);
        match step {
            Step::AwaitingStop(stop) => self.awaiting_stop.insert((stop, slot)),
            Step::Waiting(until) | Step::Out(until) => self.timers.insert((until, slot)),
            Step::Ready => self.ready.insert((!ask.urgent, ask.turn, slot)),
        };
    }

    fn leave_step(&mut self, slot: Slot) {
        let Some(ask) = self.asks.get(&slot) else { return };
        match ask.step {
            Step::AwaitingStop(stop) => self.awaiting_stop.remove(&(stop, slot)),
            Step::Waiting(until) | Step::Out(until) => self.timers.remove(&(until, slot)),
            Step::Ready => self.ready.remove(&(!ask.urgent, ask.turn, slot)),
        };
        if let (Step::Out(_), Some((link, identifier))) = (ask.step, ask.last) {
            self.links[link].identifiers.release(identifier);
        }
    }
}

impl Link {
    /// The error is `None` for a mere repeat of an answer.
    fn verify(&self, socket: u8, datagram: &[u8]) -> Result<(Identifier, (Slot, u64), Packet), Option<String>> {
        let reply = Packet::parse(datagram).map_err(|malformed| malformed.to_string())?;
        let (identifier, request) = self.identifiers.verify(socket, &reply, &self.settings.auth_secret).map_err(|bad| match bad {
            BadReply::Unsolicited => None,
            BadReply::Unverified(Unverified::MessageAuthenticator) => Some(
                "its Message-Authenticator is wrong; require_message_authenticator = false excuses only a missing one".into(),
            ),
            bad => Some(bad.to_string()),
        })?;
        if !matches!(reply.code, Code::AccessAccept | Code::AccessReject | Code::AccessChallenge) {
            return Err(Some(format!("it is an {}; is this the authorization port?", reply.code)));
        }
        if self.settings.require_message_authenticator && !reply.attributes.contains(rfc2869::MESSAGE_AUTHENTICATOR) {
            let mend = "make the server send one, or set require_message_authenticator = false for it";
            return Err(Some(format!("{}; {mend}", Unverified::NoMessageAuthenticator)));
        }
        Ok((identifier, *request, reply))
    }
}

fn links(servers: &[ServerSettings]) -> Vec<Link> {
    let link = |server: &ServerSettings| {
        Some(Link {
            address: server.auth_address?,
            settings: server.clone(),
            identifiers: Identifiers::new(server.sockets),
        })
    };
    authorizing(servers).filter_map(link).collect()
}

/// Several accounting servers may name one authorization server, which then counts once.
fn authorizing(servers: &[ServerSettings]) -> impl Iterator<Item = &ServerSettings> {
    let is_first = |index: usize, address: SocketAddr| {
        servers[..index].iter().all(|earlier| earlier.auth_address != Some(address))
    };
    servers
        .iter()
        .enumerate()
        .filter(move |(index, server)| server.auth_address.is_some_and(|address| is_first(*index, address)))
        .map(|pair| pair.1)
}
