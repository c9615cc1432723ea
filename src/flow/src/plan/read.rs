//! Reading a data set: the choice between the short way and the general one.

use std::marker::PhantomData;

use super::general::SetReader;
use super::plain::Plain;
use super::{FlowPlan, SetContext, SetStats};
use crate::layout::{Layout, WalkResult};
use crate::record::{Flow, Orientation};
use crate::sampling::{SamplingRate, Selector};
use crate::sink::Sink;

impl FlowPlan {
    pub fn read<S: Sink>(
        &self,
        layout: &Layout,
        set: &[u8],
        context: SetContext<'_>,
        stats: &mut SetStats,
        sink: &mut S,
    ) -> WalkResult {
        let by_interface = context.rates.has_interfaces();
        let varies = self.rates.states_rate || self.rates.names_sampler() || by_interface;
        let rate = context.rate.or_else(|| (!varies).then(|| context.rates.find(context.stream, Selector::default())));
        let flow = Flow {
            orientation: self.counters.orientation,
            sampling_rate: rate.map_or(SamplingRate::UNSAMPLED, |in_use| in_use.rate),
            ..Flow::default()
        };
        let mut reader = SetReader {
            plan: self,
            context,
            rate_varies: rate.is_none(),
            by_interface,
            selector: None,
            flow,
            stats: SetStats { rate, ..SetStats::default() },
            sink,
        };
        let is_plain = S::TAKES_PLAIN
            && context.held == 0
            && self.extras.is_none()
            && rate.is_some()
            && self.counters.orientation == Orientation::SourceToDestination;
        let walked = match self.addresses.plain_width().filter(|_| is_plain) {
            Some(4) => layout.walk(set, &mut Plain(&mut reader, PhantomData::<u32>)),
            Some(16) => layout.walk(set, &mut Plain(&mut reader, PhantomData::<u128>)),
            _ => layout.walk(set, &mut reader),
        };
        *stats = SetStats { flows: walked.records, ..reader.stats };
        walked
    }
}
