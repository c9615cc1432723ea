//! What subscribers, operators, peers and bad luck do in a seed, and how often.

use std::net::Ipv4Addr;

use engine::Action as SessionAction;
use fastrand::Rng;

use super::operator::CANARY;
use super::plan::Reloadable;
use super::{CROWD, Coa, Deafness, Pool, Trouble, World, trace};
use crate::oracle::FirstFlow;
use crate::usage::Usage;
use crate::wire::{INTERIM, START, STOP};
use crate::{MINUTE, Millis, SECOND};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Flow,
    RunningTotal,
    Batch,
    HeldFlow,
    Nas(Pool),
    Lease,
    NasReboot,
    NasClockStep,
    Operator,
    SessionCommand,
    Coa,
    Reload,
    Stranger,
    ServerTrouble,
    Deafness,
    Crash,
    Restart,
    Pause,
    DiskFull,
    ClockStep,
    Snapshot,
    Partition,
    DatabaseOutage,
    PauseNode,
    CrashStandby,
    CrowdFlows,
    CrowdReassignment,
    SteadyFlow,
    TopUp,
    RefuseCoa,
}

impl Action {
    pub const WEIGHTS: [(Self, usize); 23] = [
        (Self::Flow, 24),
        (Self::RunningTotal, 3),
        (Self::Batch, 3),
        (Self::Nas(Pool::Nas), 14),
        (Self::Nas(Pool::CountingNas), 10),
        (Self::NasReboot, 1),
        (Self::Operator, 8),
        (Self::SessionCommand, 5),
        (Self::Coa, 3),
        (Self::Reload, 3),
        (Self::Stranger, 1),
        (Self::ServerTrouble, 3),
        (Self::Deafness, 2),
        (Self::Crash, 3),
        (Self::Restart, 2),
        (Self::Pause, 1),
        (Self::DiskFull, 1),
        (Self::ClockStep, 1),
        (Self::Snapshot, 2),
        (Self::Partition, 3),
        (Self::DatabaseOutage, 2),
        (Self::PauseNode, 3),
        (Self::CrashStandby, 1),
    ];

    pub const EXACT_WEIGHTS: [(Self, usize); 11] = [
        (Self::HeldFlow, 43),
        (Self::Lease, 14),
        (Self::Nas(Pool::Nas), 20),
        (Self::Nas(Pool::CountingNas), 14),
        (Self::Nas(Pool::Town), 9),
        (Self::Nas(Pool::Twin), 9),
        (Self::Nas(Pool::Ipv6), 4),
        (Self::NasReboot, 4),
        (Self::NasClockStep, 2),
        (Self::Crash, 4),
        (Self::Snapshot, 1),
    ];

    /// The nodes of a cluster need clocks that agree.
    pub fn suits(self, nodes: usize) -> bool {
        match self {
            Self::Pause | Self::ClockStep => nodes == 1,
            Self::Partition | Self::DatabaseOutage | Self::PauseNode | Self::CrashStandby => nodes > 1,
            _ => true,
        }
    }

    fn needs_running_gateway(self) -> bool {
        use Action::*;
        matches!(
            self,
            Batch
                | Operator
                | SessionCommand
                | Reload
                | Restart
                | Pause
                | DiskFull
                | Snapshot
                | CrowdReassignment
                | TopUp
        )
    }
}

impl World {
    pub fn play_at_random(&mut self) {
        for _ in 0..self.plan.steps {
            let action = self.plan.actions[self.rng.usize(..self.plan.actions.len())];
            if self.takes_commands() || !action.needs_running_gateway() {
                self.act(action);
            }
            let gap = if self.rng.u8(..4) == 0 { self.rng.u64(..20) } else { self.rng.u64(..2 * self.plan.mean_gap) };
            self.pass(gap);
            if self.rng.u8(..16) == 0 {
                self.make_reports();
            }
        }
        if self.plan.is_exact {
            self.report_all_sessions();
        }
    }

