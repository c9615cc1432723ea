//! Counters since the last reading, kept small because every flow touches them.

use types::{Traffic, Usage};

const OCTET_BITS: u32 = 39;
const PACKET_BITS: u32 = 23;
/// Above each counter is a bit that only its overflow sets.
const PACKET_SHIFT: u32 = OCTET_BITS + 1;
const OVERFLOWS: u64 = 1 << OCTET_BITS | 1 << (PACKET_SHIFT + PACKET_BITS);

/// For each direction, up to 512 GiB and 8 million packets in one word. What does not fit takes the slow way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Unread([u64; 2]);

impl Unread {
    #[inline(always)]
    pub fn of(Usage { upload, download }: Usage) -> Option<Self> {
        let excess =
            (upload.octets | download.octets) >> OCTET_BITS | (upload.packets | download.packets) >> PACKET_BITS;
        let word = |traffic: Traffic| traffic.packets << PACKET_SHIFT | traffic.octets;
        (excess == 0).then_some(Self([word(upload), word(download)]))
    }

    #[inline(always)]
    pub fn checked_add(self, more: Self) -> Option<Self> {
        let sums = [self.0[0] + more.0[0], self.0[1] + more.0[1]];
        ((sums[0] | sums[1]) & OVERFLOWS == 0).then_some(Self(sums))
    }

    /// `part` must be included in it.
    #[inline(always)]
    pub fn without(self, part: Self) -> Self {
        Self([self.0[0] - part.0[0], self.0[1] - part.0[1]])
    }

    #[inline(always)]
    pub fn is_zero(self) -> bool {
        self.0[0] | self.0[1] == 0
    }

    #[inline(always)]
    pub fn usage(self) -> Usage {
        let traffic = |word: u64| Traffic { octets: word & ((1 << OCTET_BITS) - 1), packets: word >> PACKET_SHIFT };
        Usage { upload: traffic(self.0[0]), download: traffic(self.0[1]) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_is_exact_or_refused() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut counter = |bits: u32| [0, 1, 1 << (bits - 1), (1 << bits) - 1, 1 << bits, u64::MAX][rng.usize(..6)];
        let mut traffic = || Traffic { octets: counter(OCTET_BITS), packets: counter(PACKET_BITS) };
        for _ in 0..20_000 {
            let [one, other] = [(); 2].map(|()| Usage { upload: traffic(), download: traffic() });
            let mut sum = one;
            sum += other;
            let fits = [sum.upload, sum.download].iter().all(|own| own.octets < 1 << 39 && own.packets < 1 << 23);
            let added = Unread::of(one).zip(Unread::of(other)).and_then(|(one, other)| one.checked_add(other));
            assert_eq!(added.map(Unread::usage), fits.then_some(sum));
        }
    }
}
