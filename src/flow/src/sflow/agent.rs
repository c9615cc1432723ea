//! What an sFlow agent's samples show about the agent itself.

use std::collections::BTreeMap;

use crate::packet::IpPacket;

/// A switch has one for each port.
pub const MAX_DATA_SOURCES: usize = 4096;
/// What agents may add to the captured header when they give its length: a checksum and a few tags.
const MAX_TRAILER: usize = 16;
const JUMBO_PACKET: usize = 9216;

#[derive(Debug, Default)]
pub struct Agent {
    pub frame_lengths: FrameLengths,
    /// By sub-agent and data source.
    drops: BTreeMap<(u32, (u32, u32)), Drops>,
}

/// Some Junos releases give the length of the sampled header in place of the frame's. One such sample looks just like
/// a short frame with a forged IP length, so it is believed only of an agent that has never shown a longer frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FrameLengths {
    #[default]
    Unknown,
    Whole,
    Cut,
}

/// What a sample says of its frame, in octets.
#[derive(Clone, Copy)]
pub struct Frame {
    pub length: usize,
    pub stripped: usize,
    pub captured: usize,
    pub link_header: usize,
}

#[derive(Debug)]
struct Drops {
    total: u32,
    heard: u64,
}

impl Agent {
    /// If samples have been dropped, returns since when. The first total may be of any age, and only sets the baseline.
    pub fn note_drops(&mut self, sub_agent: u32, data_source: (u32, u32), total: u32, now: u64) -> Option<u64> {
        let key = (sub_agent, data_source);
        let Some(last) = self.drops.get_mut(&key) else {
            if self.drops.len() < MAX_DATA_SOURCES {
                self.drops.insert(key, Drops { total, heard: now });
            }
            return None;
        };
        let since = std::mem::replace(&mut last.heard, now);
        if total.wrapping_sub(last.total).cast_signed() <= 0 {
            return None;
        }
        last.total = total;
        Some(since)
    }

    /// Its counters begin at zero, and it may run other software.
    pub fn restart(&mut self, sub_agent: u32) {
        self.frame_lengths = FrameLengths::Unknown;
        for (_, drops) in self.drops.iter_mut().filter(|((own, _), _)| *own == sub_agent) {
            drops.total = 0;
        }
    }
}

impl FrameLengths {
    /// Learns from the sample, and returns how long its IP packet was.
    pub fn ip_length(&mut self, packet: &IpPacket<'_>, frame: Frame) -> usize {
        if frame.length > frame.captured.saturating_add(frame.stripped).saturating_add(MAX_TRAILER) {
            *self = Self::Whole;
        }
        let fills_header = frame.captured >= 128 || matches!(frame.captured, 64 | 96);
        match packet.length {
            Some(length)
                if *self != Self::Whole
                    && fills_header
                    && (1..length).contains(&frame.length)
                    && length <= JUMBO_PACKET =>
            {
                *self = Self::Cut;
                length
            }
            _ => packet.length_in_frame(frame.length, frame.stripped.saturating_add(frame.link_header)),
        }
    }
}
