//! The look at each flow: whose it is, where it goes and what it carries.

use std::hint::select_unpredictable;
use std::net::{IpAddr, SocketAddr};

use flow::{
    Bits, CHUNK_RECORDS, Charge, Counters, Counting, Declined, End, Facts, Flow, Forwarded, Orientation, PlainFlow,
    PlainFlows, RecordChunk, Remote, Sink, SourceRules, Total, WithFacts, flow_times,
};
use foldhash::HashMap;
use parking_lot::RwLockReadGuard;
use types::{ExporterId, MeterKey, NetworksBySpace, PrefixTable, RatingGroup, SourceId, Time, Usage};

use super::labels::Label;
use super::packages::Packages;
use super::recognizer::{Lookup, Recognizer};
use super::{Class, Classes, ExporterContext, InterfaceRule, Key, Net, Peer, Sample, Settings, Slices};

/// Sets the slices' baselines apart from those of the bill, whose sides are 0 and 1.
const FIRST_SIDE: u8 = 2;

/// The settings, compiled. The receive threads share it.
pub struct Enricher {
    pub slices: Slices,
    pub interfaces: Vec<InterfaceRule>,
    has_slices: bool,
    applications: Lookup,
    customers: PrefixTable<Label>,
    subscribers: NetworksBySpace,
    collectors: HashMap<Label, SocketAddr>,
    default_route: Peer,
    /// The customer of an address of ours that has none, and that of a flow with no such address.
    unassigned: Label,
    transit: Label,
}

/// What a receive thread gathers between two visits to the slices. Its room is reused.
#[derive(Debug, Default)]
pub struct SampleBuffer {
    pub(super) deltas: Vec<Sample>,
    pub(super) totals: Vec<(Key, Charge, Total)>,
    pub forwarded: Vec<(SocketAddr, Forwarded)>,
}

/// Looks at the flows of one message, and passes them on to `sink` with what it has found.
struct EnrichingSink<'a, S> {
    enricher: &'a Enricher,
    packages: RwLockReadGuard<'a, Packages>,
    from: (SourceId, &'a SourceRules, IpAddr),
    source: Option<Label>,
    classes: &'a Classes,
    recognizer: &'a mut Recognizer,
    now: Time,
    samples: &'a mut SampleBuffer,
    sink: &'a mut S,
}

/// An end of a flow that is ours.
#[derive(Clone, Copy)]
struct Local {
    customer: Label,
    /// By its address after NAT.
    is_translated: bool,
}

impl Enricher {
    /// `None` if nothing asks for it.
    pub fn new(settings: &Settings, subscribers: NetworksBySpace, slices: &Slices) -> Option<Self> {
        let mut table = slices.lock();
        table.configure(settings.max_keys.unwrap_or(0));
        let labels = &mut table.labels;
        let mut customers = PrefixTable::default();
        let mut collectors = HashMap::default();
        for customer in &settings.customers {
            let label = labels.label(&customer.name);
            for network in &customer.networks {
                customers.insert((*network).into(), label);
            }
            collectors.extend(customer.collector.map(|collector| (label, collector)));
        }
        settings.needs_enricher().then(|| Self {
            slices: slices.clone(),
            interfaces: settings.interfaces.clone(),
            has_slices: settings.max_keys.is_some(),
            applications: Lookup::new(settings, labels),
            customers,
            subscribers,
            collectors,
            default_route: settings.default_route_as.map_or(Peer::DefaultRoute, Peer::As),
            unassigned: labels.label("unassigned"),
            transit: labels.label("transit"),
        })
    }
}

impl ExporterContext {
    /// For the flows of one message. `from` is the source, and the exporter's address.
    pub fn enriching_sink<'a>(
        &'a mut self,
        from: (SourceId, &'a SourceRules, IpAddr),
        now: Time,
        samples: &'a mut SampleBuffer,
        sink: &'a mut impl Sink,
    ) -> impl Sink {
        let Self { enricher, classes, recognizer, source } = self;
        let packages = enricher.slices.read_packages();
        EnrichingSink { enricher, packages, from, source: *source, classes, recognizer, now, samples, sink }
    }
}

