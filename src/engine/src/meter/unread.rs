//! Counters since the last reading, kept small because every flow touches them.

use smallvec::SmallVec;
use types::{RatingGroup, Traffic, Usage};

const OCTET_BITS: u32 = 40;
const PACKET_BITS: u32 = 64 - OCTET_BITS;

/// For each direction, up to a tebibyte and 16 million packets in one word. What does not fit takes the slow way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unread([u64; 2]);

/// One meter's rating groups, in order. A counter stays once it is made, so that flows allocate nothing.
#[derive(Debug, Default)]
pub struct UnreadGroups(SmallVec<[Counter; 4]>);

#[derive(Clone, Copy, Debug)]
#[repr(Rust, packed(2))]
struct Counter {
    group: RatingGroup,
    unread: Unread,
}

impl Unread {
    #[inline]
    pub fn checked_add(self, Usage { upload, download }: Usage) -> Option<Self> {
        let sum = self.usage();
        let add = |sum: Traffic, more: Traffic| {
            let octets = sum.octets.saturating_add(more.octets);
            let packets = sum.packets.saturating_add(more.packets);
            (octets >> OCTET_BITS | packets >> PACKET_BITS == 0).then_some(packets << OCTET_BITS | octets)
        };
        Some(Self([add(sum.upload, upload)?, add(sum.download, download)?]))
    }

    #[inline]
    pub fn usage(self) -> Usage {
        let [upload, download] =
            self.0.map(|word| Traffic { octets: word & ((1 << OCTET_BITS) - 1), packets: word >> OCTET_BITS });
        Usage { upload, download }
    }
}

impl UnreadGroups {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Where the counter of `group` is, or belongs.
    #[inline]
    pub fn place(&self, group: RatingGroup) -> usize {
        self.0.partition_point(|counter| counter.group < group)
    }

    /// `usage` must have fitted the meter's own counters; it then fits a group's too.
    #[inline]
    pub fn add(&mut self, group: RatingGroup, usage: Usage) {
        let index = self.0.binary_search_by_key(&group, |counter| counter.group).unwrap_or_else(|index| {
            self.0.insert(index, Counter { group, unread: Unread::default() });
            index
        });
        let Counter { unread, .. } = self.0[index];
        self.0[index].unread = unread.checked_add(usage).unwrap_or(unread);
    }

    #[inline]
    pub fn with_traffic(&self) -> impl Iterator<Item = (RatingGroup, Usage)> {
        let all = self.0.iter().map(|&Counter { group, unread }| (group, unread));
        all.filter(|(_, unread)| *unread != Unread::default()).map(|(group, unread)| (group, unread.usage()))
    }

    #[inline]
    pub fn clear(&mut self) {
        for counter in &mut self.0 {
            counter.unread = Unread::default();
        }
    }
}
