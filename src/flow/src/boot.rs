//! An IPFIX exporter's uptime, which its headers lack, and which flow times in fields 21 and 22 count from.

use super::times::Clock;

/// Milliseconds. An estimate rests on the flows of one or two such spans, so that a wrong one passes.
const SPAN: u64 = 10 * 60_000;
/// No device keeps ended flows so long, so it is the estimate that is wrong.
const MAX_LAG: i32 = 3_600_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Boot {
    #[default]
    Unknown,
    /// In Unix milliseconds by the exporter's clock, from an options record.
    Announced(u64),
    Estimated(Estimate),
}

/// No flow ends in the future, so the one that ended last shows the uptime best.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Estimate {
    /// The uptime less our time, in the span that `began` and in the one before it.
    pub offset: u32,
    pub earlier_offset: u32,
    pub began: u64,
}

impl Boot {
    /// A flow that we `heard` of had ended at this uptime.
    pub fn note_end(&mut self, end: u32, heard: u64) {
        let offset = end.wrapping_sub(heard as u32);
        match self {
            Self::Announced(_) => {}
            Self::Estimated(estimate) if estimate.best().wrapping_sub(offset).cast_signed() <= MAX_LAG => {
                if heard >= estimate.began.saturating_add(SPAN) {
                    *estimate = Estimate { offset, earlier_offset: estimate.offset, began: heard };
                }
                estimate.offset = later(estimate.offset, offset);
            }
            _ => *self = Self::Estimated(Estimate { offset, earlier_offset: offset, began: heard }),
        }
    }

    /// At the export of a message.
    pub fn uptime(self, clock: Clock, heard: u64) -> Option<u32> {
        match self {
            Self::Unknown => None,
            Self::Announced(boot) => Some(clock.uptime_since(boot)),
            Self::Estimated(estimate) => Some(estimate.best().wrapping_add(heard as u32)),
        }
    }
}

impl Estimate {
    fn best(self) -> u32 {
        later(self.offset, self.earlier_offset)
    }
}

/// Of two uptimes, which wrap.
pub fn later(one: u32, other: u32) -> u32 {
    if other.wrapping_sub(one).cast_signed() > 0 { other } else { one }
}
