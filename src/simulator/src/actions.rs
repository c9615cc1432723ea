//! What subscribers, operators, peers and bad luck do, and what the ledger learns from each.

use std::net::Ipv4Addr;

use engine::session::{self, Port, StartRequest};
use types::StopReason;

use super::billing::{Billing, Deafness, Trouble};
use super::nas::{NasRecord, NasSession};
use super::oracle::{Ending, TenureId};
use super::plan::{DPI, Edition, MAX_DELAY, MIRROR, NASES, Pool, SERVERS, STRANGER, pick};
use super::wire::{Export, Fields, INTERIM, ON, SECRET, START, STOP};
use super::world::{Happening, World, trace};
use super::{MINUTE, Millis, Pair, SECOND};

/// An address rests for this long between changes of hands: a NAS's times are too coarse to order closer ones.
const SHORTEST_TENURE: Millis = 6 * SECOND;
const STEADY: [&str; 3] = ["by-totals", "by-batches", "canary"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Flow,
    RunningTotal,
    Batch,
    Nas(usize),
    NasReboot,
    Operator,
    SessionCommand,
    Coa,
    Reload,
    Stranger,
    ServerTrouble,
    Deafness,
    Crash,
    Restart,
    Freeze,
    DiskFull,
    ClockStep,
    Partition,
    DatabaseOutage,
    PauseNode,
    CrashStandby,
}

/// A flow as its exporter knows it. Times are ages at export.
#[derive(Clone, Debug)]
pub struct Sent {
    serial: u64,
    address: Ipv4Addr,
    octets: Pair,
    ages: [Millis; 2],
    is_total: bool,
}

#[derive(Clone, Debug)]
pub enum Command {
    Start(Ipv4Addr, String),
    Act(Ipv4Addr, session::Action),
    /// The list in force is applied at every start, too.
    Reload,
    Batch(u64, Pair),
    Canary,
}

#[derive(Clone, Debug)]
pub struct Order {
    command: Command,
    at: Millis,
    /// Tenures, and whether it ends or begins each.
    changes: Vec<(TenureId, bool)>,
}

impl Action {
    pub const WEIGHTS: [(Self, usize); 22] = [
        (Self::Flow, 24),
        (Self::RunningTotal, 3),
        (Self::Batch, 3),
        (Self::Nas(0), 14),
        (Self::Nas(1), 10),
        (Self::NasReboot, 1),
        (Self::Operator, 8),
        (Self::SessionCommand, 5),
        (Self::Coa, 3),
        (Self::Reload, 3),
        (Self::Stranger, 1),
        (Self::ServerTrouble, 3),
        (Self::Deafness, 2),
        (Self::Crash, 3),
        (Self::Restart, 1),
        (Self::Freeze, 1),
        (Self::DiskFull, 1),
        (Self::ClockStep, 1),
        (Self::Partition, 3),
        (Self::DatabaseOutage, 2),
        (Self::PauseNode, 3),
        (Self::CrashStandby, 1),
    ];

    /// The nodes of a group need clocks that agree.
    pub fn suits(self, nodes: usize) -> bool {
        match self {
            Self::Freeze | Self::ClockStep => nodes == 1,
            Self::Partition | Self::DatabaseOutage | Self::PauseNode | Self::CrashStandby => nodes > 1,
            _ => true,
        }
    }
}

impl World {
    pub fn act(&mut self, action: Action) {
        let span = pick(&mut self.rng, [3 * SECOND, 20 * SECOND, 90 * SECOND, 10 * MINUTE]);
        match action {
            Action::Flow => self.send_flow(),
            Action::RunningTotal => self.send_total(),
            Action::Batch if self.takes_commands() => self.send_batch(),
            Action::Nas(nas) => self.move_subscriber(nas),
            Action::NasReboot => self.reboot_nas(),
            Action::Operator if self.takes_commands() => self.operate(),
            Action::SessionCommand if self.takes_commands() => self.act_on_session(),
            Action::Coa => self.send_coa(),
            Action::Reload if self.takes_commands() => self.reload(),
            Action::Stranger => self.send_as_stranger(),
            Action::ServerTrouble => self.trouble_server(span),
            Action::Deafness => self.change_deafness(),
            Action::Crash if self.rng.u8(..3) == 0 => self.crash(),
            Action::Crash => self.crash_in = Some(self.rng.u32(1..12)),
            Action::Restart if self.takes_commands() => self.shut_down(),
            Action::Freeze | Action::DiskFull if self.takes_commands() => self.stall(action, span.min(90 * SECOND)),
            Action::ClockStep => self.step_clock(),
            Action::Partition | Action::DatabaseOutage => {
                self.cut_off(action == Action::DatabaseOutage, span.min(90 * SECOND))
            }
            Action::PauseNode => self.pause_node(span.min(90 * SECOND)),
            Action::CrashStandby => self.crash_standby(),
            _ => {}
        }
    }

