//! The client's side of RADIUS towards one server, for requests of any kind: identifiers, signing, retransmissions,
//! and which replies to believe. When to send, and to which server, is the caller's policy.

mod identifiers;
mod pace;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use bytes::Bytes;
pub use identifiers::Identifier;
use identifiers::Identifiers;
pub use pace::{Pace, back_off, jittered};

use crate::packet::Malformed;
use crate::{Attributes, Authenticator, Code, Packet, Secret, Unverified, rfc2869};

/// `T` is the caller's tag for a request. Two requests with the same tag must be the same packet.
pub struct Client<T> {
    server: Server,
    identifiers: Identifiers<Pending<T>>,
    nonces: Nonces,
}

/// The authenticators that must be unpredictable (RFC 2865 3).
pub struct Nonces {
    key: [u8; 16],
    serial: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Server {
    pub address: SocketAddr,
    pub secret: Secret,
    /// Each has 256 identifiers.
    pub sockets: usize,
    /// In the replies to Access-Requests (CVE-2024-3596).
    pub require_message_authenticator: bool,
}

pub struct Request<'a, T> {
    pub code: Code,
    /// All but Message-Authenticator and User-Password.
    pub attributes: Attributes,
    pub password: Option<&'a Secret>,
    pub tag: T,
}

/// A datagram for one socket of the pool that talks to `to`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    pub to: SocketAddr,
    pub socket: u8,
    pub packet: Bytes,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Reply<T> {
    pub identifier: Identifier,
    pub tag: T,
    pub packet: Packet,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadReply {
    /// Mostly a repeat of an answer, which is no fault.
    #[error("it answers no request")]
    Unsolicited,
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Unverified(#[from] Unverified),
    #[error("it is an {reply}, which does not answer an {request}; is the port right?")]
    WrongCode { request: Code, reply: Code },
}

#[derive(Clone, Copy)]
struct Pending<T> {
    code: Code,
    authenticator: Authenticator,
    tag: T,
}

impl<T: Copy + PartialEq> Client<T> {
    pub fn new(server: Server, nonces: Nonces) -> Self {
        Self { identifiers: Identifiers::new(server.sockets), server, nonces }
    }

    /// Nothing may be in flight.
    pub fn reconfigure(&mut self, server: Server) {
        if server.sockets != self.identifiers.sockets() {
            self.identifiers = Identifiers::new(server.sockets);
        }
        self.server = server;
    }

    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    pub fn in_flight(&self) -> usize {
        self.identifiers.in_flight()
    }

    /// `None` if every identifier is in flight.
    ///
    /// If the request is still unanswered under `last_try`, the same packet goes again (RFC 5080 2.2.1).
    pub fn send(&mut self, request: Request<'_, T>, last_try: Option<Identifier>) -> Option<(Identifier, Transmit)> {
        let Request { code, attributes, password, tag } = request;
        let repeat = last_try.and_then(|identifier| {
            let pending = self.identifiers.request(identifier)?;
            (pending.tag == tag).then_some((identifier, pending.authenticator))
        });
        let identifier = repeat.map(|(identifier, _)| identifier).or_else(|| self.identifiers.next_free())?;

        let mut packet = Packet::new(code, identifier.number, attributes);
        if packet.has_random_authenticator() {
            packet.authenticator = repeat.map_or_else(|| self.nonces.next(), |(_, earlier)| earlier);
            let mut signed = Attributes::default();
            signed.add_message_authenticator();
            signed.extend(&packet.attributes);
            if let Some(password) = password {
                signed.add_password(password, &self.server.secret, packet.authenticator);
            }
            packet.attributes = signed;
        }
        let wire = packet.encode_request(&self.server.secret);
        self.identifiers.occupy(identifier, Pending { code, authenticator: Authenticator::of(&wire), tag });
        Some((identifier, Transmit { to: self.server.address, socket: identifier.socket, packet: wire }))
    }

    /// The request no longer counts as in flight. A late reply is believed until its identifier is used again.
    pub fn time_out(&mut self, identifier: Identifier) {
        self.identifiers.release(identifier);
    }

    /// A good reply finishes its request. A bad one changes nothing, so that a forgery cannot void the true reply.
    pub fn handle_reply(&mut self, socket: u8, datagram: &[u8]) -> Result<Reply<T>, BadReply> {
        let packet = Packet::parse(datagram)?;
        let identifier = Identifier { socket, number: packet.identifier };
        let request = *self.identifiers.request(identifier).ok_or(BadReply::Unsolicited)?;
        packet.verify_reply(request.authenticator, &self.server.secret)?;
        if !answers(packet.code, request.code) {
            return Err(BadReply::WrongCode { request: request.code, reply: packet.code });
        }
        let must_be_signed = request.code == Code::AccessRequest && self.server.require_message_authenticator;
        if must_be_signed && !packet.attributes.contains(rfc2869::MESSAGE_AUTHENTICATOR) {
            return Err(Unverified::NoMessageAuthenticator.into());
        }
        self.identifiers.finish(identifier);
        Ok(Reply { identifier, tag: request.tag, packet })
    }
}

impl Nonces {
    /// `key` must be secret, and never the same twice.
    pub fn new(key: u128) -> Self {
        Self { key: key.to_be_bytes(), serial: 0 }
    }

    /// Another series, which has nothing in common with this one.
    pub fn fork(&mut self) -> Self {
        Self { key: self.next().0, serial: 0 }
    }

    fn next(&mut self) -> Authenticator {
        self.serial += 1;
        Authenticator::derive(&self.key, self.serial)
    }
}

fn answers(reply: Code, request: Code) -> bool {
    match request {
        Code::AccessRequest => matches!(reply, Code::AccessAccept | Code::AccessReject | Code::AccessChallenge),
        Code::AccountingRequest => reply == Code::AccountingResponse,
        Code::StatusServer => matches!(reply, Code::AccessAccept | Code::AccountingResponse),
        Code::CoaRequest => matches!(reply, Code::CoaAck | Code::CoaNak),
        Code::DisconnectRequest => matches!(reply, Code::DisconnectAck | Code::DisconnectNak),
        _ => false,
    }
}
