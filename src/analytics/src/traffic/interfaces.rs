//! An exporter's interfaces, and the class that the settings give each by its index or by its addresses.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// 0 stands for an interface without a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    Backbone = 1,
    Customer,
    External,
}

/// An interface matches by either list. The first rule that matches wins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceRule {
    pub class: Class,
    /// `None` is every source.
    pub source: Option<String>,
    pub indexes: Vec<RangeInclusive<u32>>,
    pub networks: Vec<IpNet>,
}

/// What a router has said over SNMP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Router {
    pub name: String,
    pub interfaces: BTreeMap<u32, Interface>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub addresses: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct InterfaceView {
    pub index: u32,
    pub name: String,
    #[schema(value_type = Vec<String>)]
    pub addresses: Vec<IpAddr>,
    pub class: Option<Class>,
}

/// The rules as they apply to one exporter.
#[derive(Clone, Debug, Default)]
pub struct Classes {
    learned: foldhash::HashMap<u32, Class>,
    by_index: Vec<(RangeInclusive<u32>, Class)>,
}

impl From<&Router> for format::Router {
    fn from(router: &Router) -> Self {
        let interfaces = router.interfaces.iter().map(|(index, Interface { name, addresses })| {
            (*index, format::exporter::Interface { name: name.clone(), addresses: addresses.clone() })
        });
        Self { name: router.name.clone(), interfaces: interfaces.collect() }
    }
}

impl From<format::Router> for Router {
    fn from(stored: format::Router) -> Self {
        let interfaces = stored.interfaces.into_iter();
        let interfaces = interfaces.map(|(index, own)| (index, Interface { name: own.name, addresses: own.addresses }));
        Self { name: stored.name, interfaces: interfaces.collect() }
    }
}

impl Classes {
    pub fn new(rules: &[InterfaceRule], source: &str, router: &Router) -> Self {
        let rules = || rules.iter().filter(|rule| rule.source.as_ref().is_none_or(|own| own == source));
        let learned = router.interfaces.iter().filter_map(|(index, interface)| {
            let has_address = |network: &IpNet| interface.addresses.iter().any(|address| network.contains(address));
            let matches = |rule: &&InterfaceRule| {
                rule.indexes.iter().any(|range| range.contains(index)) || rule.networks.iter().any(has_address)
            };
            Some((*index, rules().find(matches)?.class))
        });
        let by_index = rules().flat_map(|rule| rule.indexes.iter().map(|range| (range.clone(), rule.class)));
        Self { learned: learned.collect(), by_index: by_index.collect() }
    }

    #[inline]
    pub fn of(&self, index: u32) -> Option<Class> {
        let by_index = || self.by_index.iter().find(|(range, _)| range.contains(&index)).map(|(_, class)| *class);
        self.learned.get(&index).copied().or_else(by_index)
    }

    pub fn view(&self, router: &Router) -> Vec<InterfaceView> {
        let view = |(index, Interface { name, addresses }): (&u32, &Interface)| InterfaceView {
            index: *index,
            name: name.clone(),
            addresses: addresses.clone(),
            class: self.of(*index),
        };
        router.interfaces.iter().map(view).collect()
    }
}
