//! Two or three nodes around a modelled database. The lease rules, the kept datagrams and the digests are the real ones.
//!
//! The world's process is that of the node which became active last. A node that has lost the lease without knowing
//! it goes on metering, and its commits are fenced off.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use engine::StartKind;
use engine::cluster::{Member, NodeId, NodeState, Observation};
use flowtally::internals::{Relay, RelayIntake};

use super::process::node_time;
use super::{Event, World, trace};
use crate::oracle::{Flow, true_unix_millis};
use crate::{Millis, SECOND};

/// A node asks the database so many times in one lease.
const HEARTBEATS: u64 = 8;
/// A node that starts reads so many of the last digests.
const DIGESTS_AT_START: usize = 100;

#[derive(Default)]
pub struct Cluster {
    nodes: Vec<Node>,
    /// The node whose process the world has, and its epoch.
    active: Option<(usize, u64)>,
    lease: Lease,
}

/// As the database has it.
#[derive(Clone, Copy, Default)]
struct Lease {
    epoch: u64,
    holder: Option<NodeId>,
    successor: Option<NodeId>,
    expires: Millis,
    renewals: u64,
}

#[derive(Default)]
struct Node {
    daemon: Option<Daemon>,
    cut_off_until: Millis,
}

struct Daemon {
    member: Member,
    relay: Arc<Relay>,
    relay_intake: RelayIntake,
    started: Millis,
    last_heartbeat: Millis,
    digests_read: usize,
    /// The epoch in which it believes to be active.
    epoch: Option<u64>,
    is_leaving: bool,
    paused_until: Millis,
}

#[derive(Clone)]
pub enum NodeEvent {
    Heartbeat,
    /// The database's answer to a heartbeat, with the number of digests that it had then.
    Observed {
        seen: Observation,
        asked: Millis,
    },
    /// `arrived` is when the kernel had it.
    Export {
        from: Ipv4Addr,
        bytes: Vec<u8>,
        flow: Flow,
        arrived: Millis,
    },
}

impl Cluster {
    /// A gateway that is alone has a cluster of none.
    pub fn new(nodes: usize) -> Self {
        let nodes = if nodes > 1 { nodes } else { 0 };
        Self { nodes: (0..nodes).map(|_| Node::default()).collect(), ..Self::default() }
    }

    /// A gateway that is alone always has.
    pub fn has_lease(&self, now: Millis) -> bool {
        self.active.is_none_or(|(node, epoch)| self.daemon(node).member.may_send(epoch, node_time(now)))
    }

    /// Whether every node is running, and has the database.
    pub fn is_calm(&self, now: Millis) -> bool {
        let is_running = |node: &Node| node.daemon.as_ref().is_some_and(|daemon| daemon.paused_until <= now);
        self.nodes.iter().all(|node| node.cut_off_until <= now && is_running(node))
    }

    fn daemon(&self, node: usize) -> &Daemon {
        self.nodes[node].daemon.as_ref().expect("the node is running")
    }

    fn daemon_mut(&mut self, node: usize) -> &mut Daemon {
        self.nodes[node].daemon.as_mut().expect("the node is running")
    }

    fn daemons(&self) -> impl Iterator<Item = &Daemon> {
        self.nodes.iter().filter_map(|node| node.daemon.as_ref())
    }

    fn observe(&self, now: Millis) -> Observation {
        let mut daemons: Vec<&Daemon> = self.daemons().collect();
        daemons.sort_by_key(|daemon| (daemon.started, daemon.member.id));
        let state = |daemon: &Daemon| NodeState {
            id: daemon.member.id,
            name: String::new(),
            silent_for: Duration::from_millis(now - daemon.last_heartbeat),
            is_ready: !daemon.is_leaving,
            taken: None,
        };
        let Lease { epoch, holder, successor, renewals, expires } = self.lease;
        let nodes = daemons.into_iter().map(state).collect();
        Observation { epoch, holder, has_expired: expires <= now, renewals, successor, nodes, ..Observation::default() }
    }
}

/// What befalls the nodes.
impl World {
    pub fn active_node(&self) -> Option<usize> {
        self.cluster.active.map(|(node, _)| node)
    }

    pub fn partition(&mut self, node: usize, span: Millis) {
        trace!(self, "node {node} is cut off for {} s", span / SECOND);
        self.summary.count("partitions", 1);
        self.cut_off(node, self.now + span);
    }