    pub fn bind_steady_users(&mut self) {
        let mut changes = Vec::new();
        for (host, user) in (1..).zip(STEADY) {
            self.list.insert(Pool::Steady.address(host), user.into());
            changes.push((self.ledger.begin(Pool::Steady.address(host), user, 0), false));
        }
        // A first flow's user is the same every time.
        for address in (1..=Pool::SIZE).map(|host| Pool::FirstFlow.address(host)) {
            changes.extend(self.stray(address).map(|user| (self.ledger.begin(address, &user, 0), false)));
        }
        self.order(Command::Reload, changes);
    }

    /// After the faults, one running total that arrives makes up for all that did not.
    pub fn send_last_total(&mut self) {
        if self.plan.actions.contains(&Action::RunningTotal) {
            self.send_total();
            // With a clock set back, the flow may seem to have begun before the gateway could hear of it.
            if !self.watch.clock_has_stepped {
                self.ledger.counters(0, self.steady[0], true);
            }
        }
    }

    pub fn report_everybody(&mut self) {
        self.command_everybody(session::Action::Interim);
    }

    pub fn stop_everybody(&mut self) {
        self.command_everybody(session::Action::Stop(StopReason::AdminReset));
    }

    pub fn order(&mut self, command: Command, changes: Vec<(TenureId, bool)>) {
        let number = self.next_serial();
        self.orders.insert(number, Order { command, at: self.now, changes });
        self.give(number);
    }

    pub fn give(&mut self, number: u64) {
        let (Order { command, at, changes }, now, wall) = (self.orders[&number].clone(), self.now, self.wall());
        let Some(process) = &mut self.process else { return };
        trace!(self, "operator: {command:?}");
        changes.into_iter().for_each(|(tenure, is_end)| self.ledger.tell(tenure, is_end, now - at, now));
        let engine = process.advance(now, wall);
        let key = |address: Ipv4Addr| address.to_string().parse().unwrap();
        match command {
            Command::Start(address, user) => {
                let request = StartRequest {
                    addresses: vec![address.to_string()],
                    user: Some(user),
                    replace: true,
                    ..Default::default()
                };
                engine.start_session(&request).unwrap();
            }
            Command::Act(address, action) => _ = engine.act(&key(address), action),
            Command::Canary => _ = engine.act(&key(Pool::Steady.address(3)), session::Action::Restart),
            Command::Reload => {}
            Command::Batch(id, [upload, download]) => {
                let counters = serde_json::json!({"address": Pool::Steady.address(2), "upload": {"octets": upload}, "download": {"octets": download}});
                let batch = serde_json::json!({"id": id.to_string(), "source": "dpi", "counters": [counters]});
                engine.add_counters(&serde_json::from_value(batch).unwrap()).unwrap();
                self.watch.hear_flow(now);
            }
        }
        // As the daemon does, it takes commands and answers a reload once the chores are done.
        while process.engine.has_chores() {
            process.engine.handle_timeout();
        }
        process.await_commit(number);
    }

    pub fn confirm(&mut self, number: u64) {
        let Some(order) = self.orders.remove(&number) else { return };
        order.changes.into_iter().for_each(|(tenure, _)| self.ledger.confirm(tenure));
        // Its answer may be lost, and the sender then repeats it.
        if matches!(order.command, Command::Batch(..)) && self.takes_commands() && self.rng.u8(..3) == 0 {
            self.order(order.command, Vec::new());
        }
    }

