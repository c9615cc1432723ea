//! The way of a request to a billing server and back, and the servers' troubles.

use engine::Transmit;

use super::gateway::Datagram;
use super::plan::SERVERS;
use super::{Event, Trouble, World, trace};
use crate::wire::{Fields, Request};
use crate::{Millis, SECOND};

impl World {
    pub fn trouble_server(&mut self, server: usize, trouble: Trouble, span: Millis) {
        trace!(self, "{} is {trouble:?} for {} s", SERVERS[server], span / SECOND);
        self.summary.count("server failures", 1);
        self.billing.servers[server].trouble = Some((trouble, self.now + span));
    }

    pub(super) fn send_to_billing(&mut self, request: Transmit) {
        let parsed = Request::parse(&request.packet);
        trace!(self, "gateway -> {}: {parsed}", request.to.ip());
        self.summary.count("requests to billing", 1);
        let clocks = &self.history.clocks;
        self.packets.sent(&parsed, &request.packet, self.now, clocks, &mut self.summary);
        self.sessions.note_sent(&parsed, clocks.gateway_time(self.now));
        let server = SERVERS.iter().position(|ip| request.to.ip() == *ip).expect("it goes to a server");
        self.send(Event::AtServer { server, request });
    }

    /// One server alone may be slow to store. Of two, a slow one is slow to answer: no client can keep a server that
    /// it has left from storing an old record over a newer one.
    pub(super) fn reach_server(&mut self, server: usize, request: Transmit) {
        let state = &mut self.billing.servers[server];
        let delay = match state.trouble(self.now) {
            Some(Trouble::Slow(delay)) => delay,
            Some(Trouble::OneByOne(each)) => state.busy_until.saturating_sub(self.now) + each,
            _ => 0,
        };
        let is_idle = delay == 0 && state.busy_until < self.now;
        if !is_idle {
            state.busy_until = state.busy_until.max(self.now + delay);
        }
        if self.plan.servers > 1 || is_idle {
            return self.serve(server, request, delay);
        }
        let at = state.busy_until;
        self.schedule(at, Event::SlowServerStores { server, request });
    }

    pub(super) fn serve(&mut self, server: usize, request: Transmit, delay: Millis) {
        let parsed = Request::parse(&request.packet);
        let trouble = self.billing.servers[server].trouble(self.now);
        let reply = match self.billing.answer(&parsed, trouble) {
            Some(bytes) => Datagram::Reply { request, bytes, is_forged: false },
            None if trouble == Some(Trouble::PortClosed) => Datagram::PortUnreachable { from: request.to },
            None if self.rng.u8(..10) == 0 => {
                Datagram::Reply { request, bytes: parsed.reply(5, &Fields::default(), "forged"), is_forged: true }
            }
            None => return,
        };
        if delay > 0 {
            self.schedule(self.now + delay, Event::AtGateway(reply));
        } else {
            self.send(Event::AtGateway(reply));
        }
    }
}