    fn act(&mut self, action: Action) {
        let span = pick(&mut self.rng, [3 * SECOND, 20 * SECOND, 90 * SECOND, 10 * MINUTE]);
        let short_span = span.min(90 * SECOND);
        let usage = self.any_usage();
        let group = self.rng.u16(..4);
        match action {
            Action::Flow => self.export_any_flow(usage, group),
            Action::RunningTotal => self.export_running_total(usage.fraction(1, 8)),
            Action::Batch => self.send_batch(group, usage),
            Action::HeldFlow => self.export_held_flow(usage, group),
            Action::Nas(pool) => self.move_any_subscriber(pool, usage),
            Action::Lease => self.move_any_lease(),
            Action::NasReboot => self.restart_any_nas(),
            Action::NasClockStep => self.step_any_nas_clock(),
            Action::Operator => self.start_or_stop_any_session(),
            Action::SessionCommand => self.act_on_any_session(),
            Action::Coa => self.send_any_coa(),
            Action::Reload => self.reload_with_any_changes(),
            Action::Stranger => {
                let address = self.busy_address([Pool::Nas, Pool::Operator]);
                self.send_as_stranger(address, usage);
            }
            Action::ServerTrouble => self.trouble_any_server(span),
            Action::Deafness => self.change_deafness(),
            Action::Crash if self.plan.is_exact && !self.is_all_known() => {}
            Action::Crash if self.plan.is_exact || self.rng.u8(..3) == 0 => self.crash(),
            Action::Crash => {
                let turns = self.rng.u32(1..12);
                self.crash_after_turns(turns);
            }
            Action::Restart if self.plan.nodes == 1 && self.rng.bool() => self.restart(),
            Action::Restart => self.shut_down(),
            Action::Pause => self.pause(short_span),
            Action::DiskFull => self.fill_disk(short_span),
            Action::ClockStep => {
                let seconds = pick(&mut self.rng, [2, 90, 3600, 400 * 86_400]) * pick(&mut self.rng, [-1, 1]);
                self.step_clock(seconds);
            }
            Action::Snapshot => self.begin_checkpoint(),
            Action::Partition => {
                let node = self.any_node();
                self.partition(node, short_span);
            }
            Action::DatabaseOutage => self.stop_database(short_span),
            Action::PauseNode => {
                let node = self.any_node();
                self.pause_node(node, short_span);
            }
            Action::CrashStandby => {
                let node = self.rng.usize(..self.plan.nodes);
                self.crash_standby(node);
            }
            Action::SteadyFlow => {
                let ages = self.any_ages();
                self.export(CANARY, usage, group, ages);
            }
            Action::TopUp => {
                let pool = pick(&mut self.rng, [Pool::Nas, Pool::CountingNas]);
                let user = self.any_user(pool);
                self.top_up(&user, 4 * usage.total_octets());
            }
            Action::RefuseCoa => self.refuse_coa(span),
            Action::CrowdFlows => {
                for host in 1..=CROWD {
                    let usage = self.any_usage().fraction(1, 1024);
                    let ages = self.any_ages();
                    self.export(Pool::Crowd.address(host), usage, host as u16 % 4, ages);
                }
            }
            Action::CrowdReassignment => {
                let family = pick(&mut self.rng, [Some("crowd"), Some("throng"), None]);
                self.list_crowd(family);
                self.reload();
            }
        }
    }

    fn export_any_flow(&mut self, usage: Usage, group: u16) {
        let address = self.busy_address([Pool::Nas, Pool::Nas, Pool::Operator, Pool::List, Pool::FirstFlow]);
        let ages = self.any_ages();
        self.export(address, usage, group, ages);
        if self.rng.u8(..10) == 0 {
            self.export_from_mirror(address, usage, group, ages);
        }
    }

    fn start_or_stop_any_session(&mut self) {
        let address = self.any_address(Pool::Operator);
        let user = self.any_user(Pool::Operator);
        if self.rng.u8(..4) == 0 { self.stop_session(address) } else { self.start_session(address, &user) }
    }

    fn act_on_any_session(&mut self) {
        use SessionAction::{Interim, Reauthorize, Restart};
        let address = self.busy_address([Pool::Nas, Pool::CountingNas, Pool::Operator, Pool::List, Pool::FirstFlow]);
        let action = pick(&mut self.rng, [Interim, Interim, Restart, Reauthorize]);
        // Billing would give such a session another user, or reject it.
        let is_named_by_address = self.history.holder(address).is_none() && self.plan.first_flow == FirstFlow::Start;
        if action != Reauthorize || !is_named_by_address {
            self.act_on_session(address, action);
        }
    }

