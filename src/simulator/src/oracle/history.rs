//! What really happened in the world, and what of it reached the gateway when. It records, and judges nothing.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::ops::Range;

use super::{Clocks, GatewayTime, Tolerance};
use crate::usage::Usage;
use crate::{MINUTE, Millis};

/// For so long a standby keeps a datagram that no commit holds.
const STANDBY_MEMORY: Millis = 30 * MINUTE;

pub type AssignmentId = usize;

/// The settings that bear on what is right.
pub struct Rules {
    /// 0 is none.
    pub idle_timeout: Millis,
    pub auth_sync: bool,
    pub first_flow: FirstFlow,
    pub has_groups_by_default: bool,
    pub can_reach_group_limit: bool,
    /// The user that billing gives an address that asks by its first flow, unless it rejects it.
    pub login: fn(Ipv4Addr) -> Option<String>,
    pub denied: Vec<Tolerance>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FirstFlow {
    Ignore,
    Start,
    Authorize,
}

pub struct History {
    pub rules: Rules,
    pub clocks: Clocks,
    pub(super) assignments: Vec<Assignment>,
    pub(super) addresses: BTreeMap<Ipv4Addr, AddressHistory>,
    /// When each pause of the gateway ended.
    pub(super) pauses: Vec<Millis>,
    /// The order of the last [`Moment`].
    order: u64,
    /// The order at which the running process began.
    process_began: u64,
}

#[derive(Default)]
pub(super) struct AddressHistory {
    pub assignments: Vec<AssignmentId>,
    /// Without those that a crash has lost.
    pub messages: Vec<Message>,
    /// By the exporter's serial number.
    pub flows: BTreeMap<u64, ReceivedFlow>,
    /// With their rating groups. Their sender repeats them until they are confirmed.
    pub batches: Vec<(u16, Usage)>,
    pub has_switched_groups: bool,
}

/// The time for which a user really holds an address.
pub struct Assignment {
    pub account: Account,
    pub origin: Origin,
    pub from: Millis,
    pub until: Option<Millis>,
}

/// One user on one address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Account {
    pub user: String,
    pub address: Ipv4Addr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Nas,
    Operator,
    List,
    /// Only in exact runs, where no tolerance asks what the gateway has heard.
    Dhcp,
}

/// Why the books say that octets are not billed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    NoSession,
    Late,
    Rejected,
    ServiceOff,
    Filtered,
    Duplicate,
    Unreported,
}

/// When something reached the gateway.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    /// It tells the order within one millisecond too.
    pub order: u64,
    pub at: Millis,
    pub time: GatewayTime,
}

pub struct Message {
    pub moment: Moment,
    pub content: Content,
    /// A list is applied in steps, so this may take effect at any time until it is repeated as certain.
    pub is_tentative: bool,
}

/// Times are as the gateway can tell them: its time of arrival, less the ages that the message states.
#[derive(Clone, Debug)]
pub enum Content {
    /// A Start, an Interim, a command or a row of the list. `counters` are those of a NAS that is billed by them.
    Holds {
        assignment: AssignmentId,
        since: GatewayTime,
        dated: GatewayTime,
        is_interim: bool,
        counters: Option<Usage>,
        has_address: bool,
    },
    /// It shows that its session lives.
    ServiceRecord {
        assignment: AssignmentId,
        dated: GatewayTime,
    },
    NasStop {
        assignment: AssignmentId,
        since: GatewayTime,
        until: GatewayTime,
        counters: Option<Usage>,
        has_address: bool,
    },
    /// `is_silent` if the sessions get no Stops.
    NasOn {
        dated: GatewayTime,
        is_delayed: bool,
        is_silent: bool,
    },
    OperatorStop,
    Unlisted,
    Disconnect {
        user: String,
    },
    Service {
        user: String,
        is_on: bool,
    },
    /// Of this user, or of whoever has the address.
    Reauthorize {
        user: Option<String>,
    },
}

