//! The reports' pipeline beside the gateway, and whether its records agree with what billing has.

use std::collections::BTreeMap;

use analytics::report::{SessionRecord, UsageRecord};
use types::Stamp;

use super::Pair;
use super::world::World;

impl World {
    /// The pipeline takes the committed events, and tells the engine so.
    pub fn make_records(&mut self) {
        let now = Stamp((self.wall() / 1000) as u32);
        let Some(pipeline) = &mut self.pipeline else { return };
        let taken = pipeline.pump(&mut self.store, now);
        self.process.iter_mut().for_each(|process| process.engine.events_taken(taken));
    }

    /// Call it once every session has stopped. Billing lacks only what the books have as `unreported`.
    pub fn check_records(&mut self, billed: &BTreeMap<String, Pair>, unreported: u128) {
        self.make_records();
        let Some(pipeline) = &self.pipeline else { return };
        let usage = pipeline.records::<UsageRecord>().into_iter().chain(pipeline.open_usage());
        let usage = sum(usage.map(|own| (own.user, [own.upload_octets, own.download_octets])));
        let sessions = pipeline.records::<SessionRecord>().into_iter();
        let sessions = sum(sessions.map(|own| (own.user, [own.upload_octets, own.download_octets])));
        assert_eq!(usage, sessions, "the usage records and the session records differ");
        if unreported == 0 {
            assert_eq!(sessions, sum(billed.clone().into_iter()), "the session records and billing differ");
            self.tally.count("seeds whose records equal billing's totals", 1);
        }
    }
}

fn sum(records: impl Iterator<Item = (String, Pair)>) -> BTreeMap<String, Pair> {
    let mut totals = BTreeMap::<String, Pair>::new();
    for (user, [upload, download]) in records.filter(|(_, octets)| *octets != [0; 2]) {
        let total = totals.entry(user).or_default();
        *total = [total[0] + upload, total[1] + download];
    }
    totals
}