    pub fn flow_arrives(&mut self, from: Ipv4Addr, flow: &Sent) {
        let (Sent { serial, address, octets, ages, is_total }, now) = (flow.clone(), self.now);
        if from == STRANGER {
            return;
        }
        self.watch.hear_flow(now);
        if is_total || !self.exports_heard.insert(serial) {
            return;
        }
        trace!(self, "gateway <- {from}: {octets:?} for {address}, from {} to {} ms ago", ages[0], ages[1]);
        self.tally.count("flows", 1);
        match from {
            MIRROR => self.ledger.unbillable(octets, now),
            _ => self.ledger.flow(address, octets, ages.map(|age| now.saturating_sub(age)), self.stray(address), now),
        }
    }

    pub fn nas_sends(&mut self, nas: usize, number: u64) {
        let Some(record) = self.nases[nas].unanswered.get(&number).cloned() else { return };
        let (datagram, wait) =
            (record.packet(number, self.now), ((self.now - record.at) / 2).clamp(3 * SECOND, 30 * SECOND));
        self.send(Happening::FromNas { nas, record, sent: self.now, datagram });
        self.schedule(self.now + wait, Happening::NasSends { nas, number });
    }

    pub fn nas_record_arrives(&mut self, nas: usize, record: &NasRecord, sent: Millis) {
        trace!(self, "gateway <- {}: {record}, {} s old", NASES[nas], (sent - record.at) / SECOND);
        let late = self.now - sent + (sent - record.at) % SECOND;
        record.changes.iter().for_each(|tenure| self.ledger.tell(*tenure, record.status != START, late, self.now));
        let Some(session) = &record.session else { return };
        // An Interim or a Stop can make up for a Start, as of the session's beginning in whole seconds.
        self.ledger.tell(session.tenure, false, late + SECOND, self.now);
        if late > MAX_DELAY + SECOND || session.began < self.ledger.murky_until {
            // Its time is wrong, so the gateway may put it in the wrong order.
            self.ledger.doubt(session.tenure);
            self.ledger.present(session.address).into_iter().for_each(|present| self.ledger.doubt(present));
        }
    }

    pub fn nas_is_answered(&mut self, nas: usize, number: u64) {
        let Some(record) = self.nases[nas].unanswered.remove(&number) else { return };
        record.changes.iter().for_each(|tenure| self.ledger.confirm(*tenure));
        if record.status == ON && self.nases[nas].sessions.is_empty() && self.nases[nas].unanswered.is_empty() {
            self.nases[nas].next_id = 0;
        }
        let is_next =
            |session: &NasSession| self.ledger.present(session.address).is_none_or(|present| present == session.tenure);
        if let Some(session) = record.session.filter(|session| {
            nas == 1
                && (self.ledger.is_untouched(session.tenure) || is_next(session) && self.ledger.is_last(session.tenure))
        }) {
            self.ledger.counters(session.tenure, session.octets, true);
        }
    }

    fn command_everybody(&mut self, action: session::Action) {
        for pool in [Pool::Nas, Pool::CountingNas, Pool::Operator, Pool::List, Pool::FirstFlow, Pool::Steady] {
            (1..=Pool::SIZE).for_each(|host| self.order(Command::Act(pool.address(host), action), Vec::new()));
        }
        self.pass(SECOND);
    }

    /// Who is billed for an address that nobody holds.
    fn stray(&self, address: Ipv4Addr) -> Option<String> {
        match self.plan.first_flow {
            "start" => Some(address.to_string()),
            "authorize" => Billing::login(address),
            _ => None,
        }
    }

    fn any_address(&mut self, pool: Pool) -> Ipv4Addr {
        pool.address(self.rng.u8(1..=Pool::SIZE))
    }

    /// Most of the time, an address that somebody holds.
    fn busy_address<const N: usize>(&mut self, pools: [Pool; N]) -> Ipv4Addr {
        let draw = |world: &mut Self| {
            let pool = pick(&mut world.rng, pools);
            world.any_address(pool)
        };
        let drawn: [Ipv4Addr; 4] = std::array::from_fn(|_| draw(self));
        drawn.into_iter().find(|address| self.ledger.present(*address).is_some()).unwrap_or(drawn[0])
    }

    fn any_user(&mut self, pool: Pool) -> String {
        format!("{}-{}", ["pppoe", "counted", "manual", "listed"][pool as usize], self.rng.u8(1..=4))
    }

    /// Now and then it needs Gigawords.
    fn any_octets(&mut self) -> Pair {
        [(); 2].map(|()| self.rng.u64(1 << 20..1 << 32))
    }

