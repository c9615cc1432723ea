//! Two or three nodes around a modelled database. The lease rules, the kept datagrams and the digests are the real ones.
//!
//! The world's process is that of the node which began the latest term. A node that has lost the lease without knowing
//! it goes on metering, and its commits are fenced off.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use engine::cluster::{Digest, Member, NodeId, NodeState, Observation};
use flowtally::internals::{Inlet, Relay};

use super::actions::Sent;
use super::node::node_time;
use super::plan::pick;
use super::world::{Happening, World, trace};
use super::{MINUTE, Millis, SECOND};

#[derive(Default)]
pub struct Group {
    nodes: Vec<Node>,
    /// The node whose process the world has, and its epoch.
    term: Option<(usize, u64)>,
    /// Since when the last term has taken no flows.
    vacant_since: Option<Millis>,
    epoch: u64,
    holder: Option<NodeId>,
    successor: Option<NodeId>,
    expires: Millis,
    renewals: u64,
    pub digests: Vec<Digest>,
}

#[derive(Default)]
struct Node {
    run: Option<Run>,
    cut_off_until: Millis,
}

struct Run {
    member: Member,
    relay: Arc<Relay>,
    inlet: Inlet,
    since: Millis,
    seen: Millis,
    digests_read: usize,
    /// The epoch of the term that it believes to be in.
    epoch: Option<u64>,
    is_leaving: bool,
    frozen_until: Millis,
}

#[derive(Clone)]
pub enum Step {
    Beat,
    /// With when it was asked for, and the number of commits then.
    Observed(Observation, Millis, usize),
    /// With when the kernel had it.
    Hear(Ipv4Addr, Vec<u8>, Millis),
}

impl Group {
    /// A gateway that is alone has a group of none.
    pub fn new(nodes: usize) -> Self {
        Self { nodes: (0..if nodes > 1 { nodes } else { 0 }).map(|_| Node::default()).collect(), ..Self::default() }
    }

    /// A gateway that is alone always may.
    pub fn may_send(&self, now: Millis) -> bool {
        self.term.is_none_or(|(node, epoch)| self.run(node).member.may_send(epoch, node_time(now)))
    }

    /// Whether every node is running, and has the database.
    pub fn is_calm(&self, now: Millis) -> bool {
        let is_well =
            |node: &Node| node.cut_off_until <= now && node.run.as_ref().is_some_and(|run| run.frozen_until <= now);
        self.nodes.iter().all(is_well)
    }

    fn run(&self, node: usize) -> &Run {
        self.nodes[node].run.as_ref().unwrap()
    }

    fn run_mut(&mut self, node: usize) -> &mut Run {
        self.nodes[node].run.as_mut().unwrap()
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.nodes.iter().filter_map(|node| node.run.as_ref())
    }

    fn is_active(&self, node: usize) -> bool {
        self.term.is_some_and(|(active, _)| active == node)
    }

    fn observe(&self, now: Millis) -> Observation {
        let mut runs: Vec<&Run> = self.runs().collect();
        runs.sort_by_key(|run| (run.since, run.member.id));
        let state = |run: &Run| NodeState {
            id: run.member.id,
            name: String::new(),
            silent_for: Duration::from_millis(now - run.seen),
            is_ready: !run.is_leaving,
            taken: None,
        };
        let Self { epoch, holder, successor, renewals, .. } = *self;
        let nodes = runs.into_iter().map(state).collect();
        Observation { epoch, holder, has_expired: self.expires <= now, renewals, successor, nodes }
    }
}

impl World {
    pub fn start_node(&mut self, node: usize) {
        trace!(self, "node {node} starts");
        let (id, now) = (NodeId(self.next_serial().cast_signed()), self.now);
        self.group.nodes[node].run = Some(Run {
            member: Member::new(id, Duration::from_millis(self.plan.lease)),
            relay: Arc::new(Relay::new(&self.config.routes, 1 << 20)),
            inlet: Inlet::default(),
            since: now,
            seen: now,
            digests_read: self.group.digests.len().saturating_sub(100),
            epoch: None,
            is_leaving: false,
            frozen_until: 0,
        });
        self.schedule(now, Happening::AtNode(node, id, Step::Beat));
    }