    pub fn stop_database(&mut self, span: Millis) {
        trace!(self, "the database is away for {} s", span / SECOND);
        self.summary.count("database outages", 1);
        self.packets.note_standstill(self.history.clocks.gateway_time(self.now + span));
        for node in 0..self.plan.nodes {
            self.cut_off(node, self.now + span);
        }
    }

    pub fn pause_node(&mut self, node: usize, span: Millis) {
        let until = self.now + span;
        let daemon = self.cluster.nodes[node].daemon.as_mut();
        let Some(daemon) = daemon.filter(|daemon| daemon.paused_until <= self.now) else { return };
        daemon.paused_until = until;
        trace!(self, "node {node} is paused for {} s", span / SECOND);
        self.summary.count("pauses of a node", 1);
        if self.active_node() == Some(node) {
            self.pause_until(until);
        }
    }

    pub fn crash_standby(&mut self, node: usize) {
        if self.cluster.nodes[node].daemon.is_some() && self.active_node() != Some(node) {
            trace!(self, "node {node} crashes");
            self.summary.count("crashes of a standby", 1);
            self.keep_down(node);
        }
    }

    fn cut_off(&mut self, node: usize, until: Millis) {
        let cut_off_until = &mut self.cluster.nodes[node].cut_off_until;
        *cut_off_until = until.max(*cut_off_until);
        if self.active_node() == Some(node) {
            self.disk.fails_until = self.disk.fails_until.max(until);
            // It begins no commit before its next heartbeat has renewed the lease.
            self.disk.note_stall(self.now, until + self.plan.lease / HEARTBEATS + self.plan.disk_latency);
        }
    }
}

/// What the nodes do.
impl World {
    pub(super) fn start_node(&mut self, node: usize) {
        trace!(self, "node {node} starts");
        let id = NodeId(self.next_serial().cast_signed());
        self.cluster.nodes[node].daemon = Some(Daemon {
            member: Member::new(id, Duration::from_millis(self.plan.lease)),
            relay: Arc::new(Relay::new(&self.config.routes, 16 << 20)),
            relay_intake: RelayIntake::default(),
            started: self.now,
            last_heartbeat: self.now,
            digests_read: self.disk.digests.len().saturating_sub(DIGESTS_AT_START),
            epoch: None,
            is_leaving: false,
            paused_until: 0,
        });
        self.schedule(self.now, Event::AtNode(node, id, NodeEvent::Heartbeat));
    }

    pub(super) fn handle_node_event(&mut self, node: usize, id: NodeId, event: NodeEvent) {
        let now = self.now;
        let daemon = self.cluster.nodes[node].daemon.as_mut();
        let Some(daemon) = daemon.filter(|daemon| daemon.member.id == id) else { return };
        match event {
            event if now < daemon.paused_until => {
                let until = daemon.paused_until;
                self.schedule(until, Event::AtNode(node, id, event));
            }
            NodeEvent::Heartbeat => self.send_heartbeat(node, id),
            NodeEvent::Observed { seen, asked } => self.take_observation(node, &seen, asked),
            NodeEvent::Export { from, bytes, flow, arrived } => {
                let batch = [(SocketAddr::from((from, 2055 + node as u16)), &bytes[..])];
                daemon.relay.receive(&mut daemon.relay_intake, batch.into_iter(), node_time(arrived));
                if self.active_node() == Some(node) {
                    self.process().tick_soon(now);
                    self.note_flow_metered(from, &flow, arrived);
                }
            }
        }
    }

    /// Every node that is listening gets the datagram.
    pub(super) fn reach_nodes(&mut self, from: Ipv4Addr, bytes: Vec<u8>, flow: Flow) {
        let listener = |(node, own): (usize, &Node)| {
            Some((node, own.daemon.as_ref().filter(|daemon| !daemon.is_leaving)?.member.id))
        };
        let listeners: Vec<(usize, NodeId)> = self.cluster.nodes.iter().enumerate().filter_map(listener).collect();
        if !listeners.is_empty() {
            self.note_flow_received(from, &flow);
        }
        let event = NodeEvent::Export { from, bytes, flow, arrived: self.now };
        for (node, id) in listeners {
            self.handle_node_event(node, id, event.clone());
        }
    }

    /// The active node stops listening. Returns whether it has a standby to hand over to.
    pub(super) fn begin_leaving(&mut self) -> bool {
        let Some(node) = self.active_node() else { return false };
        let seen = self.cluster.observe(self.now);
        let daemon = self.cluster.daemon_mut(node);
        let successor = daemon.member.standbys(&seen).next().map(|standby| standby.id);
        daemon.is_leaving = true;
        self.cluster.lease.successor = successor;
        self.summary.count("handovers", successor.is_some().into());
        successor.is_some()
    }

