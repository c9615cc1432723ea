//! Answers to a NAS or a CoA client: each waits for its commit, and is kept for a repeat of its request.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;
use radius::{Attributes, Code, Packet, Secret, rfc2865, rfc2869};
use types::Time;

use crate::commits::CommitNumber;
use crate::recent::RecentMap;

/// While this many wait, further requests are dropped, and their senders try again.
const MAX_WAITING: usize = 65_536;
const MAX_CACHED: usize = 100_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Port {
    Nas,
    Coa,
}

/// A datagram from a NAS or a CoA client.
pub struct PortRequest {
    pub port: Port,
    pub from: SocketAddr,
    /// The address that it was sent to, and that answers.
    pub local: Option<IpAddr>,
    /// When it reached the socket, however long it has waited since. A NAS's record is dated by this.
    pub arrived: Time,
    pub datagram: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Answer {
    pub port: Port,
    pub to: SocketAddr,
    pub local: Option<IpAddr>,
    pub packet: Bytes,
}

#[derive(Default)]
pub struct WaitingAnswers(VecDeque<(CommitNumber, Answer)>);

/// Requests that must wait for the work of an earlier one, in order.
#[derive(Default)]
pub struct DeferredRequests(VecDeque<PortRequest>);

/// By a request's sender, identifier and authenticator.
pub struct ReplyCache {
    replies: RecentMap<(SocketAddr, u8, [u8; 16]), Bytes>,
    keep: Duration,
}

/// What a server has made of a datagram.
pub enum Received<T> {
    Dropped,
    /// It needs no work: it is a repeat, or a probe.
    Answered(Bytes),
    New(T),
}

impl WaitingAnswers {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_WAITING
    }

    pub fn push(&mut self, commit: CommitNumber, answer: Answer) {
        self.0.push_back((commit, answer));
    }

    pub fn poll(&mut self, committed: CommitNumber) -> Option<Answer> {
        self.0.pop_front_if(|(commit, _)| *commit <= committed).map(|(_, answer)| answer)
    }
}

impl DeferredRequests {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, request: PortRequest) {
        if self.0.len() < MAX_WAITING {
            self.0.push_back(request);
        }
    }

    pub fn pop(&mut self) -> Option<PortRequest> {
        self.0.pop_front()
    }
}

impl ReplyCache {
    pub fn new(keep: Duration) -> Self {
        Self { replies: RecentMap::default(), keep }
    }

    pub fn get(&self, from: SocketAddr, request: &Packet) -> Option<Bytes> {
        self.replies.get(&(from, request.identifier, request.authenticator.0)).cloned()
    }

    pub fn put(&mut self, from: SocketAddr, request: &Packet, reply: Bytes, now: Time) {
        self.replies.put_saved((from, request.identifier, request.authenticator.0), reply, now);
        self.expire(now);
    }

    pub fn expire(&mut self, now: Time) {
        self.replies.expire_all(now, self.keep, MAX_CACHED);
    }
}

/// The error says why the datagram is no request with one of these codes.
pub fn parse_request(datagram: &[u8], codes: [Code; 2]) -> Result<Packet, String> {
    let packet = Packet::parse(datagram).map_err(|malformed| malformed.to_string())?;
    if codes.contains(&packet.code) { Ok(packet) } else { Err(format!("it is an {}", packet.code)) }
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