/// Traffic at an even rate, as its exporter has seen it.
#[derive(Clone, Debug)]
pub struct Flow {
    pub serial: u64,
    pub address: Ipv4Addr,
    pub kind: FlowKind,
    pub usage: Usage,
    pub group: u16,
    pub start: Millis,
    pub end: Millis,
    pub exported: Millis,
    /// Its datagram reports it a second time, at another interface.
    pub is_copied: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowKind {
    Delta,
    RunningTotal,
    /// From a source that is not billed.
    Mirrored,
}

pub(super) struct ReceivedFlow {
    pub flow: Flow,
    /// Of each copy.
    arrivals: Vec<Millis>,
    /// Each time that it may have been metered for good.
    pub meterings: Vec<Metering>,
    is_committed: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Metering {
    pub moment: Moment,
    /// The arrival that it is dated by.
    pub arrived: Millis,
}

impl Metering {
    /// A node that has taken over knows only how long ago a flow came.
    pub fn dated_arrival(self) -> GatewayTime {
        self.moment.time - (self.moment.at - self.arrived).cast_signed()
    }
}

/// One of the gateway's sessions, as its packets show it. An event's time is known to within a second.
#[derive(Clone, Debug)]
pub struct SessionLog {
    pub user: String,
    /// Its first Framed-IP-Address. A session for late usage has none.
    pub address: Option<Ipv4Addr>,
    /// At the latest.
    pub began: GatewayTime,
    /// At the earliest, the last event that was sent, and the last whose counters billing has stored.
    pub last_sent: GatewayTime,
    pub last_stored: Option<GatewayTime>,
    pub has_stop: bool,
    /// What billing has. Here and in `groups`, upload comes first.
    pub billed: Usage,
    /// The last figures that were sent, which need not arrive.
    pub groups: BTreeMap<u16, Usage>,
}

impl Content {
    /// A command or a row of the list.
    pub fn of_gateways_own(assignment: AssignmentId, since: GatewayTime) -> Self {
        Self::Holds { assignment, since, dated: since, is_interim: false, counters: None, has_address: true }
    }
}

impl History {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            clocks: Clocks::default(),
            assignments: Vec::new(),
            addresses: BTreeMap::new(),
            pauses: Vec::new(),
            order: 0,
            process_began: 0,
        }
    }

    /// It ends the address's present assignment.
    pub fn assign(&mut self, address: Ipv4Addr, user: &str, origin: Origin, now: Millis) -> AssignmentId {
        self.release(address, now);
        let id = self.assignments.len();
        let account = Account { user: user.into(), address };
        self.assignments.push(Assignment { account, origin, from: now, until: None });
        self.address(address).assignments.push(id);
        id
    }

    pub fn release(&mut self, address: Ipv4Addr, now: Millis) {
        if let Some(id) = self.last_assignment(address) {
            self.assignments[id].until.get_or_insert(now);
        }
    }

    pub fn account(&self, id: AssignmentId) -> &Account {
        &self.assignments[id].account
    }

    pub fn holder(&self, address: Ipv4Addr) -> Option<&str> {
        let last = &self.assignments[self.last_assignment(address)?];
        last.until.is_none().then_some(&last.account.user)
    }

    pub fn last_change(&self, address: Ipv4Addr) -> Millis {
        let last = self.last_assignment(address).map(|id| &self.assignments[id]);
        last.map_or(0, |last| last.until.unwrap_or(last.from))
    }

    pub fn held_times(&self, address: Ipv4Addr) -> Vec<Range<Millis>> {
        let ids = self.addresses.get(&address).into_iter().flat_map(|own| &own.assignments);
        ids.map(|id| self.assignments[*id].from..self.assignments[*id].until.unwrap_or(Millis::MAX)).collect()
    }

    /// Every address that has had a holder or traffic.
    pub fn addresses(&self) -> Vec<Ipv4Addr> {
        self.addresses.keys().copied().collect()
    }

    /// The gateway takes a message in its present turn.
    pub fn deliver(&mut self, address: Ipv4Addr, content: Content, now: Millis) {
        let moment = self.next_moment(now);
        self.address(address).messages.push(Message { moment, content, is_tentative: false });
    }

    pub fn deliver_tentatively(&mut self, address: Ipv4Addr, content: Content, now: Millis) {
        let moment = self.next_moment(now);
        self.address(address).messages.push(Message { moment, content, is_tentative: true });
    }

    pub fn has_delivered(&self, address: Ipv4Addr) -> bool {
        self.addresses.get(&address).is_some_and(|own| own.messages.iter().any(|message| !message.is_tentative))
    }

