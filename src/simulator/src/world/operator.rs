//! The operator, who gives commands, keeps the subscriber list, and sends batches of counters.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::sync::mpsc;

use engine::command::{Command, Request};
use engine::query::Reply;
use engine::{Action, CommandError, List, ListEntry, StartRequest};
use types::{Name, Prefix, StopReason};

use super::plan::on_wire;
use super::{CROWD, Pool, World, read_settings, trace};
use crate::oracle::{AssignmentId, Content, Origin};
use crate::usage::Usage;

pub const BY_TOTALS: Ipv4Addr = Pool::Steady.address(1);
const BY_BATCHES: Ipv4Addr = Pool::Steady.address(2);
/// Billing never ignores its records.
pub const CANARY: Ipv4Addr = Pool::Steady.address(3);

/// Every address that was ever listed, with its row if it has one.
type Rows = BTreeMap<Ipv4Addr, Option<AssignmentId>>;

pub struct Operator {
    list: Rows,
    waiting: VecDeque<Order>,
    /// Given, and not yet answered.
    unconfirmed: BTreeMap<u64, Order>,
    /// The orders' numbers, with why they were refused.
    replies: mpsc::Receiver<(u64, Option<CommandError>)>,
    reply_sender: mpsc::Sender<(u64, Option<CommandError>)>,
    /// The list that the gateway is applying, with the history's order when it was given.
    applying: Option<(u64, Rows)>,
}

#[derive(Clone, Debug)]
enum Order {
    Start(AssignmentId),
    Act(Ipv4Addr, Action),
    Batch {
        id: u64,
        group: u16,
        usage: Usage,
    },
    /// As in the daemon, both halves of a reload wait until the bulk work before them is done.
    Reload,
    CommitReload,
}

impl Operator {
    pub fn new() -> Self {
        let (reply_sender, replies) = mpsc::channel();
        Self {
            list: BTreeMap::new(),
            waiting: VecDeque::new(),
            unconfirmed: BTreeMap::new(),
            replies,
            reply_sender,
            applying: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.waiting.is_empty() && self.unconfirmed.is_empty()
    }

    /// The process has ended.
    pub fn repeat_unconfirmed_orders(&mut self) {
        self.applying = None;
        let unconfirmed = std::mem::take(&mut self.unconfirmed).into_values();
        for order in unconfirmed.chain(std::mem::take(&mut self.waiting)) {
            match order {
                Order::Reload => {}
                Order::CommitReload => self.waiting.extend([Order::Reload, Order::CommitReload]),
                order => self.waiting.push_back(order),
            }
        }
    }

    fn reply<T: 'static>(&self, number: u64) -> Reply<Result<T, CommandError>> {
        let sender = self.reply_sender.clone();
        Reply::new(move |outcome: Result<T, CommandError>| sender.send((number, outcome.err())).unwrap())
    }
}

/// Each order is given as soon as the gateway takes it.
impl World {
    pub fn start_session(&mut self, address: Ipv4Addr, user: &str) {
        let assignment = self.history.assign(address, user, Origin::Operator, self.now);
        self.operator.waiting.push_back(Order::Start(assignment));
    }

    pub fn stop_session(&mut self, address: Ipv4Addr) {
        self.history.release(address, self.now);
        self.act_on_session(address, Action::Stop(StopReason::AdminReset));
    }

    pub fn act_on_session(&mut self, address: Ipv4Addr, action: Action) {
        self.operator.waiting.push_back(Order::Act(address, action));
    }

    pub fn send_batch(&mut self, group: u16, usage: Usage) {
        let id = self.next_serial();
        self.history.add_batch(BY_BATCHES, group, usage);
        self.operator.waiting.push_back(Order::Batch { id, group, usage });
    }

    /// The address is the user's, or nobody's, from now on. [`reload`](Self::reload) tells the gateway.
    pub fn edit_list(&mut self, address: Ipv4Addr, user: Option<&str>) {
        if self.history.holder(address) != user {
            self.history.release(address, self.now);
            let row = user.map(|user| self.history.assign(address, user, Origin::List, self.now));
            self.operator.list.insert(address, row);
        }
    }

    /// Gives every address of the crowd to a new user, or to nobody. The names are long, so that a snapshot of them
    /// takes more than one commit.
    pub fn list_crowd(&mut self, family: Option<&str>) {
        for host in 1..=CROWD {
            let user = family.map(|family| format!("{:-<250}", format!("{family}-{host}")));
            self.edit_list(Pool::Crowd.address(host), user.as_deref());
        }
    }

    /// With the settings that the plan has now.
    pub fn reload(&mut self) {
        self.summary.count("reloads", 1);
        self.config = read_settings(&self.plan);
        self.operator.waiting.extend([Order::Reload, Order::CommitReload]);
    }

    pub(super) fn write_first_list(&mut self) {
        for (address, user) in [(BY_TOTALS, "by-totals"), (BY_BATCHES, "by-batches"), (CANARY, "canary")] {
            self.edit_list(address, Some(user));
        }
        if self.plan.habits.is_dual_stack {
            // With these on the link, nobody is alone on it and billed for all of it.
            self.edit_list(Pool::Ipv6.address(101), Some("neighbour-1"));
            self.edit_list(Pool::Ipv6.address(102), Some("neighbour-2"));
        }
        if self.plan.has_crowd {
            self.list_crowd(Some("crowd"));
        }
        // A node that takes over reads no list.
        if self.plan.nodes > 1 {
            self.operator.waiting.extend([Order::Reload, Order::CommitReload]);
        }
    }

