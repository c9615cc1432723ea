//! The thread that renews or takes a node's lease, and reads the digests of the cluster's commits.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use engine::cluster::Observation;
use storage::export::Reports;
use storage::store::{Backend, NodeReport, Postgres, Registry, StateTable, StoreError, unpack_digest};
use tracing::{error, info};
use types::Time;

use super::membership::{ClusterMembership, State};
use crate::net::unix_millis;

const PRUNE_INTERVAL: Duration = Duration::from_secs(30);
/// Bytes of digests that are read between two renewals.
const MAX_DIGEST_BYTES: usize = 8 << 20;
/// A datagram may have been committed just before this node received it, but hardly this many commits before.
const COMMITS_BEFORE_START: u64 = 100;

struct LeaseRenewer {
    membership: Arc<ClusterMembership>,
    registry: Registry,
    digests: Postgres,
    reports: Reports,
    /// The commits up to this have had their digests read.
    last_digest_read: Option<u64>,
    next_prune: Instant,
}

pub fn spawn(membership: &Arc<ClusterMembership>, reports: Reports) -> io::Result<()> {
    let renewer = LeaseRenewer {
        membership: membership.clone(),
        registry: Registry::for_lease(&membership.cluster),
        digests: Postgres::for_lease(&membership.cluster),
        reports,
        last_digest_read: None,
        next_prune: Instant::now(),
    };
    let handle = thread::Builder::new().name("lease".into()).spawn(|| renewer.run())?;
    let _ = membership.lease_thread.set(handle.thread().clone());
    Ok(())
}

impl LeaseRenewer {
    fn run(mut self) {
        loop {
            let result = self.round();
            let has_more = matches!(result, Ok(true));
            let mut state = self.membership.state.lock();
            let error = result.as_ref().err().map(ToString::to_string);
            match (&state.database_error, &error) {
                (None, Some(error)) => {
                    error!("the database {error}; flows are buffered, and billing gets nothing new until it is back")
                }
                (Some(_), None) => info!("the database answers again"),
                _ => {}
            }
            state.database_error = error;
            state.knows_role |= !has_more;
            let pause = if has_more { Duration::ZERO } else { state.member.poll_interval() };
            match result {
                Ok(_) => {}
                Err(StoreError::Unreachable(_) | StoreError::Refused(_)) => state.member.handle_failure(),
                Err(error) => state.fatal_error = Some(self.membership.cluster.about()(error)),
            }
            let is_finished = state.has_left && state.pending_release.is_none();
            drop(state);
            self.membership.changed.send_replace(());
            if is_finished {
                return;
            }
            thread::park_timeout(pause);
        }
    }

    /// Returns whether the next round should follow at once.
    fn round(&mut self) -> Result<bool, StoreError> {
        let membership = self.membership.clone();
        let state = membership.state.lock();
        let id = state.member.id;
        let claims = state.pending_claims.clone();
        let release = state.pending_release;
        drop(state);
        if let Some(claims) = claims {
            self.registry.join(&claims)?;
            membership.state.lock().pending_claims.take_if(|pending| *pending == claims);
        }
        if let Some(release) = release {
            self.registry.release(id, release.successor)?;
        }

        let asked = membership.clock.time();
        let report = NodeReport {
            id,
            listening_for: asked.since(membership.started),
            not_ready_reason: membership.not_ready_reason(),
            taken: self.reports.view().enabled.then(|| membership.reports_position()),
        };
        let wall_before = unix_millis();
        let (observation, pruned) = self.registry.heartbeat(&report)?;
        let ahead = wall_before.saturating_sub(observation.unix_millis);
        let behind = observation.unix_millis.saturating_sub(unix_millis());
        let Observation { epoch, commits, .. } = observation;
        let mut state = membership.state.lock();
        state.clock_error = Duration::from_millis(ahead.max(behind));
        if state.pending_release != release {
            // The lease was given up meanwhile, and this renewal must not bring it back.
            return Ok(true);
        }
        state.pending_release = None;
        let wants_lease = observe(&mut state, observation, asked, membership.clock.time());
        drop(state);

        let has_read_all = self.read_digests(commits, pruned)?;
        if has_read_all {
            let mut state = membership.state.lock();
            state.active_epoch = state.member.epoch();
        }
        if self.next_prune <= Instant::now() {
            self.next_prune = Instant::now() + PRUNE_INTERVAL;
            self.registry.prune()?;
        }
        Ok(!has_read_all || (wants_lease && self.registry.acquire(id, epoch)?))
    }

    /// Returns whether it has read those of all `commits`.
    fn read_digests(&mut self, commits: u64, pruned: u64) -> Result<bool, StoreError> {
        let relay = &self.membership.relay;
        let clock = self.membership.clock;
        let mut last_read = self.last_digest_read.unwrap_or(commits.saturating_sub(COMMITS_BEFORE_START).max(pruned));
        if last_read < pruned || last_read > commits {
            relay.uncommitted().lose_track(clock.time());
            last_read = pruned;
        }
        let mut bytes = 0;
        if last_read < commits {
            self.reports.wake();
            self.digests.scan(StateTable::Digests, last_read + 1, &mut |number, data| {
                if number <= commits {
                    relay.confirm(&unpack_digest(data), clock.time());
                    last_read = number;
                    bytes += data.len();
                }
                Ok(number < commits && bytes < MAX_DIGEST_BYTES)
            })?;
        }
        if self.last_digest_read.is_none() {
            relay.uncommitted().begin_listening();
        }
        let has_read_all = bytes < MAX_DIGEST_BYTES;
        self.last_digest_read = Some(if has_read_all { commits } else { last_read });
        Ok(has_read_all)
    }
}

/// Returns whether the node should try to take the lease.
fn observe(state: &mut State, observation: Observation, asked: Time, now: Time) -> bool {
    let is_lease_free = state.member.handle_observation(&observation, asked, now);
    if state.active_epoch != state.member.epoch() {
        state.active_epoch = None;
    }
    state.observation = observation;
    is_lease_free && !state.is_shutting_down
}
