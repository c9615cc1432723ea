//! Where decoded flows go, and the short way that most of them can take.

use std::net::IpAddr;

use super::record::{Age, Counters, Facts, Flow};
use super::sampling::SamplingRate;
use super::settings::Direction;

/// The most records that are read together. A datagram of the usual size holds no more.
pub const CHUNK_RECORDS: usize = 32;

pub trait Sink {
    /// Whether it is to be offered [`PlainFlows`].
    const TAKES_PLAIN: bool = false;

    fn take(&mut self, flow: &Flow<'_>);

    /// Takes records without the cost of a whole [`Flow`] each, and marks those that must come to
    /// [`take`](Self::take) after all.
    fn take_plain(&mut self, _: PlainFlows<'_, impl Bits, impl RecordChunk<Item: Remote>>) -> Declined {
        [true; CHUNK_RECORDS]
    }
}

/// For each record of a chunk.
pub type Declined = [bool; CHUNK_RECORDS];

/// Up to [`CHUNK_RECORDS`] records in a row. A few short passes over them cost less than one that does everything, because
/// what a pass needs stays in registers.
pub trait RecordChunk: ExactSizeIterator + Clone {}

impl<I: ExactSizeIterator + Clone> RecordChunk for I {}

/// Records with one address at each end and a delta from source to destination, and nothing else that bears on a bill.
pub struct PlainFlows<'a, A, R> {
    pub flows: &'a [PlainFlow<A>],
    /// The rest of each.
    pub remotes: R,
    pub sampling_rate: SamplingRate,
    /// As in [`Flow::clock`].
    pub clock: u64,
}

#[derive(Clone, Copy, Default)]
pub struct PlainFlow<A> {
    /// The source and the destination.
    pub addresses: [A; 2],
    pub counters: Counters,
    pub age: Option<Age>,
}

/// An address of one family as a number, which stays in a register where an `IpAddr` would go through memory.
pub trait Bits: Copy + Default {
    fn read(bytes: &[u8]) -> Option<Self>;
    fn address(self) -> IpAddr;
}

/// What rules ask about a flow. It is read only when asked for. An `end` is 0 for the source and 1 for the destination.
pub trait Remote {
    fn port(&self, end: usize) -> u16;
    fn as_number(&self, end: usize) -> u32;
    fn interface(&self, end: usize) -> u32;
    fn protocol(&self) -> u8;
    fn tos(&self) -> u8;
    fn direction(&self) -> Option<Direction>;

    fn facts(&self) -> Facts {
        Facts::default()
    }
}

/// A record, with what the enricher has found out about it.
pub struct WithFacts<R>(pub R, pub Facts);

/// A sink that looks at every flow whole.
pub struct Each<F>(pub F);

impl<F: FnMut(&Flow<'_>)> Sink for Each<F> {
    fn take(&mut self, flow: &Flow<'_>) {
        self.0(flow);
    }
}

impl Flow<'_> {
    /// Overwrites all in which the plain records of one set differ.
    #[inline(always)]
    pub fn set_plain(&mut self, plain: &PlainFlow<impl Bits>, rest: &impl Remote) {
        for (number, end) in [&mut self.source, &mut self.destination].into_iter().enumerate() {
            end.address = Some(plain.addresses[number].address());
            end.port = rest.port(number);
            end.as_number = rest.as_number(number);
            end.interface = rest.interface(number);
        }
        self.protocol = rest.protocol();
        self.tos = rest.tos();
        self.direction = rest.direction();
        self.forward = plain.counters;
        self.age = plain.age;
    }
}

impl Bits for u32 {
    #[inline(always)]
    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().copied().map(Self::from_be_bytes)
    }

    #[inline(always)]
    fn address(self) -> IpAddr {
        IpAddr::V4(self.into())
    }
}

impl Bits for u128 {
    #[inline(always)]
    fn read(bytes: &[u8]) -> Option<Self> {
        bytes.first_chunk().copied().map(Self::from_be_bytes)
    }

    #[inline(always)]
    fn address(self) -> IpAddr {
        IpAddr::V6(self.into())
    }
}

impl Remote for &Flow<'_> {
    fn port(&self, end: usize) -> u16 {
        self.end(end).port
    }

    fn as_number(&self, end: usize) -> u32 {
        self.end(end).as_number
    }

    fn interface(&self, end: usize) -> u32 {
        self.end(end).interface
    }

    fn protocol(&self) -> u8 {
        self.protocol
    }

    fn tos(&self) -> u8 {
        self.tos
    }

    fn direction(&self) -> Option<Direction> {
        self.direction
    }

    fn facts(&self) -> Facts {
        self.facts
    }
}

impl<R: Remote> Remote for WithFacts<R> {
    #[inline(always)]
    fn port(&self, end: usize) -> u16 {
        self.0.port(end)
    }

    fn as_number(&self, end: usize) -> u32 {
        self.0.as_number(end)
    }

    fn interface(&self, end: usize) -> u32 {
        self.0.interface(end)
    }

    fn protocol(&self) -> u8 {
        self.0.protocol()
    }

    fn tos(&self) -> u8 {
        self.0.tos()
    }

    fn direction(&self) -> Option<Direction> {
        self.0.direction()
    }

    fn facts(&self) -> Facts {
        self.1
    }
}
