//! Situations that the seeds meet too seldom, each stated in code. The oracle judges them as it does a seed.

mod bulk;
mod cluster;
mod delivery;
mod idle;
mod outage;
mod ownership;
mod wrong_bills;

use std::net::Ipv4Addr;

use crate::oracle::Reason;
use crate::usage::Usage;
use crate::world::{Pool, Results, World};
use crate::{Millis, SECOND};

/// Addresses that a NAS assigns, and that the operator does.
const DYNAMIC: Ipv4Addr = Pool::Nas.address(1);
const STATIC: Ipv4Addr = Pool::Operator.address(1);
const OTHER_STATIC: Ipv4Addr = Pool::Operator.address(2);

fn download(octets: u64) -> Usage {
    Usage { octets: [0, octets], packets: [0, octets.div_ceil(100)] }
}

impl World {
    /// Reports a download of this very moment, and lets it arrive.
    fn download(&mut self, address: Ipv4Addr, octets: u64) {
        self.download_ago(address, octets, 0);
    }

    fn download_ago(&mut self, address: Ipv4Addr, octets: u64, age: Millis) {
        self.export(address, download(octets), 1, [age; 2]);
        self.pass(self.plan.max_delay);
    }

    fn rows_of(&self, wanted: &str) -> usize {
        self.billing.rows.keys().filter(|(_, user, ..)| user == wanted).count()
    }

    fn start_and_wait(&mut self, address: Ipv4Addr, user: &str) {
        self.start_session(address, user);
        self.pass(5 * SECOND);
    }
}

impl Results {
    fn billed(&self) -> Vec<(&str, u64)> {
        self.bills.iter().map(|(user, bill)| (user.as_str(), bill.total_octets())).collect()
    }

    fn not_billed(&self) -> Vec<(Reason, u64)> {
        self.unbilled.clone().into_iter().collect()
    }
}
