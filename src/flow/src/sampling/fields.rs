//! The fields in which a record states a sampling rate, or names a sampler.

use super::{Samplers, SamplingRate};
use crate::element as ie;
use crate::layout::{FieldSlots, Record, Slot};
use crate::wire::little_endian;

/// A rate that is too high to be true, in either byte order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Implausible;

#[derive(Debug)]
pub struct RatePlan {
    /// Those that the template has, in order of preference.
    of_packets: Box<[Encoding]>,
    of_flows: Box<[Encoding]>,
    selector: Slot,
    sampler: Slot,
}

/// RFC 5477, section 8.2, for packets, and RFC 7014, section 9, for flows.
#[derive(Clone, Copy, Debug)]
enum Encoding {
    OneIn(Slot),
    OutOf {
        size: Slot,
        population: Slot,
    },
    /// In packets, flows or time.
    Systematic {
        taken: Slot,
        left_out: Slot,
    },
    Probability(Slot),
    /// The ranges include both ends.
    Hash {
        selected: [Slot; 2],
        output: [Slot; 2],
    },
}

impl RatePlan {
    pub fn compile(field_slots: &FieldSlots) -> Self {
        let slot = |element| field_slots.number(&[element]);
        let systematic = |taken, left_out| Encoding::Systematic { taken: slot(taken), left_out: slot(left_out) };
        let of_packets = [
            Encoding::OutOf { size: slot(ie::SAMPLING_SIZE), population: slot(ie::SAMPLING_POPULATION) },
            Encoding::OneIn(slot(ie::SAMPLING_INTERVAL)),
            Encoding::OneIn(slot(ie::SAMPLER_INTERVAL)),
            systematic(ie::PACKET_INTERVAL, ie::PACKET_SPACE),
            // Without the space, the interval can only be meant as in `samplingInterval`.
            Encoding::OneIn(slot(ie::PACKET_INTERVAL)),
            systematic(ie::TIME_INTERVAL, ie::TIME_SPACE),
            Encoding::Probability(slot(ie::SAMPLING_PROBABILITY)),
            Encoding::Hash {
                selected: [ie::HASH_SELECTED_MIN, ie::HASH_SELECTED_MAX].map(slot),
                output: [ie::HASH_OUTPUT_MIN, ie::HASH_OUTPUT_MAX].map(slot),
            },
        ];
        let of_flows =
            [systematic(ie::FLOW_INTERVAL, ie::FLOW_SPACE), systematic(ie::FLOW_TIME_INTERVAL, ie::FLOW_TIME_SPACE)];
        Self {
            of_packets: of_packets.into_iter().filter(Encoding::is_present).collect(),
            of_flows: of_flows.into_iter().filter(Encoding::is_present).collect(),
            selector: slot(ie::SELECTOR_ID),
            sampler: slot(ie::SAMPLER_ID),
        }
    }

    pub fn states_rate(&self) -> bool {
        !self.of_packets.is_empty() || !self.of_flows.is_empty()
    }

    /// `None` if the record leaves it unsaid, as a 0 does. RouterOS 6 writes its rate little-endian.
    pub fn rate<'a>(&self, record: &impl Record<'a>) -> Result<Option<SamplingRate>, Implausible> {
        match self.read(|slot| record.number(slot)) {
            Some(rate) if !rate.is_plausible() => {
                let swapped = self.read(|slot| little_endian(record.bytes(slot)));
                swapped.filter(|rate| rate.is_plausible()).map(Some).ok_or(Implausible)
            }
            as_sent => Ok(as_sent),
        }
    }

    pub fn names_sampler(&self) -> bool {
        self.selector.is_present() || self.sampler.is_present()
    }

    pub fn samplers<'a>(&self, record: &impl Record<'a>) -> Samplers {
        let id = |slot: Slot| slot.is_present().then(|| record.number(slot));
        Samplers { selector: id(self.selector), sampler: id(self.sampler) }
    }

    fn read(&self, number: impl Fn(Slot) -> u64) -> Option<SamplingRate> {
        let first = |encodings: &[Encoding]| encodings.iter().find_map(|encoding| encoding.read(&number));
        match (first(&self.of_packets), first(&self.of_flows)) {
            (Some(packets), Some(flows)) => Some(packets.then(flows)),
            (packets, flows) => packets.or(flows),
        }
    }
}

impl SamplingRate {
    /// The same for the one word in which an sFlow sample has its rate.
    pub(crate) fn from_word(word: u32) -> Result<Self, Implausible> {
        [word, word.swap_bytes()].into_iter().map(Self::one_in).find(|rate| rate.is_plausible()).ok_or(Implausible)
    }
}

impl Encoding {
    fn is_present(&self) -> bool {
        match *self {
            Self::OneIn(slot) | Self::Probability(slot) | Self::OutOf { population: slot, .. } => slot.is_present(),
            Self::Systematic { taken, left_out } => taken.is_present() && left_out.is_present(),
            Self::Hash { selected, output } => selected[1].is_present() && output[1].is_present(),
        }
    }

    fn read(self, number: impl Fn(Slot) -> u64) -> Option<SamplingRate> {
        match self {
            Self::OneIn(slot) => SamplingRate::new(1, number(slot)),
            Self::OutOf { size, population } => SamplingRate::new(number(size).max(1), number(population)),
            Self::Systematic { taken, left_out } => {
                SamplingRate::new(number(taken), number(taken).saturating_add(number(left_out)))
            }
            Self::Probability(slot) => {
                let bits = number(slot);
                let probability =
                    if slot.length() == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) };
                (probability > 0.0 && probability <= 1.0).then(|| SamplingRate::from_factor(probability.recip()))
            }
            Self::Hash { selected, output } => {
                let width = |[min, max]: [Slot; 2]| Some(number(max).checked_sub(number(min))?.saturating_add(1));
                SamplingRate::new(width(selected)?, width(output).filter(|values| *values > 1)?)
            }
        }
    }
}