    pub fn step_node(&mut self, node: usize, id: NodeId, step: Step) {
        let now = self.now;
        let Some(run) = self.group.nodes[node].run.as_mut().filter(|run| run.member.id == id) else { return };
        match step {
            step if now < run.frozen_until => {
                let thaw = run.frozen_until;
                self.schedule(thaw, Happening::AtNode(node, id, step));
            }
            Step::Beat => self.beat(node, id),
            Step::Observed(seen, asked, commits) => self.take_observation(node, &seen, asked, commits),
            Step::Hear(from, datagram, arrived) => {
                let batch = [(SocketAddr::from((from, 2055 + node as u16)), &datagram[..])];
                run.relay.receive(&mut run.inlet, batch.into_iter(), node_time(arrived));
                self.process.iter_mut().for_each(|process| process.look_soon(now));
            }
        }
    }

    /// Every node that is running gets the datagram.
    pub fn export_to_nodes(&mut self, from: Ipv4Addr, datagram: &[u8], flow: &Sent) {
        let listening =
            |(node, own): (usize, &Node)| Some((node, own.run.as_ref().filter(|run| !run.is_leaving)?.member.id));
        let hearers: Vec<(usize, NodeId)> = self.group.nodes.iter().enumerate().filter_map(listening).collect();
        hearers.iter().for_each(|(node, id)| self.step_node(*node, *id, Step::Hear(from, datagram.into(), self.now)));
        if !hearers.is_empty() {
            self.flow_arrives(from, flow);
        }
    }

    /// One node or all of them lose the database.
    pub fn cut_off(&mut self, all: bool, span: Millis) {
        let (one, until) = (self.any_node(), self.now + span);
        trace!(
            self,
            "{} for {} s",
            if all { "the database is away".into() } else { format!("node {one} is cut off") },
            span / SECOND
        );
        self.tally.count(if all { "database outages" } else { "partitions" }, 1);
        for node in (0..self.group.nodes.len()).filter(|node| all || *node == one) {
            let cut_off_until = &mut self.group.nodes[node].cut_off_until;
            *cut_off_until = until.max(*cut_off_until);
            if self.group.is_active(node) {
                self.disk_fails_until = self.disk_fails_until.max(until);
                // It begins no commit before its next beat has renewed the lease.
                self.stalls.push([self.now, until + self.plan.lease / 8 + self.plan.disk_latency]);
            }
        }
    }

    pub fn pause_node(&mut self, span: Millis) {
        let (node, until) = (self.any_node(), self.now + span);
        let Some(run) = self.group.nodes[node].run.as_mut().filter(|run| run.frozen_until <= self.now) else { return };
        run.frozen_until = until;
        trace!(self, "node {node} is paused for {} s", span / SECOND);
        self.tally.count("pauses of a node", 1);
        if self.group.is_active(node) {
            self.stalls.push([self.now, until]);
            self.frozen_until = until;
        }
    }

    pub fn crash_standby(&mut self) {
        let node = self.rng.usize(..self.group.nodes.len());
        if self.group.nodes[node].run.is_some() && !self.group.is_active(node) {
            trace!(self, "node {node} crashes");
            self.tally.count("crashes of a standby", 1);
            self.keep_down(node);
        }
    }

    /// The active node stops listening. Returns whether it has a standby to hand over to.
    pub fn begin_leaving(&mut self) -> bool {
        let Some((node, _)) = self.group.term else { return false };
        let seen = self.group.observe(self.now);
        let run = self.group.run_mut(node);
        let successor = run.member.standbys(&seen).next().map(|standby| standby.id);
        run.is_leaving = true;
        (self.group.successor, self.group.vacant_since) = (successor, Some(self.now));
        self.tally.count("handovers", successor.is_some().into());
        successor.is_some()
    }

    /// The active node's process has ended, cleanly or not.
    pub fn lose_active_node(&mut self, is_clean: bool) {
        let (node, _) = self.group.term.take().unwrap();
        self.group.vacant_since.get_or_insert(self.now);
        if is_clean && self.group.holder == Some(self.group.run(node).member.id) {
            self.group.holder = None;
        }
        self.keep_down(node);
    }