    fn send_flow(&mut self) {
        let address = self.busy_address([Pool::Nas, Pool::Nas, Pool::Operator, Pool::List, Pool::FirstFlow]);
        let (end, length) = (
            pick(&mut self.rng, [0, 0, 4 * SECOND, 15 * SECOND, MINUTE]),
            pick(&mut self.rng, [0, SECOND, 30 * SECOND]),
        );
        // A flow that ended before an address's last Stop starts no session.
        let ages = if Pool::FirstFlow.has(address) { [0; 2] } else { [end + length, end].map(|age| age.min(self.now)) };
        let octets = self.any_octets();
        self.export(DPI, address, octets, ages, false);
        if self.rng.u8(..10) == 0 {
            self.export(MIRROR, address, octets, ages, false);
        }
    }

    fn send_total(&mut self) {
        let growth = self.any_octets();
        self.steady[0] = [0, 1].map(|side| self.steady[0][side] + growth[side] / 8);
        self.ledger.counters(0, self.steady[0], false);
        self.export(DPI, Pool::Steady.address(1), self.steady[0], [self.now - 4 * SECOND, 0], true);
    }

    fn send_batch(&mut self) {
        let (id, octets) = (self.next_serial(), self.any_octets());
        self.steady[1] = [0, 1].map(|side| self.steady[1][side] + octets[side]);
        [false, true].into_iter().for_each(|confirmed| self.ledger.counters(1, self.steady[1], confirmed));
        self.order(Command::Batch(id, octets), Vec::new());
    }

    /// The exporter's clock is years off. The header has whole seconds, so the export waits for the next.
    fn export(&mut self, from: Ipv4Addr, address: Ipv4Addr, octets: Pair, ages: [Millis; 2], is_total: bool) {
        let (serial, exported) = (self.next_serial(), self.now - self.now % SECOND);
        let (clock, port) = (1_000_000_000_000 + exported, if is_total { 0 } else { self.rng.u16(..4) });
        let ages = if is_total { [exported - 4 * SECOND, 0] } else { ages };
        let export = Export {
            sequence: serial as u32,
            clock,
            address,
            port,
            octets,
            times: ages.map(|age| clock - age),
            is_total,
        };
        self.send(Happening::Export {
            from,
            datagram: export.ipfix(),
            flow: Sent { serial, address, octets, ages, is_total },
        });
    }

    fn move_subscriber(&mut self, nas: usize) {
        let (pool, now) = ([Pool::Nas, Pool::CountingNas][nas], self.now);
        let address = self.any_address(pool);
        if now < self.nases[nas].booted + SHORTEST_TENURE || now < self.ledger.last_change(address) + SHORTEST_TENURE {
            return;
        }
        let (growth, choice) = (self.any_octets(), self.rng.u8(..6));
        if let Some(session) = self.nases[nas].sessions.get_mut(&address) {
            session.octets = [0, 1].map(|side| session.octets[side] + growth[side]);
            let session = session.clone();
            if nas == 1 {
                self.ledger.counters(session.tenure, session.octets, false);
            }
            if choice < 3 {
                return self.nas_record(nas, INTERIM, Some(session), Vec::new());
            }
            self.nases[nas].sessions.remove(&address);
            let ended = self.ledger.end(address, Ending::Held, now);
            self.nas_record(nas, STOP, Some(session), ended.into_iter().collect());
            if choice == 3 {
                return;
            }
        }
        let user = self.any_user(pool);
        self.nases[nas].next_id += 1;
        let (id, tenure) = (self.nases[nas].next_id, self.ledger.begin(address, &user, now));
        let session = NasSession { id, user, address, began: now, octets: [0; 2], tenure };
        self.nases[nas].sessions.insert(address, session.clone());
        self.nas_record(nas, START, Some(session), vec![tenure]);
    }

