//! The short way through a set: a sheaf of records at a time, and of each only what a bill needs.

use std::marker::PhantomData;

use super::{Findings, FlowPlan, Reading};
use crate::layout::{Record, Visit};
use crate::sink::{Bits, CHUNK_RECORDS, PlainFlow, PlainFlows, RecordChunk, Remote, Sink};
use crate::times::Clock;

/// Offers the records of a fresh set as plain ones first. Their addresses are read as `A`.
pub(super) struct Plain<'r, T, A>(pub &'r mut T, pub PhantomData<A>);

struct Unread<'r, R>(&'r FlowPlan, R);

impl<'a, S: Sink, A: Bits> Visit<'a> for Plain<'_, Reading<'_, 'a, S>, A> {
    fn visit(&mut self, record: &impl Record<'a>) {
        self.0.visit(record);
    }

    fn visit_sheaf(&mut self, records: impl RecordChunk<Item: Record<'a>>) {
        let plan = self.0.plan;
        let reading = &mut *self.0;
        let mut room = [PlainFlow::<A>::default(); CHUNK_RECORDS];
        let flows = &mut room[..records.len()];
        plan.read_traffic(records.clone(), flows);
        reading.findings = plan.read_ages(records.clone(), flows, reading.context.clock, reading.findings);
        if plan.direction.is_present() {
            for record in records.clone() {
                let _ = reading.read_direction(&record);
            }
        }

        let remotes = records.clone().map(|record| Unread(plan, record));
        let sampling_rate = reading.flow.sampling_rate;
        let declined = reading.sink.take_plain(PlainFlows { flows, remotes, sampling_rate });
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
        mut findings: Findings,
    ) -> Findings {
        for (flow, record) in flows.iter_mut().zip(records) {
            if let Some(age) = findings.note_age(self.times.age(&record, clock)) {
                flow.age = age;
            }
        }
        findings
    }
}

impl<'a, R: Record<'a>> Remote for Unread<'_, R> {
    #[inline(always)]
    fn port(&self, end: usize) -> u16 {
        self.1.number(self.0.ports[end % 2]) as u16
    }

    fn as_number(&self, end: usize) -> u32 {
        self.1.number(self.0.as_numbers[end % 2]) as u32
    }

    fn interface(&self, end: usize) -> u32 {
        self.1.number(self.0.interfaces[end % 2]) as u32
    }

    fn protocol(&self) -> u8 {
        self.1.number(self.0.protocol) as u8
    }

    fn tos(&self) -> u8 {
        self.1.number(self.0.tos) as u8
    }
}
