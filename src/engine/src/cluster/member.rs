//! One node's part in the lease.
//!
//! The database's clock says when a lease has run out. The holder counts from before it asked for the renewal, and
//! leaves a margin, so it falls silent before anybody else can begin.

use std::time::Duration;

use types::Time;

use crate::StartKind;

/// One run of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeId(pub i64);

/// The cluster as the database has it, just after this node has renewed the lease if it holds it.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    pub epoch: u64,
    /// `None` once it is released.
    pub holder: Option<NodeId>,
    pub has_expired: bool,
    pub renewals: u64,
    pub commits: u64,
    /// Whom the last holder has named.
    pub successor: Option<NodeId>,
    /// By the database's wall clock.
    pub unix_millis: u64,
    /// The one that has listened for longest comes first.
    pub nodes: Vec<NodeState>,
}

#[derive(Clone, Debug)]
pub struct NodeState {
    pub id: NodeId,
    pub name: String,
    pub silent_for: Duration,
    /// By its own account, it could take over without loss.
    pub is_ready: bool,
    /// How far its reports have taken the log of events; `None` if it makes none.
    pub taken: Option<u64>,
}

#[derive(Debug)]
pub struct Member {
    pub id: NodeId,
    lease: Duration,
    /// Its epoch, and until when it may send.
    held: Option<(u64, Time)>,
    /// Whoever was active may be cut off as this node was, and gets the time to come back.
    has_failed: bool,
    not_before: Time,
    free_since: Option<Time>,
    renewals: Option<u64>,
    /// When it first saw that count.
    renewed: Time,
    is_holder_silent: bool,
    last_asked: Option<Time>,
    commits: Option<u64>,
    /// The last commit was made after the one before it had landed. `None` is before this node began.
    made_after: Option<Time>,
    landed_after: Option<Time>,
    landed_by: Time,
    /// How far the database's wall clock is ahead of this node's steady one.
    database_offset: u64,
    has_stood_by: bool,
}

impl Member {
    pub fn new(id: NodeId, lease: Duration) -> Self {
        Self {
            id,
            lease,
            held: None,
            has_failed: false,
            not_before: Time::ZERO,
            free_since: None,
            renewals: None,
            renewed: Time::ZERO,
            is_holder_silent: false,
            last_asked: None,
            commits: None,
            made_after: None,
            landed_after: None,
            landed_by: Time::ZERO,
            database_offset: 0,
            has_stood_by: false,
        }
    }

    /// The time between two observations.
    pub fn poll_interval(&self) -> Duration {
        (self.lease / 20).min(Duration::from_millis(500))
    }

    /// `asked` is from before the request. Returns true if this node should try to take the lease from that epoch.
    pub fn handle_observation(&mut self, seen: &Observation, asked: Time, now: Time) -> bool {
        if std::mem::take(&mut self.has_failed) {
            self.not_before = now + self.lease;
        }
        let is_holder = seen.holder == Some(self.id);
        self.has_stood_by |=
            !is_holder && (self.held.is_some() || self.renewals.is_some_and(|before| before != seen.renewals));
        self.has_stood_by |= seen.successor == Some(self.id);
        self.held = is_holder.then(|| (seen.epoch, asked + self.lease * 4 / 5));
        if self.renewals.replace(seen.renewals) != Some(seen.renewals) {
            self.renewed = now;
        }
        self.is_holder_silent = asked.since(self.renewed) >= self.lease / 4;
        if self.commits.replace(seen.commits) != Some(seen.commits) {
            self.made_after = self.landed_after;
            self.landed_after = self.last_asked;
            self.landed_by = now;
        }
        self.last_asked = Some(asked);
        self.database_offset = seen.unix_millis.wrapping_sub(asked.millis());
        let is_free = !is_holder && (seen.holder.is_none() || seen.has_expired);
        self.free_since = is_free.then(|| self.free_since.unwrap_or(now));

        // The node that has listened for longest has the most of what no commit holds.
        // One that is not ready lets all others go first.
        let mut seniors = seen.nodes.iter().take_while(|node| node.id != self.id || !node.is_ready);
        let turn = match seen.successor {
            Some(successor) if successor == self.id => return is_free,
            Some(successor) if seen.nodes.iter().any(|node| node.id == successor && self.is_alive(node)) => self.lease,
            _ if seniors.any(|node| node.is_ready && self.is_alive(node) && Some(node.id) != seen.holder) => {
                self.lease * 3 / 2
            }
            _ => Duration::ZERO,
        };
        self.free_since.is_some_and(|since| self.not_before.max(since + turn) <= now)
    }

    /// The database has not answered.
    pub fn handle_failure(&mut self) {
        self.has_failed = true;
    }

    /// Call it before the lease is released.
    pub fn give_up(&mut self) {
        self.held = None;
        self.has_stood_by = true;
    }

    pub fn epoch(&self) -> Option<u64> {
        self.held.map(|(epoch, _)| epoch)
    }

    /// Whether it has the lease, or the holder has stopped renewing it.
    pub fn expects_to_be_active(&self) -> bool {
        self.held.is_some() || self.is_holder_silent
    }

    pub fn may_send(&self, epoch: u64, now: Time) -> bool {
        self.held.is_some_and(|(own, until)| own == epoch && now < until)
    }

    /// The sessions can go on only if it was listening while another node was active.
    pub fn start_kind(&self, has_listened: bool, now: Time) -> StartKind {
        let silence = (now.since(self.landed_by), self.made_after.map_or(Duration::MAX, |time| now.since(time)));
        let database_millis = now.millis().wrapping_add(self.database_offset);
        if self.has_stood_by { StartKind::Takeover { silence, database_millis, has_listened } } else { StartKind::Cold }
    }

    /// The other nodes that could take over now, the best first.
    pub fn standbys<'a>(&self, seen: &'a Observation) -> impl Iterator<Item = &'a NodeState> {
        seen.nodes.iter().filter(|node| node.id != self.id && node.is_ready && self.is_alive(node))
    }

    fn is_alive(&self, node: &NodeState) -> bool {
        node.silent_for < self.lease / 4
    }
}