    pub(super) fn apply_list_at_start(&mut self) {
        let list = self.hand_in_list();
        let engine = self.process().event_loop.engine_mut();
        let plan = engine.view().plan_list(list, true).unwrap();
        engine.apply_list(plan);
    }

    pub(super) fn has_order_to_give(&self) -> bool {
        match self.operator.waiting.front() {
            None => false,
            Some(_) if !self.takes_commands() => false,
            Some(Order::Reload | Order::CommitReload) => !self.engine().is_busy(),
            // Its address may not be bound yet.
            Some(Order::Batch { .. }) => self.history.has_delivered(BY_BATCHES),
            Some(_) => true,
        }
    }

    /// Returns whether the last of the commands is a reload.
    pub(super) fn give_orders(&mut self, commands: &mut Vec<Request>) -> bool {
        while self.has_order_to_give() {
            let order = self.operator.waiting.pop_front().expect("there is one");
            trace!(self, "operator: {order:?}");
            let number = self.next_serial();
            commands.push(Request::Command(self.command_for(&order, number)));
            let is_reload = matches!(order, Order::Reload);
            self.operator.unconfirmed.insert(number, order);
            if is_reload {
                return true;
            }
        }
        false
    }

    /// Call it after each turn.
    pub(super) fn take_replies(&mut self) {
        if !self.engine().is_applying_list()
            && let Some((order, rows)) = self.operator.applying.take()
            // A shutdown gives up the rest of a list.
            && !self.gateway.is_exiting
        {
            for (address, row) in rows {
                self.history.deliver(address, self.content_of(row), self.now);
            }
            self.history.defer_flows(order, self.now);
        }
        while let Ok((number, refusal)) = self.operator.replies.try_recv() {
            let order = self.operator.unconfirmed.remove(&number).expect("an order is answered once");
            match (&order, refusal) {
                // The answer may be lost, and the sender then repeats the batch.
                (Order::Batch { .. }, None) if self.rng.u8(..3) == 0 => self.operator.waiting.push_back(order),
                (_, None) | (Order::Act(..), Some(CommandError::NotFound(_))) => {}
                (_, Some(refusal)) => panic!("{order:?} is refused: {refusal}"),
            }
        }
    }

    fn command_for(&mut self, order: &Order, number: u64) -> Command {
        match *order {
            Order::Start(assignment) => {
                let account = self.history.account(assignment).clone();
                self.history.deliver(account.address, self.content_of(Some(assignment)), self.now);
                let addresses = vec![account.address.to_string()];
                let request = StartRequest { addresses, user: Some(account.user), replace: true, ..Default::default() };
                Command::StartSession { request, reply: self.operator.reply(number) }
            }
            Order::Act(address, action) => {
                match action {
                    Action::Stop(_) => self.history.deliver(address, Content::OperatorStop, self.now),
                    Action::Reauthorize => self.history.deliver(address, Content::Reauthorize { user: None }, self.now),
                    _ => {}
                }
                let key = address.to_string().parse().unwrap();
                Command::ActOnSessions { key, action, reply: self.operator.reply(number) }
            }
            Order::Batch { id, group, usage } => {
                self.packets.hear_flow(self.history.clocks.gateway_time(self.now));
                let [upload, download] = [0, 1]
                    .map(|side| serde_json::json!({"octets": usage.octets[side], "packets": usage.packets[side]}));
                let groups = serde_json::json!([{"group": group, "upload": upload, "download": download}]);
                let counters = serde_json::json!([{"address": BY_BATCHES, "rating_groups": groups}]);
                let batch = serde_json::json!({"id": id.to_string(), "source": "dpi", "counters": counters});
                Command::AddCounters {
                    batch: serde_json::from_value(batch).unwrap(),
                    reply: self.operator.reply(number),
                }
            }
            Order::Reload => {
                self.packets.fresh_since = self.now;
                let list = self.hand_in_list();
                let list = self.engine().view().plan_list(list, true).unwrap();
                let done = self.operator.reply(number);
                let settings = Box::new(self.config.engine.clone());
                Command::Reload { settings, list, reply: Reply::new(|_| done.send(Ok(()))) }
            }
            Order::CommitReload => Command::Commit(self.operator.reply(number)),
        }
    }

    fn hand_in_list(&mut self) -> List {
        let rows = self.operator.list.clone();
        let order = self.history.order();
        let mut list = List::default();
        for (address, row) in &rows {
            self.history.deliver_tentatively(*address, self.content_of(*row), self.now);
            if let Some(assignment) = row {
                let user = Name::new(&self.history.account(*assignment).user).unwrap();
                let addresses = [Prefix::from(on_wire(*address))].into_iter().collect();
                list.push(&ListEntry { user, addresses, rating_groups: None, package: None, source: None });
            }
        }
        self.list_dhcp_clients(&mut list);
        self.operator.applying = Some((order, rows));
        list
    }

    fn content_of(&self, row: Option<AssignmentId>) -> Content {
        let since = self.history.clocks.gateway_time(self.now);
        row.map_or(Content::Unlisted, |assignment| Content::of_gateways_own(assignment, since))
    }
}