    /// It forgets its sessions and its unanswered records, so its On must make up for those.
    fn reboot_nas(&mut self) {
        let (nas, now) = (self.rng.usize(..2), self.now);
        let pool = [Pool::Nas, Pool::CountingNas][nas];
        if now < self.nases[nas].booted + SHORTEST_TENURE
            || (1..=Pool::SIZE).any(|host| now < self.ledger.last_change(pool.address(host)) + SHORTEST_TENURE)
        {
            return;
        }
        trace!(self, "{} reboots", NASES[nas]);
        self.tally.count("NAS reboots", 1);
        let old = std::mem::take(&mut self.nases[nas]);
        let ending = if self.plan.source_session_stop { Ending::Held } else { Ending::Forfeit };
        let mut changes: Vec<TenureId> = old.unanswered.into_values().flat_map(|record| record.changes).collect();
        for tenure in &changes {
            self.ledger.doubt(*tenure);
            if ending == Ending::Forfeit {
                self.ledger.forfeit(*tenure);
            }
        }
        changes.extend(old.sessions.into_keys().filter_map(|address| self.ledger.end(address, ending, now)));
        let (number, booted) = (self.next_serial(), now + 2 * SECOND);
        (self.nases[nas].booted, self.nases[nas].next_id) = (booted, old.next_id);
        self.nases[nas].unanswered.insert(number, NasRecord { status: ON, at: booted, session: None, changes });
        self.schedule(booted, Happening::NasSends { nas, number });
    }

    fn nas_record(&mut self, nas: usize, status: u32, session: Option<NasSession>, changes: Vec<TenureId>) {
        let number = self.next_serial();
        self.nases[nas].unanswered.insert(number, NasRecord { status, at: self.now, session, changes });
        self.nas_sends(nas, number);
    }

    /// A binding that may be idle or waiting for authorization has no Stop to hold.
    fn ending_by_new_holder(&self) -> Ending {
        if self.plan.idle_timeout == 0 { Ending::Held } else { Ending::AtOnce }
    }

    fn operate(&mut self) {
        let (address, now) = (self.any_address(Pool::Operator), self.now);
        if !self.ledger.is_settled(address) || now < self.ledger.last_change(address) {
            return;
        }
        if self.rng.u8(..4) == 0 {
            let changes = self.ledger.end(address, Ending::AtOnce, now).map(|tenure| (tenure, true));
            return self.order(
                Command::Act(address, session::Action::Stop(StopReason::AdminReset)),
                changes.into_iter().collect(),
            );
        }
        let user = self.any_user(Pool::Operator);
        let ended = self.ledger.end(address, self.ending_by_new_holder(), now).map(|tenure| (tenure, true));
        let changes = ended.into_iter().chain([(self.ledger.begin(address, &user, now), false)]).collect();
        self.order(Command::Start(address, user), changes);
    }

    fn act_on_session(&mut self) {
        let address = self.busy_address([Pool::Nas, Pool::CountingNas, Pool::Operator, Pool::List, Pool::FirstFlow]);
        let action = pick(
            &mut self.rng,
            [
                session::Action::Interim,
                session::Action::Interim,
                session::Action::Restart,
                session::Action::Reauthorize,
            ],
        );
        if action == session::Action::Reauthorize {
            // Billing would give such a binding another user.
            if Pool::FirstFlow.has(address) && self.plan.first_flow == "start" {
                return;
            }
            self.note_reauthorization(address);
        }
        self.order(Command::Act(address, action), Vec::new());
    }

    /// Traffic that waits for an Accept is written off if its binding ends first.
    fn note_reauthorization(&mut self, address: Ipv4Addr) {
        if self.plan.auth_sync {
            self.ledger.forfeit_recent(address);
        }
    }

    fn send_coa(&mut self) {
        let address = self.busy_address([Pool::Nas, Pool::Operator, Pool::List]);
        let Some(tenure) = self.ledger.present(address).filter(|_| self.ledger.is_settled(address)) else { return };
        let fields = Fields::default().with(8, address.octets()).with(1, self.ledger.user(tenure));
        let (what, code, fields) = match self.rng.u8(..6) {
            0 => ("Disconnect", 40, fields),
            1 => ("9:off", 43, fields.with(1003, "9:off")),
            2 => ("9:on", 43, fields.with(1003, "9:on")),
            3 => ("9:RG", 43, fields.with(1002, "9:RG")),
            4 => ("a new interval", 43, fields.with_number(85, 90)),
            _ => ("a reauthorization", 43, fields),
        };
        trace!(self, "CoA for {address}: {what}");
        self.tally.count("CoA requests", 1);
        match what {
            "Disconnect" | "9:off" => self.ledger.doubt(tenure),
            "a reauthorization" => self.note_reauthorization(address),
            _ => {}
        }
        let datagram = fields.sign(code, self.rng.u8(..), &[0; 16], SECRET);
        if self.takes_commands() {
            self.ledger.hold_still(address, self.now + MAX_DELAY);
            self.send(Happening::Request { port: Port::Coa, from: SERVERS[0], datagram });
        }
    }

