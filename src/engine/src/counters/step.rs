//! What a running total adds to the one before it, whether it comes from a NAS, a flow or a batch.
//!
//! Each direction is judged alone, so a fall in one never bills the other again.

use std::cmp::Ordering;
use std::time::Duration;

use types::{Traffic, Usage};

pub const WRAP: u64 = 1 << 32;
/// Packets may be this long on average: twice as long as so far, within these.
const PACKET_BYTES: [u64; 2] = [2048, 65_535];
/// Traffic may be this many times as fast as so far.
const BURST: u128 = 8;

/// What the peer says about a reading, beside its counters.
#[derive(Clone, Copy, Debug)]
pub struct Evidence {
    /// How it lies in time against the last. `Equal` also stands for "too close to tell".
    pub order: Ordering,
    pub restart: Restart,
    /// The reading has 32 bits. The baseline counts on past them.
    pub may_wrap: bool,
    /// How long the counters had run at the last reading, and at this one.
    pub ages: Option<(Duration, Duration)>,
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
    Reset,
    /// It is lower for no reason that we may assume, so the baseline stays.
    Lagged,
    /// It is zero or absent, as from a device that cannot read it for a moment.
    Silent,
}

/// Moves `baseline` on to `reading`, and says what lay between them.
pub fn step(baseline: &mut Usage, reading: Usage, evidence: Evidence) -> Step {
    // A device that cannot read its counters for a moment sends zeros.
    if evidence.order == Ordering::Less || (reading.octets().0 == 0 && evidence.restart != Restart::Stated) {
        return Step::Older;
    }
    let upload = movement(baseline.upload, reading.upload, evidence);
    let download = movement(baseline.download, reading.download, evidence);
    let went_on =
        |movement, before: Traffic| !matches!(movement, Movement::Reset | Movement::Silent) && before.octets > 0;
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
    let packets = packet_growth(last.packets, next.packets);
    if let Some(octets) = next.octets.checked_sub(last.octets) {
        return Movement::Rose(Traffic { octets, packets });
    }
    if next == Traffic::default() {
        return Movement::Silent;
    }
    let is_later = evidence.order == Ordering::Greater;
    let growth = Traffic { octets: next.octets.wrapping_sub(last.octets) % WRAP, packets };
    let goes_on = next.octets >= last.octets % WRAP || has_wrapped(last, next, growth, evidence.ages);
    // Where times do not tell which reading is the later, packets may.
    let has_same_packets = next.packets == last.packets % WRAP;
    let seems_later = packets > 0 || has_same_packets && growth.octets < WRAP / 2;
    if evidence.may_wrap && goes_on && (is_later || seems_later) {
        return Movement::Rose(growth);
    }
    if is_later && evidence.restart != Restart::Excluded { Movement::Reset } else { Movement::Lagged }
}

/// Whether the `growth` that a wrap would mean can be true. If not, the counter has begun anew.
fn has_wrapped(last: Traffic, next: Traffic, growth: Traffic, ages: Option<(Duration, Duration)>) -> bool {
    if last.packets > 0 || next.packets > 0 {
        let [shortest, longest] = PACKET_BYTES;
        let so_far = last.octets / last.packets.max(1);
        return growth.octets <= growth.packets.saturating_mul(so_far.saturating_mul(2).clamp(shortest, longest));
    }
    let Some((before, now)) = ages.filter(|(before, now)| !before.is_zero() && before < now) else {
        // The shorter way round the circle.
        return growth.octets < WRAP / 2;
    };
    let expected = u128::from(last.octets) * (now - before).as_millis() / before.as_millis().max(1);
    // What the counter shows now has passed either way, and tells of the rate too.
    u128::from(growth.octets) <= (BURST * expected).max(2 * u128::from(next.octets))
}

/// RADIUS has no high word for packets, so they wrap even where octets do not.
fn packet_growth(last: u64, next: u64) -> u64 {
    let over_wrap = || Some(next.wrapping_sub(last) % WRAP).filter(|packets| next < WRAP && *packets < WRAP / 2);
    next.checked_sub(last).or_else(over_wrap).unwrap_or(0)
}

impl Movement {
    /// Returns the growth.
    fn apply(self, baseline: &mut Traffic, reading: Traffic) -> Traffic {
        match self {
            Self::Lagged | Self::Silent => Traffic::default(),
            Self::Rose(growth) if growth == Traffic::default() => growth,
            Self::Rose(growth) => {
                let packets =
                    if growth.packets > 0 { baseline.packets.saturating_add(growth.packets) } else { reading.packets };
                *baseline = Traffic { octets: baseline.octets.saturating_add(growth.octets), packets };
                growth
            }
            Self::Reset => {
                *baseline = reading;
                reading
            }
        }
    }
}