impl<S: Sink> Sink for EnrichingSink<'_, S> {
    const TAKES_PLAIN: bool = S::TAKES_PLAIN;

    fn take(&mut self, flow: &Flow<'_>) {
        let facts = self.enrich(flow);
        self.sink.take(&Flow { facts, ..*flow });
    }

    fn take_plain(&mut self, plain: PlainFlows<'_, impl Bits, impl RecordChunk<Item: Remote>>) -> Declined {
        let PlainFlows { flows, remotes, sampling_rate, clock } = plain;
        self.warm_packages(flows);
        let mut whole = Flow { sampling_rate, clock, ..Flow::default() };
        let mut facts = [Facts::default(); CHUNK_RECORDS];
        for ((flow, rest), facts) in flows.iter().zip(remotes.clone()).zip(&mut facts) {
            whole.set_plain(flow, &rest);
            *facts = self.enrich(&whole);
        }
        let with_facts = remotes.clone().zip(&facts).map(|(rest, facts)| WithFacts(rest, *facts));
        let mut declined = self.sink.take_plain(PlainFlows { flows, remotes: with_facts, sampling_rate, clock });
        // One that has counters is in the slices now, and must not come this way again.
        for (row, (flow, rest)) in flows.iter().zip(remotes).enumerate() {
            if declined[row] && flow.counters != Counters::default() {
                whole.set_plain(flow, &rest);
                self.sink.take(&Flow { facts: facts[row], ..whole });
                declined[row] = false;
            }
        }
        declined
    }
}