    fn reload(&mut self) {
        let (address, now, mut changes) = (self.any_address(Pool::List), self.now, Vec::new());
        let user = (self.rng.u8(..4) > 0).then(|| self.any_user(Pool::List));
        if self.ledger.is_settled(address)
            && now >= self.ledger.last_change(address)
            && user.as_ref() != self.list.get(&address)
        {
            let ending = if user.is_some() { self.ending_by_new_holder() } else { Ending::AtOnce };
            changes.extend(self.ledger.end(address, ending, now).map(|tenure| (tenure, true)));
            changes.extend(user.as_ref().map(|user| (self.ledger.begin(address, user, now), false)));
            self.list.remove(&address);
            self.list.extend(user.map(|user| (address, user)));
        }
        self.plan.edition = Edition::new(&mut self.rng);
        trace!(self, "reload: {:?}, {:?}", self.plan.edition, self.list);
        self.tally.count("reloads", 1);
        self.config = Self::configure(&self.plan);
        let wall = self.wall();
        let process = self.process.as_mut().unwrap();
        process.advance(now, wall);
        process.reconfigure(&self.config);
        process.apply_list(&self.list);
        self.watch.fresh_since = now;
        self.order(Command::Reload, changes);
    }

    fn send_as_stranger(&mut self) {
        let (address, octets) = (self.busy_address([Pool::Nas, Pool::Operator]), self.any_octets());
        self.export(STRANGER, address, octets, [0; 2], false);
        let fields =
            Fields::default().with_number(40, START.into()).with(44, "x").with(1, "intruder").with(8, address.octets());
        for (from, secret) in [(STRANGER, SECRET), (NASES[0], "a guess")] {
            self.send(Happening::Request { port: Port::Nas, from, datagram: fields.sign(4, 0, &[0; 16], secret) });
        }
    }

    fn trouble_server(&mut self, span: Millis) {
        let (server, slow) = (self.rng.usize(..self.plan.servers), Trouble::Slow(self.rng.u64(SECOND..8 * SECOND)));
        let trouble =
            pick(&mut self.rng, [Trouble::Dead, Trouble::PortClosed, Trouble::DatabaseDown, Trouble::Mute, slow]);
        trace!(self, "{} is {trouble:?} for {} s", SERVERS[server], span / SECOND);
        self.tally.count("server failures", 1);
        self.billing.servers[server].trouble = Some((trouble, self.now + span));
    }

    fn change_deafness(&mut self) {
        let pool = pick(&mut self.rng, [Pool::Nas, Pool::CountingNas, Pool::Operator, Pool::List]);
        let user = self.any_user(pool);
        match self.rng.u8(..8) {
            0 | 1 => self.billing.deaf_to.clear(),
            2 => self.billing.deaf_to.push(Deafness::Barriers),
            3 => self.billing.deaf_to.push(Deafness::RatingGroups),
            4 | 5 => self.billing.deaf_to.push(Deafness::User(user)),
            _ => self.billing.deaf_to.push(Deafness::StatusOf(pick(&mut self.rng, [START, INTERIM, STOP]), user)),
        }
        trace!(self, "billing is deaf to {:?}", self.billing.deaf_to);
    }

    fn stall(&mut self, action: Action, span: Millis) {
        trace!(self, "{action:?} for {} s", span / SECOND);
        let (what, until) = match action {
            Action::Freeze => ("freezes", &mut self.frozen_until),
            _ => ("full disks", &mut self.disk_fails_until),
        };
        *until = (*until).max(self.now + span);
        self.stalls.push([self.now, *until]);
        self.tally.count(what, 1);
    }

    fn step_clock(&mut self) {
        let step = pick(&mut self.rng, [2, 90, 3600, 400 * 86_400]) * pick(&mut self.rng, [-1000, 1000]);
        trace!(self, "the gateway's clock steps by {} s", step / 1000);
        self.tally.count("clock steps", 1);
        (self.clock_offset, self.clock_stepped, self.watch.clock_has_stepped) = (self.clock_offset + step, true, true);
    }
}
