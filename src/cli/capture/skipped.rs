//! The packets of a capture that could not be used.

use std::fmt;

/// What may have held messages, but could not be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Skipped {
    /// Packets that the snap length cut.
    pub cut: u64,
    /// Datagrams with a fragment missing.
    pub incomplete: u64,
    /// Packets of a link type that is not supported.
    pub unknown_link: u64,
    /// Places where an IPFIX stream misses a segment, or ends within a message.
    pub tcp_gaps: u64,
}

impl Skipped {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_empty() {
            return f.write_str("nothing was skipped");
        }
        let kinds = [
            (self.cut, "packet", "cut by the snap length (capture with `-s 0`)"),
            (self.incomplete, "datagram", "with fragments missing (filter the capture by host, not by port)"),
            (self.unknown_link, "packet", "of an unsupported link type (capture on Ethernet, or with `-i any`)"),
            (self.tcp_gaps, "part", "of IPFIX over TCP with segments missing or out of order"),
        ];
        let mut separator = "skipped";
        for (count, noun, cause) in kinds.into_iter().filter(|&(count, _, _)| count > 0) {
            write!(f, "{separator} {count} {noun}{} {cause}", if count == 1 { "" } else { "s" })?;
            separator = ";";
        }
        Ok(())
    }
}
