//! Billing's CoA and Disconnect-Requests.

use std::net::Ipv4Addr;

use super::gateway::Datagram;
use super::{Event, World, trace};
use crate::oracle::Content;
use crate::wire::{Fields, SECRET};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coa {
    Disconnect,
    ServiceOff,
    ServiceOn,
    ServiceOnWithGroups,
    NewInterval,
    Reauthorize,
}

#[derive(Clone, Debug)]
pub struct CoaRequest {
    coa: Coa,
    address: Ipv4Addr,
    user: String,
}

impl World {
    /// It names the address and its true holder, and is sent once.
    pub fn send_coa(&mut self, address: Ipv4Addr, coa: Coa) {
        let Some(user) = self.history.holder(address).map(String::from) else { return };
        self.summary.count("CoA requests", 1);
        let serial = self.next_serial();
        // With Proxy-State, no request passes for a repeat of an earlier one.
        let fields = Fields::default().with(8, address.octets()).with(1, &user).with(33, serial.to_be_bytes());
        let (code, fields) = match coa {
            Coa::Disconnect => (40, fields),
            Coa::ServiceOff => (43, fields.with(1003, "9:off")),
            Coa::ServiceOn => (43, fields.with(1003, "9:on")),
            Coa::ServiceOnWithGroups => (43, fields.with(1002, "9:RG")),
            Coa::NewInterval => (43, fields.with_number(85, 90)),
            Coa::Reauthorize => (43, fields),
        };
        let bytes = fields.sign(code, serial as u8, &[0; 16], SECRET);
        self.send(Event::AtGateway(Datagram::Coa { request: CoaRequest { coa, address, user }, bytes }));
    }

    pub(super) fn note_coa(&mut self, CoaRequest { coa, address, user }: CoaRequest) {
        trace!(self, "gateway <- billing: {coa:?} for {user} on {address}");
        if coa == Coa::Disconnect {
            self.note_disowned(&user);
        }
        let content = match coa {
            Coa::Disconnect => Content::Disconnect { user },
            Coa::ServiceOff => Content::Service { user, is_on: false },
            Coa::ServiceOn | Coa::ServiceOnWithGroups => {
                self.history.switch_groups(address);
                Content::Service { user, is_on: true }
            }
            Coa::Reauthorize => Content::Reauthorize { user: Some(user) },
            Coa::NewInterval => return,
        };
        self.history.deliver(address, content, self.now);
    }
}
