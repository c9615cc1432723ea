//! How a vendor lays out the parts of its Vendor-Specific attribute: `format=1,1` and its relatives.

use std::iter;

use bytes::{BufMut, BytesMut};

use crate::value::unsigned;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VendorFormat {
    pub(super) type_bytes: u8,
    pub(super) length_bytes: u8,
    pub(super) continuation: bool,
}

impl VendorFormat {
    pub const USUAL: Self = Self { type_bytes: 1, length_bytes: 1, continuation: false };

    pub(super) fn parse(text: &str) -> Option<Self> {
        match text.strip_prefix("format=")?.as_bytes() {
            [kind @ (b'1' | b'2' | b'4'), b',', length @ b'0'..=b'2'] => {
                Some(Self { type_bytes: kind - b'0', length_bytes: length - b'0', continuation: false })
            }
            b"1,1,c" => Some(Self { continuation: true, ..Self::USUAL }),
            _ => None,
        }
    }

    /// The parts of `body`, up to the first whose length is broken.
    pub fn walk(self, mut body: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
        iter::from_fn(move || {
            let (number, rest) = body.split_at_checked(self.type_bytes.into())?;
            let length = unsigned(rest.get(..self.length_bytes.into())?).map_or(body.len(), |length| length as usize);
            let (part, rest) = body.split_at_checked(length)?;
            body = rest;
            Some((unsigned(number)? as u32, part.get(self.header()..)?))
        })
    }

    pub fn write(self, number: u32, value: &[u8], out: &mut BytesMut) {
        out.put_uint(number.into(), self.type_bytes.into());
        out.put_uint((self.header() + value.len()) as u64, self.length_bytes.into());
        out.put_bytes(0, self.continuation.into());
        out.put_slice(value);
    }

    pub fn header(self) -> usize {
        usize::from(self.type_bytes + self.length_bytes) + usize::from(self.continuation)
    }
}
