//! What no commit holds of the flows, on its way to the process that takes this one's place.

use std::net::IpAddr;

use engine::Copies;
use flow::HandedOver;
use format::{handover, storable_struct};
use types::Time;

use super::Ingest;

pub struct FlowState {
    pub exporters: Vec<(IpAddr, HandedOver)>,
    pub copies: Copies,
}

storable_struct!(FlowState => handover::FlowState { exporters, copies });

impl Ingest {
    /// Call it once no more flows can arrive, and before [`finish`](Self::finish).
    pub fn take_exporters(&self) -> Vec<(IpAddr, HandedOver)> {
        let exporters = self.exporters_where(|_| true).into_iter();
        exporters.map(|(address, state)| (address, state.lock().exporter.hand_over())).collect()
    }

    /// Call it once the engine has read the last flow.
    pub fn take_copies(&self) -> Copies {
        self.meters.replace_copies(Copies::default())
    }

    /// Call it before the first flow.
    pub fn take_over(&self, FlowState { exporters, copies }: FlowState, now: Time) {
        self.meters.replace_copies(copies);
        let routing = self.routing.lock().clone();
        for (address, handed) in exporters {
            let Some((_, route)) = routing.route(address) else { continue };
            if let Some(state) = self.exporter(address, route, routing.max_exporters, now) {
                state.lock().exporter.take_over(handed, now.millis());
                self.timeouts.insert(address, now);
            }
        }
    }
}
