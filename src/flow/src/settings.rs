//! What an operator can say about a source's flows.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer, Visitor};
use utoipa::ToSchema;

use super::element::Element;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExporterSettings {
    pub sampling: Sampling,
    /// The device sends templates and data from different UDP ports.
    pub port_varies: bool,
    /// `None` leaves it to the template, by which a Cisco ASA is known.
    pub firewall_events: Option<FirewallEvents>,
    /// Fields 23 and 24 are known to repeat the forward counters, whatever the records suggest.
    pub repeats_counters: bool,
    pub filter: Filter,
    pub fields: FieldMap,
    /// The fields that aggregation asks for.
    pub wanted: Vec<Element>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sampling {
    /// The rate that the exporter announces, or 1.
    #[default]
    Announced,
    /// Counters are taken as they are, for devices that scale their own.
    Off,
    /// One packet in this many is counted, whatever the exporter announces.
    Rate(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FirewallEvents {
    /// Every event's counters are new traffic.
    All,
    /// A teardown holds the whole flow, including what its updates reported.
    TeardownIsTotal,
}

/// Which records to set aside. A record that lacks what a filter asks about passes that filter.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    pub direction: Option<Direction>,
    /// Keep only records that enter or leave by one of these. An empty list keeps all.
    pub interfaces: Option<Vec<u32>>,
    /// Set aside records that enter or leave by one of these.
    pub ignore_interfaces: Option<Vec<u32>>,
    /// Set aside what the device says that it dropped, or took in for itself. That is the default; only if it is set does
    /// a missing output interface count as saying so, since probes leave that out too.
    pub forwarded_only: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Direction {
    Both,
    Ingress,
    Egress,
}

/// Where a device saw a flow and what it did with it, as far as the record says.
#[derive(Clone, Copy, Debug, Default)]
pub struct FilterInput {
    pub direction: Option<Direction>,
    pub interfaces: Option<[u32; 2]>,
    pub is_dropped: bool,
    pub goes_nowhere: bool,
}

/// Fields to read in place of the standard ones, in the templates that have them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct FieldMap {
    pub octets: Option<Element>,
    pub packets: Option<Element>,
    pub reverse_octets: Option<Element>,
    pub reverse_packets: Option<Element>,
    pub upload_octets: Option<Element>,
    pub upload_packets: Option<Element>,
    pub download_octets: Option<Element>,
    pub download_packets: Option<Element>,
    pub rating_group: Option<Element>,
    pub login: Option<Element>,
    pub application: Option<Element>,
    /// Without it, mapped counters are deltas, but for `octetTotalCount` and `packetTotalCount`.
    pub counters: Option<CounterKind>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CounterKind {
    #[default]
    Delta,
    Total,
}

impl Filter {
    /// `base`, with every key that `self` sets replaced.
    pub fn over(self, base: Self) -> Self {
        Self {
            direction: self.direction.or(base.direction),
            interfaces: self.interfaces.or(base.interfaces),
            ignore_interfaces: self.ignore_interfaces.or(base.ignore_interfaces),
            forwarded_only: self.forwarded_only.or(base.forwarded_only),
        }
    }

    pub(super) fn excludes(&self, filter_input: FilterInput) -> bool {
        let wrong_way = self.only_direction().zip(filter_input.direction).is_some_and(|(wanted, seen)| wanted != seen);
        let wrong_interface = filter_input.interfaces.is_some_and(|used| {
            let among = |list: &[u32]| used.iter().any(|index| list.contains(index));
            (!self.kept().is_empty() && !among(self.kept())) || among(self.ignored())
        });
        wrong_way
            || wrong_interface
            || self.excludes_dropped() && filter_input.is_dropped
            || self.asks_forwarding() && filter_input.goes_nowhere
    }

    pub(super) fn only_direction(&self) -> Option<Direction> {
        self.direction.filter(|&direction| direction != Direction::Both)
    }

    pub(super) fn asks_interface(&self) -> bool {
        !self.kept().is_empty() || !self.ignored().is_empty()
    }

    pub(super) fn excludes_dropped(&self) -> bool {
        self.forwarded_only != Some(false)
    }

    pub(super) fn asks_forwarding(&self) -> bool {
        self.forwarded_only == Some(true)
    }

    fn kept(&self) -> &[u32] {
        self.interfaces.as_deref().unwrap_or_default()
    }

    fn ignored(&self) -> &[u32] {
        self.ignore_interfaces.as_deref().unwrap_or_default()
    }
}

/// A key of the map and the field that it names.
pub type Mapping = (&'static str, Option<Element>);

impl FieldMap {
    /// `base`, with every key that `self` sets replaced. Counters by flow direction and counters by subscriber exclude
    /// each other, so naming one sort sets aside the base's counters of the other.
    pub fn over(self, base: Self) -> Self {
        let by_flow = if first_set(&self.by_subscriber()).is_some() { Self::default() } else { base.clone() };
        let by_subscriber = if first_set(&self.by_flow()).is_some() { Self::default() } else { base.clone() };
        Self {
            octets: self.octets.or(by_flow.octets),
            packets: self.packets.or(by_flow.packets),
            reverse_octets: self.reverse_octets.or(by_flow.reverse_octets),
            reverse_packets: self.reverse_packets.or(by_flow.reverse_packets),
            upload_octets: self.upload_octets.or(by_subscriber.upload_octets),
            upload_packets: self.upload_packets.or(by_subscriber.upload_packets),
            download_octets: self.download_octets.or(by_subscriber.download_octets),
            download_packets: self.download_packets.or(by_subscriber.download_packets),
            rating_group: self.rating_group.or(base.rating_group),
            login: self.login.or(base.login),
            application: self.application.or(base.application),
            counters: self.counters.or(base.counters),
        }
    }

    pub fn validate(&self) -> Result<(), String> {
        match (first_set(&self.by_flow()), first_set(&self.by_subscriber())) {
            (Some(by_flow), Some(by_subscriber)) => {
                return Err(format!(
                    "`{by_flow}` counts from source to destination, and `{by_subscriber}` from the subscriber's side; \
                     keep the keys of one sort"
                ));
            }
            (None, Some(key)) if self.upload_octets.is_none() && self.download_octets.is_none() => {
                return Err(format!("`{key}` alone bills no octets; add `upload_octets` and `download_octets`"));
            }
            (None, None) if self.counters.is_some() => {
                return Err(
                    "`counters` describes mapped counters, and none is mapped; add `octets`, or remove it".into()
                );
            }
            _ => {}
        }
        let counters = [self.by_flow(), self.by_subscriber()].concat();
        for (index, &(key, element)) in counters.iter().enumerate() {
            let earlier = counters.iter().take(index).find(|(_, other)| *other == element);
            if let (Some(element), Some((other, _))) = (element, earlier) {
                return Err(format!("`{other}` and `{key}` both name field {element}; give each a field of its own"));
            }
        }
        Ok(())
    }

    /// Forward octets and packets, then reverse octets and packets.
    pub(super) fn by_flow(&self) -> [Mapping; 4] {
        [
            ("octets", self.octets),
            ("packets", self.packets),
            ("reverse_octets", self.reverse_octets),
            ("reverse_packets", self.reverse_packets),
        ]
    }

    /// In the order of [`Self::by_flow`].
    pub(super) fn by_subscriber(&self) -> [Mapping; 4] {
        [
            ("upload_octets", self.upload_octets),
            ("upload_packets", self.upload_packets),
            ("download_octets", self.download_octets),
            ("download_packets", self.download_packets),
        ]
    }
}

fn first_set(mappings: &[Mapping]) -> Option<&'static str> {
    mappings.iter().find(|(_, element)| element.is_some()).map(|&(key, _)| key)
}

impl<'de> Deserialize<'de> for Sampling {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SamplingVisitor)
    }
}

struct SamplingVisitor;

impl Visitor<'_> for SamplingVisitor {
    type Value = Sampling;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("\"announced\", \"off\", or a rate of 1 or more, such as 1000 or \"1:1000\"")
    }

    fn visit_i64<E: de::Error>(self, rate: i64) -> Result<Sampling, E> {
        match u32::try_from(rate) {
            Ok(rate @ 1..) => Ok(Sampling::Rate(rate)),
            _ => Err(E::invalid_value(de::Unexpected::Signed(rate), &self)),
        }
    }

    fn visit_u64<E: de::Error>(self, rate: u64) -> Result<Sampling, E> {
        self.visit_i64(rate.try_into().unwrap_or(i64::MAX))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Sampling, E> {
        let rate = match text.split_once([':', '/']) {
            Some((one, rate)) if one.trim() == "1" => rate,
            _ => text,
        };
        match (text.trim().to_ascii_lowercase().as_str(), rate.trim().parse()) {
            ("announced", _) => Ok(Sampling::Announced),
            ("off", _) => Ok(Sampling::Off),
            (_, Ok(rate @ 1..)) => Ok(Sampling::Rate(rate)),
            _ => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
        }
    }
}
