//! Missing sequence numbers become a gap once it is too late for their messages to come.

use crate::gap::{GapCause, Gaps, Lost};
use crate::header::Protocol;

/// Milliseconds by which a message may be overtaken.
const REORDER_WAIT: u64 = 1_000;

/// Of one stream.
#[derive(Debug, Default)]
pub struct Losses {
    /// When its last message came.
    pub heard: u64,
    /// That was before this process began.
    pub is_resumed: bool,
    doubt: Option<Doubt>,
    /// How many of the sequence's lost numbers are in gaps.
    in_gaps: u64,
}

#[derive(Debug)]
struct Doubt {
    cause: GapCause,
    from: u64,
    to: u64,
    settles: u64,
}

impl Losses {
    pub fn note_message(&mut self, shows_loss: bool, now: u64) {
        let from = std::mem::replace(&mut self.heard, now);
        let (cause, wait) = match std::mem::take(&mut self.is_resumed) {
            true => (GapCause::WhileAway, 0),
            false => (GapCause::Sequence, REORDER_WAIT),
        };
        if shows_loss {
            self.doubt.get_or_insert(Doubt { cause, from, to: now, settles: now + wait }).to = now;
        }
    }

    /// `lost` is the sequence's count, which falls when a late message comes.
    pub fn settle(&mut self, lost: u64, protocol: Protocol, now: u64, gaps: &mut Gaps) {
        let Some(Doubt { cause, from, to, .. }) = self.doubt.take_if(|doubt| doubt.settles <= now) else { return };
        let more = lost.saturating_sub(std::mem::replace(&mut self.in_gaps, lost));
        if more > 0 {
            gaps.add(cause, from, to).lost += match protocol {
                Protocol::Netflow5 | Protocol::Ipfix => Lost { records: more, datagrams: 0 },
                Protocol::Netflow9 | Protocol::Sflow5 => Lost { records: 0, datagrams: more },
            };
        }
    }
}
