//! Acct-Session-Id.

use std::fmt;

/// 64 random bits drawn for each run of the gateway, then a 32-bit serial; 24 hex digits on the wire.
///
/// It depends on no clock and on nothing stored, so neither a clock step nor a wiped state directory repeats one.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SessionId(pub(crate) [u8; 12]);

pub struct SessionIds {
    next: u128,
}

impl SessionIds {
    pub fn new(random: u64) -> Self {
        Self { next: u128::from(random) << 32 }
    }

    pub fn issue(&mut self) -> SessionId {
        self.next += 1;
        let [_, _, _, _, id @ ..] = self.next.to_be_bytes();
        SessionId(id)
    }
}

impl SessionId {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() == 24 && !text.starts_with('+'))?;
        let [_, _, _, _, id @ ..] = u128::from_str_radix(text, 16).ok()?.to_be_bytes();
        Some(Self(id))
    }

    pub fn serial(self) -> u32 {
        let [.., a, b, c, d] = self.0;
        u32::from_be_bytes([a, b, c, d])
    }

    pub fn digits(self) -> [u8; 24] {
        std::array::from_fn(|index| {
            let byte = self.0[index / 2];
            b"0123456789ABCDEF"[usize::from(if index % 2 == 0 { byte >> 4 } else { byte & 15 })]
        })
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.digits()))
    }
}

impl fmt::Debug for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