    /// The active node's process has ended, cleanly or not.
    pub(super) fn lose_active_node(&mut self, is_clean: bool) {
        let (node, _) = self.cluster.active.take().expect("a node is active");
        if is_clean && self.cluster.lease.holder == Some(self.cluster.daemon(node).member.id) {
            self.cluster.lease.holder = None;
        }
        self.keep_down(node);
    }

    fn keep_down(&mut self, node: usize) {
        self.cluster.nodes[node].daemon = None;
        let downtime = self.downtime();
        self.schedule(self.now + downtime, Event::NodeStarts(node));
    }

    fn send_heartbeat(&mut self, node: usize, id: NodeId) {
        let now = self.now;
        if now < self.cluster.nodes[node].cut_off_until {
            self.cluster.daemon_mut(node).member.handle_failure();
            return self.schedule(now + self.plan.lease / HEARTBEATS, Event::AtNode(node, id, NodeEvent::Heartbeat));
        }
        self.cluster.daemon_mut(node).last_heartbeat = now;
        if self.cluster.lease.holder == Some(id) {
            self.cluster.lease.expires = now + self.plan.lease;
            self.cluster.lease.renewals += 1;
        }
        let commits = self.disk.digests.len() as u64;
        let seen = Observation { commits, unix_millis: true_unix_millis(now), ..self.cluster.observe(now) };
        let observed = NodeEvent::Observed { seen, asked: now };
        let answered = now + self.rng.u64(1..=self.plan.disk_latency);
        self.schedule(answered, Event::AtNode(node, id, observed));
    }

    fn take_observation(&mut self, node: usize, seen: &Observation, asked: Millis) {
        let now = self.now;
        let digests = seen.commits as usize;
        let has_database = self.cluster.nodes[node].cut_off_until <= now;
        let daemon = self.cluster.daemon_mut(node);
        let wants_lease =
            daemon.member.handle_observation(seen, node_time(asked), node_time(now)) && !daemon.is_leaving;
        for digest in &self.disk.digests[daemon.digests_read..digests] {
            daemon.relay.confirm(digest, node_time(now));
        }
        daemon.digests_read = digests;
        let id = daemon.member.id;
        let held_epoch = daemon.member.epoch();
        if daemon.epoch.take_if(|epoch| held_epoch != Some(*epoch)).is_some() {
            daemon.relay.detach();
            trace!(self, "node {node} finds that it is a standby");
            self.summary.count("nodes deposed", 1);
            if daemon.is_leaving {
                return self.keep_down(node);
            }
        }
        let may_send =
            |own: &&Daemon| own.member.epoch().is_some_and(|epoch| own.member.may_send(epoch, node_time(now)));
        assert!(self.cluster.daemons().filter(may_send).count() <= 1, "rule 1: two nodes may send");

        let lease = self.cluster.lease;
        let is_free = lease.epoch == seen.epoch && (lease.holder.is_none() || lease.expires <= now);
        let mut next_heartbeat = now + self.plan.lease / HEARTBEATS;
        if wants_lease && has_database && is_free {
            self.take_lease(node, id);
            next_heartbeat = now;
        } else if held_epoch == Some(lease.epoch) && has_database && self.cluster.daemon(node).epoch.is_none() {
            self.become_active(node);
        }
        self.schedule(next_heartbeat, Event::AtNode(node, id, NodeEvent::Heartbeat));
    }

    /// From here on, no commit of the last active node lands.
    fn take_lease(&mut self, node: usize, id: NodeId) {
        trace!(self, "node {node} takes the lease");
        if self.cluster.active.take().is_some() {
            self.end_process(false);
        }
        let lease = self.cluster.lease;
        let expires = self.now + self.plan.lease;
        self.cluster.lease = Lease { epoch: lease.epoch + 1, holder: Some(id), successor: None, expires, ..lease };
    }

    fn become_active(&mut self, node: usize) {
        let epoch = self.cluster.lease.epoch;
        let now = self.now;
        let daemon = self.cluster.daemon_mut(node);
        daemon.epoch = Some(epoch);
        let relay = daemon.relay.clone();
        let kind = daemon.member.start_kind(true, node_time(now));
        let listening_since = daemon.started;
        self.cluster.active = Some((node, epoch));
        self.disk.fails_until = 0;
        self.summary.count("takeovers", (kind != StartKind::Cold).into());
        self.start_gateway(Some((relay, kind)));
        self.history.replay_flows(listening_since, self.now);
    }
}
