//! What sessions' counters have grown by. There may be millions of these a second, so they are packed by hand.
//!
//! An entry has, in this order:
//! - a varint: the zigzag distance from the slot of the last entry, above a bit each for a source and a rating group;
//! - that group and that source, as varints;
//! - a byte with two bits for the size of each counter, from the lowest bits up;
//! - the octets and packets of the upload, and those of the download, each in so many little-endian bytes.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Damaged, Traffic, Usage};

const OCTET_SIZES: [usize; 4] = [0, 2, 3, 8];
const PACKET_SIZES: [usize; 4] = [0, 1, 2, 8];
const SIZES: [[usize; 4]; 4] = [OCTET_SIZES, PACKET_SIZES, OCTET_SIZES, PACKET_SIZES];
/// The byte of sizes, and four whole counters.
const LONGEST: usize = 33;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Growth {
    pub slot: u32,
    /// The usage counts there as well as in the session's totals.
    pub group: Option<u16>,
    /// The session's traffic comes from this source now, and did not before.
    pub via: Option<u16>,
    pub usage: Usage,
}

#[derive(Default)]
pub struct GrowthWriter {
    bytes: Vec<u8>,
    last_slot: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PackedGrowth(Vec<u8>);

impl GrowthWriter {
    #[inline(always)]
    pub fn push(&mut self, Growth { slot, group, via, usage: Usage { upload, download } }: Growth) {
        let step = i64::from(slot) - i64::from(std::mem::replace(&mut self.last_slot, slot));
        let flags = u64::from(via.is_some()) << 1 | u64::from(group.is_some());
        self.push_varint((step << 1 ^ step >> 63).cast_unsigned() << 2 | flags);
        if let Some(group) = group {
            self.push_varint(group.into());
        }
        if let Some(via) = via {
            self.push_varint(via.into());
        }
        let counters = [upload.octets, upload.packets, download.octets, download.packets];
        let sized = [
            size_of_counter(upload.octets, OCTET_SIZES),
            size_of_counter(upload.packets, PACKET_SIZES),
            size_of_counter(download.octets, OCTET_SIZES),
            size_of_counter(download.packets, PACKET_SIZES),
        ];
        // The sizes cannot be predicted, so each counter is written whole, and the next one overwrites its zeros.
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; LONGEST]);
        let entry = &mut self.bytes[start..start + LONGEST];
        entry[0] = sized[0].0 | sized[1].0 << 2 | sized[2].0 << 4 | sized[3].0 << 6;
        let mut length = 1;
        for (counter, (_, size)) in counters.into_iter().zip(sized) {
            entry[length..length + 8].copy_from_slice(&counter.to_le_bytes());
            length += size;
        }
        self.bytes.truncate(start + length);
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn finish(self) -> PackedGrowth {
        PackedGrowth(self.bytes)
    }

    #[inline(always)]
    fn push_varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.bytes.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.bytes.push(number as u8);
    }
}

impl PackedGrowth {
    #[inline]
    pub fn for_each(&self, mut each: impl FnMut(Growth)) -> Result<(), Damaged> {
        let mut rest = self.0.as_slice();
        let mut slot = 0;
        while !rest.is_empty() {
            let growth =
                take_entry(&mut rest, slot).ok_or_else(|| Damaged("the growth of a session is garbled".into()))?;
            slot = growth.slot;
            each(growth);
        }
        Ok(())
    }
}

/// The code of the smallest of `sizes` that holds it, and that size.
#[inline(always)]
fn size_of_counter(counter: u64, sizes: [usize; 4]) -> (u8, usize) {
    let mut code = 0;
    let mut size = 0;
    for step in 0..3 {
        let exceeds = counter >> (8 * sizes[step]) != 0;
        code += u8::from(exceeds);
        size += usize::from(exceeds) * (sizes[step + 1] - sizes[step]);
    }
    (code, size)
}

#[inline(always)]
fn take_entry(rest: &mut &[u8], last_slot: u32) -> Option<Growth> {
    let head = take_varint(rest)?;
    let step = (head >> 3).cast_signed() ^ -(head >> 2 & 1).cast_signed();
    let slot = u32::try_from(i64::from(last_slot) + step).ok()?;
    let group = if head & 1 == 1 { Some(u16::try_from(take_varint(rest)?).ok()?) } else { None };
    let via = if head & 2 == 2 { Some(u16::try_from(take_varint(rest)?).ok()?) } else { None };
    let codes = usize::from(*rest.split_off_first()?);
    let mut counters = [0; 4];
    for (place, counter) in counters.iter_mut().enumerate() {
        *counter = take_counter(rest, SIZES[place][codes >> (2 * place) & 3])?;
    }
    let [upload, download] = [0, 2].map(|first| Traffic { octets: counters[first], packets: counters[first + 1] });
    Some(Growth { slot, group, via, usage: Usage { upload, download } })
}

#[inline(always)]
fn take_counter(rest: &mut &[u8], size: usize) -> Option<u64> {
    let word =
        rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)));
    *rest = rest.get(size..)?;
    Some(u64::from_le_bytes(word) & ((1u128 << (8 * size)) - 1) as u64)
}

#[inline(always)]
fn take_varint(rest: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = *rest.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

// By hand, so that the bytes are copied at once and not one by one.
impl Serialize for PackedGrowth {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for PackedGrowth {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(bytes.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unpack(packed: &PackedGrowth) -> Result<Vec<Growth>, Damaged> {
        let mut all = Vec::new();
        packed.for_each(|growth| all.push(growth)).map(|()| all)
    }

    #[test]
    fn entries_of_every_size_come_back_and_none_that_is_cut_short_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut number = || rng.u64(..).unbounded_shr(rng.u32(..=64));
        for _ in 0..500 {
            let mut writer = GrowthWriter::default();
            let mut written = Vec::new();
            let mut ends = vec![0];
            for _ in 0..4 {
                let [upload, download] = [(); 2].map(|()| Traffic { octets: number(), packets: number() });
                let [group, via] = [(); 2].map(|()| Some(number() as u16).filter(|number| number % 3 != 1));
                let growth = Growth { slot: number() as u32, group, via, usage: Usage { upload, download } };
                writer.push(growth);
                written.push(growth);
                ends.push(writer.len());
            }
            let packed = writer.finish();
            for length in 0..=packed.0.len() {
                let whole = ends.iter().position(|end| *end == length).map(|count| written[..count].to_vec());
                assert_eq!(unpack(&PackedGrowth(packed.0[..length].into())).ok(), whole);
            }
        }
    }
}
