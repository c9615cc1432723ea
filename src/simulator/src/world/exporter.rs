//! The flow exporters: the DPI, a mirror of it, and a stranger.

use std::net::Ipv4Addr;

use super::gateway::Datagram;
use super::operator::{BY_TOTALS, CANARY};
use super::plan::{DPI, MIRROR, NASES, STRANGER, on_wire};
use super::{Event, World, trace};
use crate::oracle::{Flow, FlowKind, TimedFlow};
use crate::usage::Usage;
use crate::wire::{Export, Fields, SECRET, START};
use crate::{Millis, SECOND};

/// The running total's flow begins once the gateway is listening.
const TOTAL_BEGAN: Millis = 4 * SECOND;

impl World {
    /// Reports traffic that began and ended so long ago. The rules put it in `group`, which is 0 to 3.
    pub fn export(&mut self, address: Ipv4Addr, usage: Usage, group: u16, ages: [Millis; 2]) {
        let from = if self.plan.alike(address).is_some() { NASES[self.plan.nas_of(address)].sender } else { DPI };
        self.export_from(from, FlowKind::Delta, address, usage, group, ages);
    }

    pub fn export_from_mirror(&mut self, address: Ipv4Addr, usage: Usage, group: u16, ages: [Millis; 2]) {
        self.export_from(MIRROR, FlowKind::Mirrored, address, usage, group, ages);
    }

    pub fn export_running_total(&mut self, growth: Usage) {
        self.running_total += growth;
        // Its start is part of its key, and so must be the same by each export's header.
        let age = self.now - self.now % SECOND - TOTAL_BEGAN;
        self.export_from(DPI, FlowKind::RunningTotal, BY_TOTALS, self.running_total, 0, [age, 0]);
    }

    /// A flow and a Start from an unknown sender, and a Start in a NAS's name with a guessed secret.
    pub fn send_as_stranger(&mut self, address: Ipv4Addr, usage: Usage) {
        self.export_from(STRANGER, FlowKind::Delta, address, usage, 0, [0; 2]);
        let fields =
            Fields::default().with_number(40, START.into()).with(44, "x").with(1, "intruder").with(8, address.octets());
        for (from, secret) in [(STRANGER, SECRET), (NASES[0].sender, "a guess")] {
            self.send(Event::AtGateway(Datagram::ForgedRequest { from, bytes: fields.sign(4, 0, &[0; 16], secret) }));
        }
    }

    /// A copy has reached the gateway, or some node of it.
    pub(super) fn note_flow_received(&mut self, from: Ipv4Addr, flow: &Flow) {
        if from == STRANGER {
            return;
        }
        self.note_time_of(flow, self.plan.nodes > 1);
        self.packets.hear_flow(self.history.clocks.gateway_time(self.now));
        if self.history.receive_flow(flow, self.now) {
            let Flow { serial, address, usage, group, start, end, .. } = flow;
            trace!(
                self,
                "gateway <- {from}: flow {serial} of {address}, {start} to {end}, {:?}, group {group}", usage.octets
            );
            self.summary.count("flows", 1);
            self.summary.count("copied flows", flow.is_copied.into());
        }
    }

    /// The running process has read a copy.
    pub(super) fn note_flow_metered(&mut self, from: Ipv4Addr, flow: &Flow, arrived: Millis) {
        if from != STRANGER {
            self.history.meter_flow(flow, arrived, self.now);
        }
        self.note_time_of(flow, false);
    }

    fn note_time_of(&mut self, flow: &Flow, may_be_replayed: bool) {
        if flow.address == CANARY {
            self.timed_flows.insert(flow.serial, TimedFlow { flow: flow.clone(), read: self.now, may_be_replayed });
        }
    }

    fn export_from(
        &mut self,
        from: Ipv4Addr,
        kind: FlowKind,
        address: Ipv4Addr,
        usage: Usage,
        group: u16,
        ages: [Millis; 2],
    ) {
        let serial = self.next_serial();
        let ages = ages.map(|age| age.min(self.now));
        // The exporter's clock is years off, and its header has whole seconds.
        let clock = 1_000_000_000_000 + self.now - self.now % SECOND;
        let is_copied = self.plan.has_copies && kind == FlowKind::Delta && serial.is_multiple_of(8);
        let export = Export {
            sequence: serial as u32,
            clock,
            address: on_wire(address),
            // Subscribers who have one address in two towns do not have one connection too.
            ports: [if from == DPI { 0 } else { from.octets()[3].into() }, group],
            usage,
            times: ages.map(|age| clock - age),
            is_total: kind == FlowKind::RunningTotal,
            is_copied,
        };
        let [start, end] = ages.map(|age| self.now - age);
        let flow = Flow { serial, address, kind, usage, group, start, end, exported: self.now, is_copied };
        self.send(Event::AtGateway(Datagram::Export { from, bytes: export.ipfix(), flow }));
    }
}
