//! The end of a run: the faults stop, everything drains, and the oracle judges the totals.

use std::collections::BTreeMap;

use engine::command::{Command, Request};
use engine::query::Reply;
use engine::{Action, EngineStatus};
use flowtally::internals::Inputs;
use types::{StopReason, Unbilled};

use super::operator::CANARY;
use super::{Deafness, World, trace};
use crate::oracle::{self, Books, Reason};
use crate::summary::Summary;
use crate::usage::Usage;
use crate::{MINUTE, Millis, SECOND};

/// Time enough for late usage to be sent, for every parked record to be tried, and for all that it held up.
const PATIENCE: Millis = 60 * MINUTE;

/// What the oracle has found right.
pub struct Results {
    /// By user; none is zero.
    pub bills: BTreeMap<String, Usage>,
    /// In octets; none is zero.
    pub unbilled: BTreeMap<Reason, u64>,
    pub summary: Summary,
}

impl World {
    pub fn finish(mut self) -> Results {
        self.end_faults();
        if !self.billing.deaf_to.is_empty() {
            self.check_bad_records_let_others_pass();
        }
        self.check_throttling();
        self.stop_and_drain();

        let books = self.final_books();
        trace!(self, "{books:?}");
        let sessions = self.sessions.with_bills(&self.billing);
        oracle::check_final_state(&self.history, &sessions, &books, &mut self.summary);
        let open = self.billing.rows.iter().find(|(_, row)| !row.closed);
        assert!(open.is_none() || !self.plan.source_session_stop, "a row stays open: {open:?}");

        let mut bills = BTreeMap::<String, Usage>::new();
        for session in sessions.iter().filter(|session| !session.billed.is_zero()) {
            *bills.entry(session.user.clone()).or_default() += session.billed;
        }
        let has_unreported = books.unbilled.contains_key(&Reason::Unreported);
        self.check_reports(&bills, has_unreported);
        if !has_unreported {
            self.check_quota_totals(&bills);
        }
        self.summary.count("snapshots", self.status().snapshots);
        self.summary.count("sessions", sessions.len() as u64);
        self.summary.count("seeds", 1);
        self.summary.count("simulated seconds", self.now / SECOND);
        Results { bills, unbilled: books.unbilled, summary: self.summary }
    }

    pub fn status(&self) -> EngineStatus {
        self.engine().view().status()
    }

    fn wait_until(&mut self, what: &str, step: Millis, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + PATIENCE;
        while !holds(self) {
            assert!(self.now < deadline, "waited in vain until {what}");
            self.pass(step);
        }
    }

    /// All end but that billing ignores some records.
    fn end_faults(&mut self) {
        trace!(self, "the faults end, but billing stays deaf to {:?}", self.billing.deaf_to);
        self.plan.loss = 0;
        self.gateway.crash_in = None;
        for server in &mut self.billing.servers {
            server.trouble = None;
        }
        for nas in &mut self.nases {
            nas.blocked.clear();
        }
        self.wait_until("the gateway takes its peers' news", 20 * SECOND, |world| {
            world.cluster.is_calm(world.now)
                && world.takes_commands()
                && world.operator.is_done()
                && world.nases.iter().all(|nas| nas.unanswered.is_empty())
        });
        // One running total that arrives makes up for all that did not.
        if !self.running_total.is_zero() {
            self.export_running_total(Usage { octets: [1000; 2], packets: [1; 2] });
        }
        self.pass(self.plan.late_flow_wait + self.plan.commit_interval + 5 * SECOND);
    }

    /// Rule 6. A record is parked only while billing answers others, so the canary keeps making some.
    fn check_bad_records_let_others_pass(&mut self) {
        self.summary.count("seeds ending with bad records", 1);
        for _ in 0..2 {
            self.command_everybody(Action::Interim);
            self.wait_until("rule 6: bad records let the others pass", 0, |world| {
                world.act_on_session(CANARY, Action::Restart);
                world.pass(20 * SECOND);
                let status = world.status();
                status.outbox.waiting == 0 && status.sessions.authorizing == 0
            });
        }
        // Bad luck may have parked a good record, which is tried again within five minutes.
        self.pass(6 * MINUTE);
        self.wait_until("late usage is sent", MINUTE, |world| world.status().sessions.late == 0);
        self.pass(MINUTE);
        // What only such a record would bring, billing cannot have yet.
        if self.billing.deaf_to.iter().any(|deafness| matches!(deafness, Deafness::Status(_))) {
            return;
        }
        let excused: Vec<&String> = self.billing.deaf_to.iter().filter_map(Deafness::user).collect();
        oracle::check_bills_so_far(&self.history, &self.sessions.with_bills(&self.billing), &excused);
    }

    fn stop_and_drain(&mut self) {
        trace!(self, "billing takes everything");
        self.billing.deaf_to.clear();
        let is_drained = |world: &mut Self| {
            let EngineStatus { outbox, sessions, .. } = world.status();
            outbox.waiting + outbox.parked == 0 && sessions.authorizing + sessions.held_stops + sessions.late == 0
        };
        self.wait_until("the outbox drains", 20 * SECOND, is_drained);
        self.command_everybody(Action::Stop(StopReason::AdminReset));
        self.wait_until("the outbox drains", 20 * SECOND, is_drained);
    }

    /// The oracle is not told: these commands must change no bill.
    fn command_everybody(&mut self, action: Action) {
        let commands = self.history.addresses().into_iter().map(|address| {
            let key = self.plan.typed(address).parse().unwrap();
            Request::Command(Command::ActOnSessions { key, action, reply: Reply::new(drop) })
        });
        self.turn(Inputs { commands: commands.collect(), ..Inputs::default() });
        self.pass(SECOND);
    }

    fn final_books(&self) -> Books {
        let books = self.status().books;
        assert_eq!(books.pending.0, 0, "octets stay pending: {books:?}");
        let mut unbilled = BTreeMap::new();
        for (reason, octets) in books.unbilled.iter().filter(|(_, octets)| octets.0 > 0) {
            let reason = match reason {
                Unbilled::NoSession => Reason::NoSession,
                Unbilled::Late => Reason::Late,
                Unbilled::Rejected => Reason::Rejected,
                Unbilled::ServiceOff => Reason::ServiceOff,
                Unbilled::Filtered => Reason::Filtered,
                Unbilled::Duplicate => Reason::Duplicate,
                Unbilled::Unreported => Reason::Unreported,
                _ => panic!("nothing in this world is a cause for {reason:?}: {books:?}"),
            };
            unbilled.insert(reason, octets.0 as u64);
        }
        Books { seen: books.seen.0 as u64, acknowledged: books.acknowledged.0 as u64, unbilled }
    }
}