    /// Mostly the active one.
    fn any_node(&mut self) -> usize {
        let any = self.rng.usize(..self.group.nodes.len());
        self.group.term.filter(|_| self.rng.bool()).map_or(any, |(node, _)| node)
    }

    fn keep_down(&mut self, node: usize) {
        self.group.nodes[node].run = None;
        let downtime = pick(&mut self.rng, [2 * SECOND, 20 * SECOND, 5 * MINUTE]);
        self.schedule(self.now + downtime, Happening::NodeStarts(node));
    }

    fn beat(&mut self, node: usize, id: NodeId) {
        let (now, lease) = (self.now, self.plan.lease);
        if now < self.group.nodes[node].cut_off_until {
            self.group.run_mut(node).member.handle_failure();
            return self.schedule(now + lease / 8, Happening::AtNode(node, id, Step::Beat));
        }
        self.group.run_mut(node).seen = now;
        if self.group.holder == Some(id) {
            (self.group.expires, self.group.renewals) = (now + lease, self.group.renewals + 1);
        }
        let observed = Step::Observed(self.group.observe(now), now, self.group.digests.len());
        let answered = now + self.rng.u64(1..=self.plan.disk_latency);
        self.schedule(answered, Happening::AtNode(node, id, observed));
    }

    fn take_observation(&mut self, node: usize, seen: &Observation, asked: Millis, commits: usize) {
        let (now, Group { nodes, digests, .. }) = (self.now, &mut self.group);
        let (is_reachable, run) = (nodes[node].cut_off_until <= now, nodes[node].run.as_mut().unwrap());
        let wants_lease = run.member.handle_observation(seen, node_time(asked), node_time(now)) && !run.is_leaving;
        digests[run.digests_read..commits].iter().for_each(|digest| run.relay.confirm(digest, node_time(now)));
        run.digests_read = commits;
        let (id, held, is_leaving) = (run.member.id, run.member.epoch(), run.is_leaving);
        if run.epoch.take_if(|epoch| held != Some(*epoch)).is_some() {
            run.relay.detach();
            trace!(self, "node {node} finds that it is a standby");
            self.tally.count("nodes deposed", 1);
            if is_leaving {
                return self.keep_down(node);
            }
        }
        let senders = self
            .group
            .runs()
            .filter(|run| run.member.epoch().is_some_and(|own| run.member.may_send(own, node_time(now))));
        assert!(senders.count() <= 1, "rule 1: two nodes may send");

        let is_free = self.group.epoch == seen.epoch && (self.group.holder.is_none() || self.group.expires <= now);
        let takes_lease = wants_lease && is_reachable && is_free;
        if takes_lease {
            trace!(self, "node {node} takes the lease");
            self.fence_off();
            let group = &mut self.group;
            (group.epoch, group.holder, group.successor) = (group.epoch + 1, Some(id), None);
            group.expires = now + self.plan.lease;
        } else if held == Some(self.group.epoch) && is_reachable && self.group.run(node).epoch.is_none() {
            self.begin_term(node);
        }
        self.schedule(now + if takes_lease { 0 } else { self.plan.lease / 8 }, Happening::AtNode(node, id, Step::Beat));
    }

    /// From here on, no commit of the old term lands.
    fn fence_off(&mut self) {
        if self.group.term.take().is_some() {
            self.group.vacant_since.get_or_insert(self.now);
            self.abandon_process();
        }
    }

    fn begin_term(&mut self, node: usize) {
        let (now, epoch) = (self.now, self.group.epoch);
        self.stalls.extend(self.group.vacant_since.take().map(|since| [since, now]));
        self.stalls.sort_by_key(|[_, until]| *until);
        let uncommitted = self.uncommitted_since();
        let run = self.group.run_mut(node);
        run.epoch = Some(epoch);
        let (relay, takes_over, since) = (run.relay.clone(), run.member.has_stood_by(), run.since);
        // Only what this node was not there to hear may be lost.
        self.ledger.lose(uncommitted..since + 1);
        (self.group.term, self.disk_fails_until) = (Some((node, epoch)), 0);
        self.tally.count("takeovers", takes_over.into());
        self.start(Some((relay, takes_over)));
    }
}
