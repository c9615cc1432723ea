//! The look at each flow: whose it is, where it goes and what it carries.

use std::net::{IpAddr, SocketAddr};

use flow::{Charge, Counting, End, Facts, Flow, Forwarded, Orientation, Sink, SourceRules, Total, flow_times};
use foldhash::HashMap;
use parking_lot::RwLockReadGuard;
use types::{ExporterId, MeterKey, NetworksBySpace, Prefix, PrefixTable, RatingGroup, SourceId, Time, Usage};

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
    address: Option<IpAddr>,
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
    fn take(&mut self, outer: &Flow<'_>) {
        let enricher = self.enricher;
        let (start, end) = flow_times(outer.age, self.now);
        let (inner, mut ends) = self.local_layer(outer, start);
        let flow = inner.as_ref().unwrap_or(outer);
        let application = self.recognizer.recognize(flow, &enricher.applications, &enricher.slices, self.now);
        let classes = [&flow.source, &flow.destination].map(|end| self.classes.of(end.interface));
        let is_on_net = match classes {
            [Some(Class::External), _] | [_, Some(Class::External)] => false,
            [Some(_), Some(_)] => true,
            _ => ends.iter().all(Option::is_some),
        };
        let numbers = classes.map(|class| class.map_or(0, |class| class as u8));
        self.sink
            .take(&Flow { facts: Facts { application: application.rated, classes: numbers, is_on_net }, ..*outer });

        let rules = self.from.1;
        let [forward, reverse] = [flow.forward, flow.reverse].map(|own| rules.scale(own, flow.sampling_rate));
        let as_sent = Usage { upload: forward, download: reverse };
        let counts = !flow.filtered && !as_sent.is_zero() && rules.is_plausible(as_sent, flow.age);
        let Some(source) = self.source.filter(|_| counts) else { return };
        if let [None, None] = ends {
            let is_leaving = classes[1] == Some(Class::External) && classes[0] != classes[1];
            ends[usize::from(!is_leaving)] = Some(Local { customer: enricher.transit, address: None });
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
            if let (Some(collector), Some(address), false) =
                (enricher.collectors.get(&local.customer), local.address, is_repeat)
            {
                let [upload, download] = [usage.upload, usage.download].map(|own| (own.octets, own.packets));
                let ages = [start, end].map(|time| self.now.since(time));
                let records = Forwarded::of(flow, (side, address), [upload, download], ages);
                self.samples.forwarded.extend(records.map(|record| (*collector, record)));
            }
        }
    }
}

impl<S> EnrichingSink<'_, S> {
    /// The ends that are ours. If a tunnel has none, they are looked for inside it, and that flow is returned too.
    fn local_layer<'a>(&self, flow: &Flow<'a>, start: Time) -> (Option<Flow<'a>>, [Option<Local>; 2]) {
        let ends_of = |flow: &Flow<'_>| [self.local(&flow.source, start), self.local(&flow.destination, start)];
        let ends = ends_of(flow);
        if ends.iter().any(Option::is_some) || !flow.may_be_tunnel() {
            return (None, ends);
        }
        let mut layers = flow.inner_layers().map(|inner| (Some(inner), ends_of(&inner)));
        layers.find(|(_, ends)| ends.iter().any(Option::is_some)).unwrap_or((None, ends))
    }

    /// Behind NAT an end has two addresses, and the first that is ours counts.
    fn local(&self, end: &End, start: Time) -> Option<Local> {
        let enricher = self.enricher;
        let space = self.from.1.space;
        let mut addresses = [end.address, end.translated].into_iter().flatten();
        addresses.find_map(|address| {
            let is_subscriber = enricher.subscribers.contains(space, address);
            let customer = (is_subscriber.then(|| self.packages.of(Prefix::new(space, address), start)).flatten())
                .or_else(|| enricher.customers.covering(address.into()).next().map(|(_, customer)| *customer))
                .or(is_subscriber.then_some(enricher.unassigned));
            customer.filter(|_| !address.is_unspecified()).map(|customer| Local { customer, address: Some(address) })
        })
    }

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