    pub fn add_batch(&mut self, address: Ipv4Addr, group: u16, usage: Usage) {
        self.address(address).batches.push((group, usage));
    }

    pub fn switch_groups(&mut self, address: Ipv4Addr) {
        self.address(address).has_switched_groups = true;
    }

    /// A copy of a flow reaches the gateway, or some node of it. Returns whether it is the first.
    pub fn receive_flow(&mut self, flow: &Flow, now: Millis) -> bool {
        let new =
            || ReceivedFlow { flow: flow.clone(), arrivals: Vec::new(), meterings: Vec::new(), is_committed: false };
        let received = self.address(flow.address).flows.entry(flow.serial).or_insert_with(new);
        received.arrivals.push(now);
        received.arrivals.len() == 1
    }

    /// The running process reads a copy of a flow that it has received.
    pub fn meter_flow(&mut self, flow: &Flow, arrived: Millis, now: Millis) {
        let moment = self.next_moment(now);
        let process_began = self.process_began;
        let received = self.address(flow.address).flows.get_mut(&flow.serial).expect("it was received");
        if !received.is_committed && !received.was_metered_after(process_began) {
            received.meterings.push(Metering { moment, arrived });
        }
    }

    /// A node that has listened since `listening_since` takes over, and meters what no commit holds.
    pub fn replay_flows(&mut self, listening_since: Millis, now: Millis) {
        let moment = self.next_moment(now);
        for received in self.flows_mut().filter(|received| !received.is_committed) {
            let heard = received.arrivals.iter().copied().find(|arrived| *arrived >= listening_since);
            if let Some(arrived) = heard.filter(|arrived| now <= arrived + STANDBY_MEMORY) {
                received.meterings.push(Metering { moment, arrived });
            }
        }
    }

    /// Flows that were metered after `order` may have waited until now.
    pub fn defer_flows(&mut self, order: u64, now: Millis) {
        let moment = self.next_moment(now);
        for received in self.flows_mut() {
            if let Some(last) = received.meterings.last().filter(|last| last.moment.order > order) {
                received.meterings.push(Metering { moment, arrived: last.arrived });
            }
        }
    }

    pub fn note_pause(&mut self, until: Millis) {
        self.pauses.push(until);
    }

    /// All that has reached the gateway so far has this order or a lower one.
    pub fn order(&self) -> u64 {
        self.order
    }

    /// The process is gone. Its last commit that landed began at `last_commit`, and it must have committed the flows
    /// that it metered before `committed_until`.
    pub fn end_process(&mut self, last_commit: u64, committed_until: Millis) {
        let process_began = self.process_began;
        let kept = last_commit.max(process_began);
        for address in self.addresses.values_mut() {
            address.messages.retain(|message| message.moment.order <= kept);
        }
        for received in self.flows_mut() {
            let last = received.meterings.last().filter(|last| last.moment.order > process_began);
            received.is_committed |= last.is_some_and(|last| last.moment.at < committed_until);
            received.meterings.retain(|metering| metering.moment.order <= kept);
            assert!(
                !received.is_committed || !received.meterings.is_empty(),
                "no commit has followed {:?} in time",
                received.flow
            );
        }
        self.process_began = self.order;
    }

    pub(super) fn may_be_lost(&self, received: &ReceivedFlow) -> bool {
        !received.is_committed && !received.was_metered_after(self.process_began)
    }

    fn next_moment(&mut self, now: Millis) -> Moment {
        self.order += 1;
        Moment { order: self.order, at: now, time: self.clocks.gateway_time(now) }
    }

    fn last_assignment(&self, address: Ipv4Addr) -> Option<AssignmentId> {
        self.addresses.get(&address)?.assignments.last().copied()
    }

    fn address(&mut self, address: Ipv4Addr) -> &mut AddressHistory {
        self.addresses.entry(address).or_default()
    }

    fn flows_mut(&mut self) -> impl Iterator<Item = &mut ReceivedFlow> {
        self.addresses.values_mut().flat_map(|address| address.flows.values_mut())
    }
}

impl ReceivedFlow {
    fn was_metered_after(&self, order: u64) -> bool {
        self.meterings.last().is_some_and(|last| last.moment.order > order)
    }
}

impl Assignment {
    pub fn covers(&self, time: Millis) -> bool {
        self.from <= time && self.until.is_none_or(|until| time < until)
    }
}
