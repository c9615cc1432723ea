//! The end of a seed: the faults stop, everything drains, and the totals are judged.

use super::actions::Command;
use super::billing::Deafness;
use super::world::{World, trace};
use super::{MINUTE, Millis, SECOND};

/// Time enough for every parked record to be tried, and for all that it held up.
const CALM: Millis = 30 * MINUTE;

impl World {
    /// Rule 6: all faults end but that billing refuses some records, and everybody else's usage must get through.
    pub fn recover_with_bad_records(&mut self) {
        trace!(self, "the faults end, but billing stays deaf to {:?}", self.billing.deaf_to);
        (self.plan.loss, self.crash_in) = (0, None);
        self.billing.servers.iter_mut().for_each(|server| server.trouble = None);
        self.wait_until("the gateway takes its peers' news", |world| {
            world.group.is_calm(world.now)
                && world.takes_commands()
                && world.orders.is_empty()
                && world.nases.iter().all(|nas| nas.unanswered.is_empty())
        });
        self.send_last_total();
        self.pass(self.plan.late_flow_wait + self.plan.commit_interval + 5 * SECOND);
        if self.billing.deaf_to.is_empty() {
            return;
        }
        self.tally.count("seeds ending with bad records", 1);
        self.report_everybody();
        self.wait_until("rule 6: bad records let the others pass", |world| {
            let status = world.process.as_ref().unwrap().engine.status();
            world.order(Command::Canary, Vec::new());
            status.outbox.waiting == 0 && status.sessions.authorizing == 0
        });
        self.report_everybody();
        self.wait_until("rule 6: bad records let the others pass", |world| {
            world.order(Command::Canary, Vec::new());
            world.pass(20 * SECOND);
            world.process.as_ref().unwrap().engine.status().outbox.waiting == 0
        });
        // Bad luck may have parked a good record, which is tried again within five minutes.
        self.pass(6 * MINUTE);
        let excused: Vec<&String> = self.billing.deaf_to.iter().filter_map(Deafness::user).collect();
        self.ledger.check_totals(&self.billing.totals(self.plan.swap_dir), &excused);
    }

    /// Everything drains, and the bills and the books are right.
    pub fn recover_fully(&mut self) {
        trace!(self, "billing takes everything");
        self.billing.deaf_to.clear();
        let is_drained = |world: &mut Self| {
            let status = world.process.as_ref().unwrap().engine.status();
            status.outbox.waiting + status.outbox.parked == 0
                && status.sessions.authorizing + status.sessions.held_stops == 0
        };
        self.wait_until("the outbox drains", is_drained);
        self.stop_everybody();
        self.wait_until("the outbox drains", is_drained);

        let books = self.process.as_ref().unwrap().engine.status().books;
        let totals = self.billing.totals(self.plan.swap_dir);
        let (billed, unbilled): (u64, u128) =
            (totals.values().flatten().sum(), books.unbilled.values().map(|octets| octets.0).sum());
        trace!(self, "{books:?}\n{totals:?}");
        self.tally.count("octets with one right owner", self.ledger.check_totals(&totals, &[]) >> 20);
        self.tally.count("octets billed", billed >> 20);
        self.ledger.check_seen(books.seen.0 as u64);
        assert!(
            books.pending.0 == 0 && books.seen.0 == books.acknowledged.0 + unbilled,
            "the books do not add up: {books:?}"
        );
        // Billing may have stored an Interim whose answer was lost, before a barrier closed its session.
        let unreported = books.unbilled[&types::Unbilled::Unreported].0;
        assert!(
            (books.acknowledged.0..=books.acknowledged.0 + unreported).contains(&billed.into()),
            "billing has {billed}: {books:?}"
        );
        self.check_records(&totals, unreported);
        let open = self.billing.rows.iter().find(|(_, row)| !row.closed);
        assert!(open.is_none() || !self.plan.source_session_stop, "a row stays open: {open:?}");
        self.tally.count("sessions", self.billing.rows.len() as u64);
    }

    fn wait_until(&mut self, what: &str, mut holds: impl FnMut(&mut Self) -> bool) {
        let deadline = self.now + CALM;
        while !holds(self) {
            assert!(self.now < deadline, "waited in vain until {what}");
            self.pass(20 * SECOND);
        }
    }
}