    fn send_any_coa(&mut self) {
        use Coa::*;
        let address = self.busy_address([Pool::Nas, Pool::Operator, Pool::List]);
        let coa =
            pick(&mut self.rng, [Disconnect, ServiceOff, ServiceOn, ServiceOnWithGroups, NewInterval, Reauthorize]);
        self.send_coa(address, coa);
    }

    fn reload_with_any_changes(&mut self) {
        let address = self.any_address(Pool::List);
        let user = (self.rng.u8(..4) > 0).then(|| self.any_user(Pool::List));
        self.edit_list(address, user.as_deref());
        self.plan.reloadable = Reloadable::random(&mut self.rng);
        trace!(self, "the list has {user:?} on {address}; {:?}", self.plan.reloadable);
        self.reload();
    }

    fn trouble_any_server(&mut self, span: Millis) {
        let server = self.rng.usize(..self.plan.servers);
        let slow = Trouble::Slow(self.rng.u64(SECOND..8 * SECOND));
        let one_by_one = Trouble::OneByOne(pick(&mut self.rng, [200, 1500]));
        let troubles = [Trouble::Dead, Trouble::PortClosed, Trouble::DatabaseDown, Trouble::Mute, slow, one_by_one];
        let trouble = pick(&mut self.rng, troubles);
        self.trouble_server(server, trouble, span);
    }

    fn change_deafness(&mut self) {
        let pool = pick(&mut self.rng, [Pool::Nas, Pool::CountingNas, Pool::Operator, Pool::List]);
        let user = self.any_user(pool);
        match self.rng.u8(..9) {
            0 | 1 => self.billing.deaf_to.clear(),
            2 => self.billing.deaf_to.push(Deafness::Barriers),
            3 => self.billing.deaf_to.push(Deafness::RatingGroups),
            8 => {
                // Billing must take some kind, or nothing would show that it is there.
                self.billing.deaf_to.retain(|deafness| !matches!(deafness, Deafness::Status(_)));
                self.billing.deaf_to.push(Deafness::Status(pick(&mut self.rng, [START, INTERIM, STOP])));
            }
            4 | 5 => self.billing.deaf_to.push(Deafness::User(user)),
            _ => self.billing.deaf_to.push(Deafness::StatusOf(pick(&mut self.rng, [START, INTERIM, STOP]), user)),
        }
        trace!(self, "billing is deaf to {:?}", self.billing.deaf_to);
    }

    pub(super) fn any_address(&mut self, pool: Pool) -> Ipv4Addr {
        pool.address(self.rng.usize(1..=Pool::SIZE))
    }

    /// Most of the time, an address that somebody holds.
    fn busy_address<const N: usize>(&mut self, pools: [Pool; N]) -> Ipv4Addr {
        let drawn: [Ipv4Addr; 4] = std::array::from_fn(|_| {
            let pool = pick(&mut self.rng, pools);
            self.any_address(pool)
        });
        drawn.into_iter().find(|address| self.history.holder(*address).is_some()).unwrap_or(drawn[0])
    }

    pub(super) fn any_user(&mut self, pool: Pool) -> String {
        format!(
            "{}-{}",
            ["pppoe", "counted", "manual", "listed", "", "", "town", "twin"][pool as usize],
            self.rng.u8(1..=4)
        )
    }

    /// Two of them need Gigawords. No session's packets reach 32 bits.
    fn any_usage(&mut self) -> Usage {
        let octets = [(); 2].map(|()| self.rng.u64(1 << 20..1 << 32));
        Usage { octets, packets: octets.map(|octets| octets / self.rng.u64(500..1500)) }
    }

    fn any_ages(&mut self) -> [Millis; 2] {
        let end = pick(&mut self.rng, [0, 0, 4 * SECOND, 15 * SECOND, MINUTE]);
        [end + pick(&mut self.rng, [0, SECOND, 30 * SECOND]), end]
    }

    /// Mostly the active one.
    fn any_node(&mut self) -> usize {
        let any = self.rng.usize(..self.plan.nodes);
        self.active_node().filter(|_| self.rng.bool()).unwrap_or(any)
    }
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
