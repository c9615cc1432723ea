//! When the next commit is due. There is one at a time.

use std::time::Duration;

use types::Time;

use crate::cluster::Digest;
use crate::outbox::Writes;

/// Records and acknowledgements that come within this time share a commit.
const GATHER: Duration = Duration::from_millis(5);
/// In a cluster each commit takes all the usage that there is, so they are fewer.
const GATHER_IN_CLUSTER: Duration = Duration::from_millis(100);
/// After a crash, sessions are stopped as of the last commit; so there is one at least this often.
const HEARTBEAT: Duration = Duration::from_secs(60);

/// One atomic write to the store.
#[derive(Debug)]
pub struct Commit {
    pub manifest: Vec<u8>,
    /// A new row of the journal, with its number.
    pub changes: Option<(u64, Vec<u8>)>,
    /// The journal's rows below this are no longer needed.
    pub first_row: u64,
    pub outbox: Writes,
    /// A new row of the log of events, with its number.
    pub events: Option<(u64, Vec<u8>)>,
    /// The events' rows below this are no longer needed.
    pub first_events: u64,
    /// In a cluster, the datagrams whose usage it holds.
    pub digest: Digest,
}

/// Commits are numbered from 1 in each run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitNumber(u64);

/// How pressing it is to write what has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Now,
    Soon,
    SoonInCluster,
    Heartbeat,
    None,
}

pub struct Commits {
    last_began: Time,
    done: u64,
    /// The last commit whose waiters may go on.
    confirmed: CommitNumber,
    /// Whether the commit in flight, if there is one, may be confirmed.
    in_flight: Option<bool>,
    is_awaited: bool,
}

impl Commits {
    pub fn new(last_began: Time) -> Self {
        Self { last_began, done: 0, confirmed: CommitNumber(0), in_flight: None, is_awaited: false }
    }

    /// Asks for a commit without delay, and returns the number of the one that will hold everything so far.
    pub fn request(&mut self) -> CommitNumber {
        self.is_awaited = true;
        CommitNumber(self.done + 1 + u64::from(self.in_flight.is_some()))
    }

    pub fn confirmed(&self) -> CommitNumber {
        self.confirmed
    }

    pub fn deadline(&self, urgency: Urgency, now: Time) -> Option<Time> {
        match urgency {
            _ if self.in_flight.is_some() => None,
            _ if self.is_awaited => Some(now),
            Urgency::Now => Some(now),
            Urgency::Soon => Some(self.last_began + GATHER),
            Urgency::SoonInCluster => Some(self.last_began + GATHER_IN_CLUSTER),
            Urgency::Heartbeat => Some(self.last_began + HEARTBEAT),
            Urgency::None => None,
        }
    }

    /// A commit that holds only a part of what some request asked for is not `whole`, and confirms nothing.
    pub fn begin(&mut self, is_whole: bool, now: Time) {
        self.in_flight = Some(is_whole);
        self.is_awaited = false;
        self.last_began = now;
    }

    pub fn finish(&mut self) {
        self.done += 1;
        if self.in_flight.take() == Some(true) {
            self.confirmed = CommitNumber(self.done);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::at;

    #[test]
    fn a_request_during_a_commit_waits_for_the_next() {
        let mut commits = Commits::new(at(0));
        commits.begin(true, at(1));
        let awaited = commits.request();
        assert_eq!(commits.deadline(Urgency::Now, at(2)), None);

        commits.finish();
        assert!(commits.confirmed() < awaited);
        assert_eq!(commits.deadline(Urgency::None, at(2)), Some(at(2)));
        commits.begin(true, at(2));
        commits.finish();
        assert_eq!(commits.confirmed(), awaited);
        assert_eq!(commits.deadline(Urgency::Heartbeat, at(3)), Some(at(62)));
    }

    #[test]
    fn a_commit_in_the_middle_of_a_request_confirms_nothing() {
        let mut commits = Commits::new(at(0));
        let awaited = commits.request();
        let confirms = [false, true].map(|is_whole| {
            commits.begin(is_whole, at(1));
            commits.finish();
            commits.confirmed() >= awaited
        });
        assert_eq!(confirms, [false, true]);
    }
}
