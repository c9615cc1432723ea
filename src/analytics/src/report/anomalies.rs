//! Holds each customer's and each application's rate in a slice against its own recent mean.

use std::collections::BTreeMap;

use format::record_key::Identity;
use format::storable_struct;
use tracing::warn;
use types::{Stamp, escaped, show_rate};

use super::stages::LogPosition;
use super::{AnomalyRecord, KvTable, ReportError, StageContext};
use crate::traffic::{PackedCells, SLICE, Volume};

/// The mean weighs about this many slices, and is trusted once it has half of them.
const MEMORY: u32 = 24;
const HISTORY: &[u8] = b"history";

/// A rate must be above both.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Threshold {
    /// Times the mean.
    pub factor: u32,
    /// In bits a second.
    pub min_rate: u64,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Anomalies {
    pub count: u64,
    last: Stamp,
    slices: u32,
}

storable_struct!(Anomalies => format::pipeline::Anomalies { count, last, slices });

/// Bits a second in and out, by dimension and name.
type Means = BTreeMap<(String, String), [u64; 2]>;

impl Anomalies {
    pub(super) fn detect(
        &mut self,
        start: Stamp,
        cells: &PackedCells,
        position: LogPosition,
        context: &mut StageContext<'_>,
    ) -> Result<(), ReportError> {
        // A last slice that lies ahead is from before the clock was set back.
        let is_new = self.last < start || position.arrived < self.last;
        let Some(threshold) = context.settings.traffic.anomalies.filter(|_| is_new) else { return Ok(()) };
        let mut volumes: BTreeMap<(&str, &str), Volume> = BTreeMap::new();
        for (key, volume) in cells.cells() {
            *volumes.entry(("customer", cells.name(key.customer))).or_default() += *volume;
            *volumes.entry(("application", cells.name(key.application))).or_default() += *volume;
        }
        let mut means: Means = context.kv.get(KvTable::Traffic, HISTORY)?.unwrap_or_default();
        for (dimension, name) in volumes.keys() {
            means.entry(((*dimension).into(), (*name).into())).or_default();
        }
        let is_trusted = self.slices >= MEMORY / 2;
        self.last = start;
        self.slices = MEMORY.min(self.slices + 1);

        for ((dimension, name), both) in &mut means {
            let volume = volumes.get(&(dimension, name)).copied().unwrap_or_default();
            for (mean, (direction, octets)) in both.iter_mut().zip([("in", volume.inbound), ("out", volume.outbound)]) {
                let rate = octets.saturating_mul(8) / u64::from(SLICE);
                let usual_rate = *mean;
                *mean = (usual_rate * u64::from(self.slices - 1) + rate) / u64::from(self.slices);
                if is_trusted && rate > threshold.min_rate.max(usual_rate.saturating_mul(threshold.factor.into())) {
                    let time = jiff::Timestamp::from(start);
                    let now = show_rate(rate);
                    let usual = show_rate(usual_rate);
                    let shown = escaped(name);
                    warn!(
                        "anomaly: the {dimension} {shown} had {now} {direction} from {time}, against a usual {usual}"
                    );
                    self.count += 1;
                    context.batches.emit(AnomalyRecord {
                        period_start: start,
                        period_end: Stamp(start.0.saturating_add(SLICE)),
                        dimension: dimension.clone(),
                        name: name.clone(),
                        direction: direction.into(),
                        rate,
                        usual_rate,
                        origin: position.origin(
                            &context.settings.gateway,
                            None,
                            position.arrived,
                            Identity::Anomaly { serial: self.count },
                        ),
                    });
                }
            }
        }
        means.retain(|_, both| *both != [0, 0]);
        context.kv.put(KvTable::Traffic, HISTORY, &means)
    }
}
