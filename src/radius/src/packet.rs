//! A packet's header and framing (RFC 2865 3).

use std::fmt;

use bytes::{BufMut, BytesMut};

use super::{Attributes, Authenticator};

pub const HEADER: usize = 20;
pub const MAX_PACKET: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Code {
    AccessRequest = 1,
    AccessAccept = 2,
    AccessReject = 3,
    AccountingRequest = 4,
    AccountingResponse = 5,
    AccessChallenge = 11,
    StatusServer = 12,
    DisconnectRequest = 40,
    DisconnectAck = 41,
    DisconnectNak = 42,
    CoaRequest = 43,
    CoaAck = 44,
    CoaNak = 45,
}

const CODES: [(Code, &str); 13] = [
    (Code::AccessRequest, "Access-Request"),
    (Code::AccessAccept, "Access-Accept"),
    (Code::AccessReject, "Access-Reject"),
    (Code::AccountingRequest, "Accounting-Request"),
    (Code::AccountingResponse, "Accounting-Response"),
    (Code::AccessChallenge, "Access-Challenge"),
    (Code::StatusServer, "Status-Server"),
    (Code::DisconnectRequest, "Disconnect-Request"),
    (Code::DisconnectAck, "Disconnect-ACK"),
    (Code::DisconnectNak, "Disconnect-NAK"),
    (Code::CoaRequest, "CoA-Request"),
    (Code::CoaAck, "CoA-ACK"),
    (Code::CoaNak, "CoA-NAK"),
];

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(CODES.iter().find(|(code, _)| code == self).map_or("", |(_, name)| name))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub code: Code,
    pub identifier: u8,
    pub authenticator: Authenticator,
    pub attributes: Attributes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("{0} bytes are too few for a RADIUS header")]
    Short(usize),
    #[error("the packet says that it has {stated} bytes, and {received} arrived")]
    Length { stated: usize, received: usize },
    #[error("{0} is not a known RADIUS code")]
    Code(u8),
    #[error("an attribute's length is broken")]
    Attribute,
}

impl Packet {
    /// Bytes past the stated length are padding.
    pub fn parse(wire: &[u8]) -> Result<Self, Malformed> {
        let [code, identifier, high, low, authenticator @ ..] =
            *wire.first_chunk::<HEADER>().ok_or(Malformed::Short(wire.len()))?;
        let (code, _) = CODES.into_iter().find(|(known, _)| *known as u8 == code).ok_or(Malformed::Code(code))?;
        let stated = usize::from(u16::from_be_bytes([high, low]));
        let body = wire.get(HEADER..stated).filter(|_| stated <= MAX_PACKET);
        let body = body.ok_or(Malformed::Length { stated, received: wire.len() })?;
        let attributes = Attributes::parse(body).ok_or(Malformed::Attribute)?;
        Ok(Self { code, identifier, authenticator: Authenticator(authenticator), attributes })
    }

    /// The packet with `authenticator` in its header.
    pub(super) fn encode_with(&self, authenticator: Authenticator) -> BytesMut {
        let length = HEADER + self.attributes.wire().len();
        let mut wire = BytesMut::with_capacity(length);
        wire.put_slice(&[self.code as u8, self.identifier]);
        wire.put_u16(length as u16);
        wire.put_slice(&authenticator.0);
        wire.put_slice(self.attributes.wire());
        wire
    }
}
