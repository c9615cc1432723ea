//! The reports' pipeline beside the gateway, and whether its records agree with what billing has.

use std::collections::BTreeMap;

use analytics::report::{SessionRecord, StatementRecord, UsageRecord};
use engine::command::{Command, Request};
use flowtally::internals::Inputs;
use types::Stamp;

use super::operator::CANARY;
use super::{Boundary, World};
use crate::SECOND;
use crate::oracle::{self, Statement};
use crate::usage::Usage;

impl World {
    /// The pipeline takes the committed events, and tells the engine so.
    pub(super) fn make_reports(&mut self) {
        let now = Stamp((self.history.clocks.unix_millis(self.now) / SECOND) as u32);
        let Some(pipeline) = &mut self.pipeline else { return };
        let next = pipeline.pump(&mut self.disk.store, now);
        if self.takes_commands() {
            self.turn(Inputs { commands: vec![Request::Command(Command::EventsTaken { next })], ..Inputs::default() });
        }
    }

    /// Call it once every session has stopped. Billing lacks only what the books have as `unreported`.
    pub(super) fn check_reports(&mut self, bills: &BTreeMap<String, Usage>, has_unreported: bool) {
        self.make_reports();
        let Some(pipeline) = &self.pipeline else { return };
        let usage = pipeline.records::<UsageRecord>().into_iter().chain(pipeline.open_usage());
        let usage = sum_by_user(usage.map(|own| {
            let octets = [own.upload_octets, own.download_octets];
            (own.user, Usage { octets, packets: [own.upload_packets, own.download_packets] })
        }));
        let sessions = sum_by_user(pipeline.records::<SessionRecord>().into_iter().map(|own| {
            let octets = [own.upload_octets, own.download_octets];
            (own.user, Usage { octets, packets: [own.upload_packets, own.download_packets] })
        }));
        assert_eq!(usage, sessions, "the usage records and the session records differ");
        if !has_unreported {
            assert_eq!(&sessions, bills, "the session records and billing differ");
            self.summary.count("seeds whose reports equal billing's totals", 1);
        }

        let statements = [pipeline.records::<StatementRecord>(), pipeline.open_statements()].concat();
        let statements: Vec<Statement> = statements.into_iter().map(statement).collect();
        let stated = sum_by_user(statements.iter().map(|own| (own.user.clone(), own.usage)));
        assert_eq!(stated, sessions, "the statements and the session records differ");
        self.check_periods(&statements, has_unreported);
    }

    /// Only a clock that is right says which period is the true one.
    fn check_periods(&mut self, statements: &[Statement], has_unreported: bool) {
        let Some(period) = self.plan.tariff.period.filter(|_| !self.history.clocks.has_stepped()) else { return };
        oracle::check_one_statement_a_period(statements, period);
        let user = self.history.holder(CANARY).expect("it is always listed");
        let own: Vec<&Statement> = statements.iter().filter(|own| own.user == user).collect();
        let divided = oracle::check_dates(&own, self.timed_flows.values(), period, self.plan.late_flow_wait);
        self.summary.count("flows across a boundary", divided);
        if self.plan.tariff.boundary == Boundary::Split && !has_unreported {
            let rows = self.billing.rows.iter().map(|((_, user, ..), row)| (user, row));
            oracle::check_rows_against_statements(rows, statements, period);
            self.summary.count("seeds whose split rows equal the statements", 1);
        }
    }
}

fn statement(own: StatementRecord) -> Statement {
    let usage =
        Usage { octets: [own.upload_octets, own.download_octets], packets: [own.upload_packets, own.download_packets] };
    Statement { user: own.user, start: own.period_start.0.into(), end: own.period_end.0.into(), usage }
}

fn sum_by_user(records: impl Iterator<Item = (String, Usage)>) -> BTreeMap<String, Usage> {
    let mut totals = BTreeMap::<String, Usage>::new();
    for (user, usage) in records.filter(|(_, usage)| !usage.is_zero()) {
        *totals.entry(user).or_default() += usage;
    }
    totals
}
