//! Following one subscriber's flows and RADIUS packets as they pass. It costs nothing while nobody follows.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};

use engine::{Sorter, Verdict};
use flow::{End, Flow, Sink};
use jiff::Timestamp;
use parking_lot::{Mutex, MutexGuard};
use radius::{Attributes, Described, Packet, rfc2865};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use types::{Name, Prefix, Space, Unbilled};

const MAX_TRACES: usize = 8;
/// Events that wait for a slow reader, and requests whose answers are looked out for.
const QUEUE_LENGTH: usize = 4096;
const REMEMBERED: usize = 64;

#[derive(Default)]
pub struct Tracer {
    is_on: AtomicBool,
    traces: Mutex<Vec<Trace>>,
}

/// Whom to follow. Addresses that the user's packets name are added.
#[derive(Clone, Debug, Default)]
pub struct TraceFilter {
    pub user: Option<Name>,
    pub prefixes: Vec<Prefix>,
}

struct Trace {
    filter: TraceFilter,
    events: mpsc::Sender<TraceEvent>,
    missed: u64,
    asked: VecDeque<Exchange>,
}

/// A peer, which of our sockets talks to it, and a request's identifier.
type Exchange = (SocketAddr, Option<u8>, u8);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TraceEvent {
    pub time: Timestamp,
    /// Those before it that the reader was too slow for.
    pub missed: u64,
    #[serde(flatten)]
    pub detail: TraceDetail,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum TraceDetail {
    Flow {
        source: String,
        src: String,
        dst: String,
        protocol: u8,
        /// After sampling and overhead.
        upload: u64,
        download: u64,
        is_running_total: bool,
        rating_group: Option<u16>,
        /// Why it never reaches a meter.
        set_aside: Option<SetAside>,
    },
    Packet {
        peer: SocketAddr,
        is_sent: bool,
        code: String,
        attributes: Vec<Described>,
        #[serde(skip)]
        undescribed: Attributes,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SetAside {
    OutsideNetworks,
    Filtered,
    Implausible,
    Duplicate,
}

/// Shows the tracer each flow on its way to `sorter`.
pub(super) struct Traced<'a> {
    pub sorter: Sorter<'a>,
    pub source: &'a str,
    pub tracer: &'a Tracer,
}

impl Tracer {
    /// It ends when the receiver is dropped. `None` if too many follow already.
    pub fn follow(&self, filter: TraceFilter) -> Option<mpsc::Receiver<TraceEvent>> {
        let (events, receiver) = mpsc::channel(QUEUE_LENGTH);
        let mut traces = self.traces();
        if traces.len() >= MAX_TRACES {
            return None;
        }
        traces.push(Trace { filter, events, missed: 0, asked: VecDeque::new() });
        self.is_on.store(true, Ordering::Relaxed);
        Some(receiver)
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Relaxed)
    }

    /// A packet to or from `peer`, by one of the sockets towards billing or else by a port of ours.
    pub fn see_packet(&self, peer: SocketAddr, socket: Option<u8>, is_sent: bool, datagram: &[u8]) {
        let Some(packet) = self.is_on().then(|| Packet::parse(datagram).ok()).flatten() else { return };
        let user = packet.attributes.name(rfc2865::USER_NAME);
        // A packet does not say which space its addresses are in.
        let addresses = packet.attributes.addresses(Space::DEFAULT);
        let exchange = (peer, socket, packet.identifier);
        let is_request = is_sent == socket.is_some();
        for trace in self.traces().iter_mut() {
            let filter = &mut trace.filter;
            let is_user = filter.user.is_some() && filter.user == user;
            let is_named = is_user || addresses.prefixes().any(|prefix| filter.overlaps(prefix.net));
            let is_answer = !is_request && trace.asked.contains(&exchange);
            trace.asked.retain(|asked| *asked != exchange);
            if is_user && filter.prefixes.len() < REMEMBERED {
                let space = filter.prefixes.first().map(|known| known.space).unwrap_or_default();
                let named = addresses.prefixes().map(|prefix| Prefix { space, ..prefix });
                let new: Vec<Prefix> = named.filter(|prefix| !filter.prefixes.contains(prefix)).collect();
                filter.prefixes.extend(new);
            }
            if is_named && is_request {
                trace.asked.truncate(REMEMBERED);
                trace.asked.push_front(exchange);
            }
            if is_named || is_answer {
                let code = packet.code.to_string();
                let undescribed = packet.attributes.clone();
                trace.send(TraceDetail::Packet { peer, is_sent, code, attributes: Vec::new(), undescribed });
            }
        }
    }

    fn traces(&self) -> MutexGuard<'_, Vec<Trace>> {
        let mut traces = self.traces.lock();
        traces.retain(|trace| !trace.events.is_closed());
        self.is_on.store(!traces.is_empty(), Ordering::Relaxed);
        traces
    }
}

impl Sink for Traced<'_> {
    fn take(&mut self, flow: &Flow<'_>) {
        let mut copied = None;
        let space = self.sorter.from.1.space;
        let addresses = |end: &End| [end.address, end.translated].into_iter().flatten();
        let layers = || std::iter::once(*flow).chain(flow.inner_layers());
        for trace in self.tracer.traces().iter_mut() {
            let follows =
                |address: &IpAddr| trace.filter.prefixes.iter().any(|own| own.contains(Prefix::new(space, *address)));
            let followed =
                |layer: &Flow<'_>| addresses(&layer.source).chain(addresses(&layer.destination)).find(follows);
            let Some((address, layer)) = layers().find_map(|layer| Some((followed(&layer)?, layer))) else { continue };

            let Verdict { usage, group, is_total, unbilled } = self.sorter.judge(flow, address);
            let copied = *copied.get_or_insert_with(|| self.sorter.take_at_once(flow));
            let set_aside = match unbilled {
                _ if !self.sorter.classifier.networks.contains(space, address) => Some(SetAside::OutsideNetworks),
                Some(Unbilled::Implausible) => Some(SetAside::Implausible),
                Some(_) => Some(SetAside::Filtered),
                None => (copied.0 > 0 && copied >= usage.octets()).then_some(SetAside::Duplicate),
            };
            let shown = |end: &End| {
                let shown = end.translated.filter(|translated| *translated == address).or(end.address);
                shown.map(|address| SocketAddr::new(address, end.port).to_string()).unwrap_or_default()
            };
            trace.send(TraceDetail::Flow {
                source: self.source.into(),
                src: shown(&layer.source),
                dst: shown(&layer.destination),
                protocol: layer.protocol,
                upload: usage.upload.octets,
                download: usage.download.octets,
                is_running_total: is_total,
                rating_group: group.map(|group| group.0),
                set_aside,
            });
        }
        if copied.is_none() {
            self.sorter.take(flow);
        }
    }
}

impl TraceFilter {
    fn overlaps(&self, net: ipnet::IpNet) -> bool {
        self.prefixes.iter().any(|own| own.overlaps(Prefix::new(own.space, net)))
    }
}

impl Trace {
    fn send(&mut self, detail: TraceDetail) {
        let sent = self.events.try_send(TraceEvent { time: Timestamp::now(), missed: self.missed, detail });
        self.missed = if sent.is_ok() { 0 } else { self.missed + 1 };
    }
}
