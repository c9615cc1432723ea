//! The wire form of fixed-size attribute values (RFC 8044).

use std::net::{Ipv4Addr, Ipv6Addr};

use bytes::{BufMut, BytesMut};
use ipnet::Ipv6Net;

pub trait Value: Sized {
    fn encode(&self, out: &mut BytesMut);
    fn decode(wire: &[u8]) -> Option<Self>;
}

impl Value for u32 {
    fn encode(&self, out: &mut BytesMut) {
        out.put_u32(*self);
    }

    fn decode(wire: &[u8]) -> Option<Self> {
        wire.try_into().ok().map(Self::from_be_bytes)
    }
}

impl Value for Ipv4Addr {
    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(&self.octets());
    }

    fn decode(wire: &[u8]) -> Option<Self> {
        u32::decode(wire).map(Self::from)
    }
}

impl Value for Ipv6Addr {
    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(&self.octets());
    }

    fn decode(wire: &[u8]) -> Option<Self> {
        <[u8; 16]>::try_from(wire).ok().map(Self::from)
    }
}

/// RFC 3162 2.3. A sender may leave out the prefix's trailing zeros; we send all 16 bytes, which every reader takes.
impl Value for Ipv6Net {
    fn encode(&self, out: &mut BytesMut) {
        out.put_slice(&[0, self.prefix_len()]);
        self.network().encode(out);
    }

    fn decode(wire: &[u8]) -> Option<Self> {
        let [_reserved, length, prefix @ ..] = wire else { return None };
        if prefix.len() * 8 < usize::from(*length) {
            return None;
        }
        let mut octets = [0; 16];
        octets.get_mut(..prefix.len())?.copy_from_slice(prefix);
        Self::new(octets.into(), *length).ok().map(|net| net.trunc())
    }
}

/// A big-endian integer of one to eight bytes.
pub fn unsigned(wire: &[u8]) -> Option<u64> {
    (1..=8).contains(&wire.len()).then(|| wire.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
}
