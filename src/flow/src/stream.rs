//! What has been seen of each of an exporter's streams.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::boot::Boot;
use super::gap::Gaps;
use super::header::{Protocol, StreamKey, Transport};
use super::losses::Losses;
use super::restart::{Mark, RestartDetector};
use super::sampling::RateInUse;
use super::sequence::{MessageNumber, Sequence};

/// A large router has a stream or two for each line card.
pub const MAX_STREAMS: usize = 256;

#[derive(Debug, Default)]
pub struct Stream {
    pub sequence: Sequence,
    pub losses: Losses,
    pub datagrams: u64,
    pub records: u64,
    pub repeated: u64,
    pub malformed: u64,
    pub last_heard: u64,
    /// The number of its last message among all of the exporter's.
    pub last_message: u64,
    pub restarts: RestartDetector,
    pub boot: Boot,
    pub rate: Option<RateInUse>,
}

/// What shows whether a stream's exporter has restarted while we were down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedStream {
    pub stream: StreamKey,
    pub mark: Mark,
    pub boot: Boot,
}

/// What shows how much a stream has sent while we were down.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedSequence {
    pub(crate) stream: StreamKey,
    pub(crate) front: MessageNumber,
    pub(crate) is_inclusive: bool,
    pub(crate) heard: u64,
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

    /// The stream of the same domain that was heard last on another UDP port.
    pub fn predecessor(&self, key: StreamKey) -> Option<&Stream> {
        let others = self.iter().filter(|(other, _)| *other != key && other.merged(true) == key.merged(true));
        others.map(|(_, stream)| stream).max_by_key(|stream| (stream.last_message, stream.last_heard))
    }

    /// Those that have templates to keep.
    pub fn save(&mut self) -> Vec<SavedStream> {
        let kept = self.0.iter_mut().filter(|(key, _)| {
            matches!((key.transport, key.protocol), (Transport::Udp { .. }, Protocol::Netflow9 | Protocol::Ipfix))
        });
        let saved = |(key, own): (&StreamKey, &mut Stream)| {
            Some(SavedStream { stream: *key, mark: own.restarts.save()?, boot: own.boot })
        };
        let mut streams: Vec<SavedStream> = kept.filter_map(saved).collect();
        streams.sort_by_key(|saved| saved.stream);
        streams
    }

    pub fn save_sequences(&self) -> Vec<SavedSequence> {
        let saved = |(stream, own): (StreamKey, &Stream)| {
            let (front, is_inclusive) =
                own.sequence.save().filter(|_| matches!(stream.transport, Transport::Udp { .. }))?;
            Some(SavedSequence { stream, front, is_inclusive, heard: own.losses.heard })
        };
        self.iter().filter_map(saved).collect()
    }

    pub fn restore_sequence(&mut self, SavedSequence { stream, front, is_inclusive, heard }: SavedSequence) {
        self.touch(stream, heard);
        if let Some(stream) = self.get(stream) {
            stream.sequence = Sequence::restored(front, is_inclusive);
            stream.losses.heard = heard;
            stream.losses.is_resumed = true;
        }
    }

    pub fn settle_losses(&mut self, now: u64, gaps: &mut Gaps) {
        for (key, stream) in &mut self.0 {
            stream.losses.settle(stream.sequence.lost, key.protocol, now, gaps);
        }
    }

    /// What has been heard since takes precedence.
    pub fn restore(&mut self, SavedStream { stream, mark, boot }: SavedStream) {
        if self.0.len() < MAX_STREAMS {
            let restarts = RestartDetector::restored(mark);
            self.0.entry(stream).or_insert(Stream { last_heard: mark.heard, restarts, boot, ..Stream::default() });
        }
    }

    /// The counts stay for the report, but a new connection from the same port numbers its messages afresh.
    ///
    /// Returns the streams that have ended, each with its last message.
    pub fn close(&mut self, transport: Transport) -> Vec<(StreamKey, u64)> {
        let mut closed = Vec::new();
        for (key, stream) in self.0.iter_mut().filter(|(key, _)| key.transport == transport) {
            stream.sequence.end();
            stream.restarts = RestartDetector::default();
            stream.boot = Boot::Unknown;
            closed.push((*key, stream.last_message));
        }
        closed
    }
}
