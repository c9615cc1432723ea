//! What a running total adds to the one before it, whether it comes from a NAS, a flow or a batch.
//!
//! Each direction is judged alone, so a fall in one never bills the other again.

use std::cmp::Ordering;

use types::{Traffic, Usage};

pub const WRAP: u64 = 1 << 32;
/// No IP packet is longer.
const MAX_PACKET: u64 = 65_535;

/// What the peer says about a reading, beside its counters.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// How it lies in time against the last. `Equal` also stands for "too close to tell".
    pub order: Ordering,
    pub restart: Restart,
    /// The counters have 32 bits.
    pub may_wrap: bool,
}

/// Whether the counters have begun anew since the last reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    Stated,
    Possible,
    Excluded,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// It says nothing new.
    Older,
    Grew(Usage),
    /// All the counters have begun anew, so the reading counts whole.
    BeganAnew,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Movement {
    Rose(Traffic),
    Wrapped(Traffic),
    Reset,
    /// It is lower for no reason that we may assume, so the baseline stays.
    Lagged,
}

/// Moves `baseline` on to `reading`, and says what lay between them.
pub fn step(baseline: &mut Usage, reading: Usage, evidence: Evidence) -> Step {
    if evidence.order == Ordering::Less {
        return Step::Older;
    }
    let upload = movement(baseline.upload, reading.upload, evidence);
    let download = movement(baseline.download, reading.download, evidence);
    let went_on = |movement: Movement, before: Traffic| movement != Movement::Reset && before.octets > 0;
    let all_reset = [upload, download].contains(&Movement::Reset)
        && !went_on(upload, baseline.upload)
        && !went_on(download, baseline.download);
    if evidence.restart == Restart::Stated || all_reset {
        *baseline = reading;
        return Step::BeganAnew;
    }
    let growth = Usage {
        upload: upload.apply(&mut baseline.upload, reading.upload),
        download: download.apply(&mut baseline.download, reading.download),
    };
    if growth.is_zero() && [upload, download].contains(&Movement::Lagged) { Step::Older } else { Step::Grew(growth) }
}

fn movement(last: Traffic, next: Traffic, evidence: Evidence) -> Movement {
    let is_later = evidence.order == Ordering::Greater;
    let packets = packet_growth(last.packets, next.packets);
    if let Some(octets) = next.octets.checked_sub(last.octets) {
        return Movement::Rose(Traffic { octets, packets });
    }
    let over_wrap = next.octets.saturating_add(WRAP).checked_sub(last.octets).filter(|_| is_later && evidence.may_wrap);
    let has_packets = last.packets > 0 || next.packets > 0;
    // The packets in between must be able to hold the wrap. Without them, the shorter way round the circle is believed.
    let limit = if has_packets { packets.saturating_mul(MAX_PACKET) } else { WRAP / 2 - 1 };
    match over_wrap {
        Some(octets) if octets <= limit => Movement::Wrapped(Traffic { octets, packets }),
        _ if is_later && evidence.restart != Restart::Excluded => Movement::Reset,
        _ => Movement::Lagged,
    }
}

/// RADIUS has no high word for packets, so they wrap even where octets do not.
fn packet_growth(last: u64, next: u64) -> u64 {
    let over_wrap = || next.saturating_add(WRAP).checked_sub(last).filter(|packets| last < WRAP && *packets < WRAP / 2);
    next.checked_sub(last).or_else(over_wrap).unwrap_or(0)
}

impl Movement {
    /// Returns the growth.
    fn apply(self, baseline: &mut Traffic, reading: Traffic) -> Traffic {
        let growth = match self {
            Self::Rose(growth) if growth == Traffic::default() => return growth,
            Self::Lagged => return Traffic::default(),
            Self::Rose(growth) | Self::Wrapped(growth) => growth,
            Self::Reset => reading,
        };
        *baseline = reading;
        growth
    }
}
