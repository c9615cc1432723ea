//! The short way through a set: a chunk of records at a time, and of each only what a bill needs.

use std::marker::PhantomData;

use super::general::SetReader;
use super::{FlowPlan, SetStats};
use crate::layout::{Record, Visit};
use crate::record::{Counters, Flow};
use crate::settings::Direction;
use crate::sink::{Bits, CHUNK_RECORDS, PlainFlow, PlainFlows, RecordChunk, Remote, Sink};
use crate::times::Clock;

/// Offers the records of a fresh set as plain ones first. Their addresses are read as `A`.
pub(super) struct Plain<'r, T, A>(pub &'r mut T, pub PhantomData<A>);

struct LazyRecord<'r, R>(&'r FlowPlan, R);

impl<'a, S: Sink, A: Bits> Visit<'a> for Plain<'_, SetReader<'_, '_, 'a, S>, A> {
    fn visit(&mut self, record: &impl Record<'a>) {
        self.0.visit(record);
    }

    fn visit_chunk(&mut self, records: impl RecordChunk<Item: Record<'a>>) {
        let plan = self.0.plan;
        let reader = &mut *self.0;
        let mut buffer = [PlainFlow::<A>::default(); CHUNK_RECORDS];
        let flows = &mut buffer[..records.len()];
        plan.read_traffic(records.clone(), flows);
        reader.stats = plan.read_ages(records.clone(), flows, reader.context.clock, reader.stats);
        if plan.direction.is_present() {
            for record in records.clone() {
                reader.stats.note_direction(plan.direction(&record));
            }
        }

        // Without counters a record is declined, and so goes the general way.
        if let Some(drops) = plan.drops {
            for (flow, _) in flows.iter_mut().zip(records.clone()).filter(|(_, record)| drops.is_dropped(record)) {
                flow.counters = Counters::default();
            }
        }

        let remotes = records.clone().map(|record| LazyRecord(plan, record));
        let Flow { sampling_rate, clock, .. } = reader.flow;
        let declined = reader.sink.take_plain(PlainFlows { flows, remotes, sampling_rate, clock });
        if declined != [false; CHUNK_RECORDS] {
            for (record, _) in records.zip(declined).filter(|(_, declined)| *declined) {
                self.visit(&record);
            }
        }
    }
}

/// Each pass is kept from being inlined, so that it has the registers to itself.
impl FlowPlan {
    #[inline(never)]
    fn read_traffic<'a>(&self, records: impl RecordChunk<Item: Record<'a>>, flows: &mut [PlainFlow<impl Bits>]) {
        for (flow, record) in flows.iter_mut().zip(records) {
            flow.addresses = self.addresses.read_plain(&record);
            flow.counters = self.counters.forward(&record);
        }
    }

    #[inline(never)]
    fn read_ages<'a>(
        &self,
        records: impl RecordChunk<Item: Record<'a>>,
        flows: &mut [PlainFlow<impl Bits>],
        clock: Clock,
        mut stats: SetStats,
    ) -> SetStats {
        for (flow, record) in flows.iter_mut().zip(records) {
            flow.age = stats.note_age(self.times.age(&record, clock));
        }
        stats
    }
}

impl<'a, R: Record<'a>> Remote for LazyRecord<'_, R> {
    #[inline(always)]
    fn port(&self, end: usize) -> u16 {
        self.1.number(self.0.ports[end % 2]) as u16
    }

    fn as_number(&self, end: usize) -> u32 {
        self.1.number(self.0.as_numbers[end % 2]) as u32
    }

    #[inline(always)]
    fn interface(&self, end: usize) -> u32 {
        self.1.number(self.0.interfaces[end % 2]) as u32
    }

    #[inline(always)]
    fn protocol(&self) -> u8 {
        self.1.number(self.0.protocol) as u8
    }

    fn tos(&self) -> u8 {
        self.1.number(self.0.tos) as u8
    }

    #[inline(always)]
    fn direction(&self) -> Option<Direction> {
        self.0.direction(&self.1)
    }
}
