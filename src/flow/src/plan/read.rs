//! Reading a data set: the choice between the short way and the general one.

use std::marker::PhantomData;

use super::general::SetReader;
use super::plain::Plain;
use super::{FlowPlan, SetContext, SetStats};
use crate::layout::{Layout, WalkResult};
use crate::record::{Flow, Orientation};
use crate::sampling::{RateFinder, Samplers, SamplingRate};
use crate::sink::Sink;

impl FlowPlan {
    pub fn read<S: Sink>(
        &self,
        layout: &Layout,
        set: &[u8],
        context: SetContext<'_>,
        finder: &mut RateFinder<'_>,
        sink: &mut S,
    ) -> (WalkResult, SetStats) {
        let by_interface = finder.rates.has_interfaces() || finder.only.is_some();
        let may_differ = self.rates.states_rate() || self.rates.names_sampler() || by_interface;
        let varies = finder.only.is_some() || may_differ && finder.fixed.is_none();
        let rate = if varies { None } else { finder.find(context.selector) };
        let mut stats = SetStats::default();
        if let Some(rate) = rate {
            stats.note_rate(rate, Samplers::default());
        }
        let flow = Flow {
            orientation: self.counters.orientation,
            sampling_rate: rate.map_or(SamplingRate::UNSAMPLED, |in_use| in_use.rate),
            clock: context.clock.exported.wrapping_add(context.held),
            ..Flow::default()
        };
        let finder = Some(finder).filter(|_| rate.is_none());
        let mut reader =
            SetReader { plan: self, context, finder, by_interface, found: None, skipped: 0, flow, stats, sink };
        let is_plain = S::TAKES_PLAIN
            && context.held == 0
            && self.extras.is_none()
            && self.section.is_none()
            && rate.is_some()
            && self.counters.orientation == Orientation::SourceToDestination;
        let walked = match self.addresses.plain_width().filter(|_| is_plain) {
            Some(4) => layout.walk(set, &mut Plain(&mut reader, PhantomData::<u32>)),
            Some(16) => layout.walk(set, &mut Plain(&mut reader, PhantomData::<u128>)),
            _ => layout.walk(set, &mut reader),
        };
        (walked, SetStats { flows: walked.records - reader.skipped, ..reader.stats })
    }
}