impl<S> EnrichingSink<'_, S> {
    /// Slices and forwards the flow, and returns what the rating-group rules may ask about it.
    #[inline(always)]
    fn enrich(&mut self, outer: &Flow<'_>) -> Facts {
        let (start, end) = flow_times(outer.age, self.now);
        let ends = self.ends(outer, start);
        if ends.iter().all(Option::is_none)
            && outer.may_be_tunnel()
            && let Some((inner, ends)) = self.local_layer(outer, start)
        {
            return self.enrich_layer(&inner, ends, (start, end));
        }
        self.enrich_layer(outer, ends, (start, end))
    }

    #[inline(always)]
    fn enrich_layer(&mut self, flow: &Flow<'_>, mut ends: [Option<Local>; 2], (start, end): (Time, Time)) -> Facts {
        let enricher = self.enricher;
        let application = self.recognizer.recognize(flow, &enricher.applications, &enricher.slices, self.now);
        let classes = [self.classes.of(flow.source.interface), self.classes.of(flow.destination.interface)];
        let is_on_net = match classes {
            [Some(Class::External), _] | [_, Some(Class::External)] => false,
            [Some(_), Some(_)] => true,
            _ => ends.iter().all(Option::is_some),
        };
        let numbers = classes.map(|class| class.map_or(0, |class| class as u8));
        let facts = Facts { application: application.rated, classes: numbers, is_on_net };

        let rules = self.from.1;
        let forward = rules.scale(flow.forward, flow.sampling_rate);
        let reverse = rules.scale(flow.reverse, flow.sampling_rate);
        let as_sent = Usage { upload: forward, download: reverse };
        let counts = !flow.filtered && !as_sent.is_zero() && rules.is_plausible(as_sent, flow.age);
        let Some(source) = self.source.filter(|_| counts) else { return facts };
        let is_transit = ends.iter().all(Option::is_none);
        if is_transit {
            let is_leaving = classes[1] == Some(Class::External) && classes[0] != classes[1];
            ends[usize::from(!is_leaving)] = Some(Local { customer: enricher.transit, is_translated: false });
        }
        for (side, local) in ends.into_iter().enumerate().filter_map(|(side, local)| Some((side, local?))) {
            let is_as_sent = side == 0 || flow.orientation == Orientation::Subscriber && ends[0].is_none();
            let usage = if is_as_sent { as_sent } else { Usage { upload: reverse, download: forward } };
            let peer = match flow.end(1 - side).as_number {
                0 if is_on_net || ends[1 - side].is_some() => Peer::Local,
                0 => enricher.default_route,
                number => Peer::As(number),
            };
            let net = if is_on_net { Net::On } else { Net::Off };
            let key = Key { customer: local.customer, peer, application: application.label, net, source };
            self.add_sample(flow, side, Sample { key, usage, start, end });

            let is_repeat = side == 1 && ends[0].is_some_and(|other| other.customer == local.customer);
            if let Some(collector) = enricher.collectors.get(&local.customer).filter(|_| !is_repeat && !is_transit)
                && let Some(address) =
                    if local.is_translated { flow.end(side).translated } else { flow.end(side).address }
            {
                let [upload, download] = [usage.upload, usage.download].map(|own| (own.octets, own.packets));
                let ages = [start, end].map(|time| self.now.since(time));
                let records = Forwarded::of(flow, (side, address), [upload, download], ages);
                self.samples.forwarded.extend(records.map(|record| (*collector, record)));
            }
        }
        facts
    }

    /// The ends that are ours.
    #[inline(always)]
    fn ends(&self, flow: &Flow<'_>, start: Time) -> [Option<Local>; 2] {
        [self.local(&flow.source, start), self.local(&flow.destination, start)]
    }

    /// The outermost flow inside a tunnel that has an end of ours.
    fn local_layer<'a>(&self, tunnel: &Flow<'a>, start: Time) -> Option<(Flow<'a>, [Option<Local>; 2])> {
        let mut layers = tunnel.inner_layers().map(|inner| (inner, self.ends(&inner, start)));
        layers.find(|(_, ends)| ends.iter().any(Option::is_some))
    }

    /// Behind NAT an end has two addresses, and the first that is ours counts.
    #[inline(always)]
    fn local(&self, end: &End, start: Time) -> Option<Local> {
        if let Some(address) = &end.address
            && let Some(customer) = self.customer(*address, start)
        {
            return Some(Local { customer, is_translated: false });
        }
        let customer = self.customer(*end.translated.as_ref()?, start)?;
        Some(Local { customer, is_translated: true })
    }

    #[inline(always)]
    fn customer(&self, address: IpAddr, start: Time) -> Option<Label> {
        let enricher = self.enricher;
        let space = self.from.1.space;
        let by_network = || enricher.customers.longest(address).copied();
        if address.is_unspecified() {
            None
        } else if enricher.subscribers.contains(space, address) {
            self.packages.of(MeterKey::new(space, address), start).or_else(by_network).or(Some(enricher.unassigned))
        } else {
            by_network()
        }
    }

    fn warm_packages(&self, flows: &[PlainFlow<impl Bits>]) {
        let space = self.from.1.space;
        let Some(networks) = self.enricher.subscribers.of(space) else { return };
        self.packages.warm(flows.iter().map(|flow| {
            let [source, destination] = flow.addresses;
            let own = select_unpredictable(networks.contains(source.address()), source, destination);
            MeterKey::new(space, own.address())
        }));
    }

    #[inline(always)]
    fn add_sample(&mut self, flow: &Flow<'_>, side: usize, sample: Sample) {
        let Sample { key, usage, start, end } = sample;
        let (source, rules, exporter) = self.from;
        match flow.counting {
            _ if !self.enricher.has_slices => {}
            Counting::Delta => self.samples.deltas.push(sample),
            counting => {
                let charge = Charge {
                    key: MeterKey::new(rules.space, exporter),
                    usage,
                    group: RatingGroup(0),
                    exporter: ExporterId::new(source, exporter),
                    start,
                    end,
                };
                let total = Total::of(counting, exporter, FIRST_SIDE + side as u8, false);
                self.samples.totals.extend(total.map(|total| (key, charge, total)));
            }
        }
    }
}
