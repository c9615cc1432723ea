//! Answers to a NAS or a CoA client: each waits for its commit, and is kept for a repeat of its request.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use radius::{Attributes, Code, Packet, Secret, rfc2865, rfc2869};
use serde::{Deserialize, Serialize};
use types::Time;
use utoipa::ToSchema;

use super::CommitNumber;
use super::recent::Recent;

/// While this many wait for a failing disk, further requests are dropped, and their senders try again.
const MAX_WAITING: usize = 65_536;
const MAX_CACHED: usize = 100_000;
/// RFC 5080 2.2.2 for a NAS. For CoA, both sides of the window in which an Event-Timestamp is accepted.
const KEEP: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(600)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Nas,
    Coa,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub port: Port,
    pub to: SocketAddr,
    pub local: Option<IpAddr>,
    pub packet: Bytes,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct CoaCounts {
    pub acks: u64,
    pub naks: u64,
    pub duplicates: u64,
    pub malformed: u64,
    pub wrong_secret: u64,
    /// Outside the Event-Timestamp window.
    pub stale: u64,
    pub unknown_senders: u64,
}

/// A request's sender, identifier and authenticator.
type Asked = (SocketAddr, u8, [u8; 16]);

#[derive(Default)]
pub struct Answers {
    waiting: VecDeque<(CommitNumber, Answer)>,
    cached: [Recent<Asked, Bytes>; 2],
    pub unknown_nas: u64,
    pub coa: CoaCounts,
}

impl Answers {
    pub fn is_full(&self) -> bool {
        self.waiting.len() >= MAX_WAITING
    }

    pub fn push(&mut self, commit: CommitNumber, answer: Answer) {
        self.waiting.push_back((commit, answer));
    }

    pub fn poll(&mut self, committed: CommitNumber) -> Option<Answer> {
        self.waiting.pop_front_if(|(commit, _)| *commit <= committed).map(|(_, answer)| answer)
    }

    pub fn cached(&self, port: Port, from: SocketAddr, request: &Packet) -> Option<Bytes> {
        self.cached[port as usize].get(&(from, request.identifier, request.authenticator.0)).cloned()
    }

    pub fn cache(&mut self, port: Port, from: SocketAddr, request: &Packet, answer: &Bytes, now: Time) {
        let cache = &mut self.cached[port as usize];
        cache.put_saved((from, request.identifier, request.authenticator.0), answer.clone(), now);
        cache.expire_all(now, KEEP[port as usize], MAX_CACHED);
    }

    pub fn expire(&mut self, now: Time) {
        self.cached.iter_mut().zip(KEEP).for_each(|(cache, keep)| _ = cache.expire_all(now, keep, MAX_CACHED));
    }
}

/// The reply to `request`. It echoes Proxy-State, and has a Message-Authenticator if the request had one.
pub fn reply(request: &Packet, code: Code, own: &Attributes, secret: &Secret) -> Bytes {
    let mut attributes = Attributes::default();
    // FreeRADIUS versions disagree on how one in an Accounting-Response is computed.
    if code != Code::AccountingResponse && request.attributes.contains(rfc2869::MESSAGE_AUTHENTICATOR) {
        attributes.add_message_authenticator();
    }
    attributes.extend(own);
    attributes.extend(&request.attributes.filtered(|number| number == rfc2865::PROXY_STATE.number));
    Packet::new(code, request.identifier, attributes).encode_reply(request.authenticator, secret)
}
