//! What has been seen of each of an exporter's streams.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::header::{StreamKey, Transport};
use super::sampling::RateInUse;
use super::sequence::Sequence;

/// A large router has a stream or two for each line card.
pub const MAX_STREAMS: usize = 256;

#[derive(Debug, Default)]
pub struct Stream {
    pub sequence: Sequence,
    pub datagrams: u64,
    pub records: u64,
    pub repeated: u64,
    pub malformed: u64,
    pub last_heard: u64,
    /// When the exporter started, by its own clock, if an options record has said so.
    pub boot: Option<u64>,
    pub rate: Option<RateInUse>,
}

#[derive(Debug, Default)]
pub struct Streams(HashMap<StreamKey, Stream, FixedState>);

impl Streams {
    /// Returns whether another stream had to make room: the one silent for longest. Its templates stay.
    pub fn touch(&mut self, key: StreamKey, now: u64) -> bool {
        let full = self.0.len() >= MAX_STREAMS && !self.0.contains_key(&key);
        if full && let Some((&stalest, _)) = self.0.iter().min_by_key(|(key, stream)| (stream.last_heard, **key)) {
            self.0.remove(&stalest);
        }
        self.0.entry(key).or_default().last_heard = now;
        full
    }

    pub fn get(&mut self, key: StreamKey) -> Option<&mut Stream> {
        self.0.get_mut(&key)
    }

    pub fn iter(&self) -> impl Iterator<Item = (StreamKey, &Stream)> {
        self.0.iter().map(|(&key, stream)| (key, stream))
    }

    /// The counts stay for the report, but a new connection from the same port numbers its messages afresh.
    pub fn close(&mut self, transport: Transport) {
        for (_, stream) in self.0.iter_mut().filter(|(key, _)| key.transport == transport) {
            stream.sequence.end();
            stream.boot = None;
        }
    }
}
