//! Which source a sender's address belongs to.

use std::net::IpAddr;
use std::sync::Arc;

use analytics::traffic::{Enricher, InterfaceRule};
use engine::Classifier;
use engine::command::DataPath;
use flow::{ExporterSettings, SourceRules};
use ipnet::IpNet;
use types::{PrefixTable, SourceId};

use crate::net::Community;

/// A source, as the data path needs it.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub name: String,
    pub address: IpNet,
    pub rules: SourceRules,
    pub exporter: Arc<ExporterSettings>,
    /// Whether its flows are sliced and forwarded.
    pub has_traffic_reports: bool,
    /// How its exporters are asked for their interfaces, and on which port.
    pub discovery: Option<(Community, u16)>,
    /// What its device profile rests on.
    pub evidence: Option<&'static str>,
}

pub struct Routing {
    pub classifier: Arc<Classifier>,
    pub enricher: Option<Arc<Enricher>>,
    pub interfaces: Vec<InterfaceRule>,
    pub routes: PrefixTable<(SourceId, Route)>,
    pub max_exporters: usize,
}

impl Routing {
    pub fn new(data_path: &DataPath, wanted: &[Route], max_exporters: usize) -> Self {
        let mut routes = PrefixTable::default();
        for route in wanted {
            if let Some(id) = data_path.source_ids.get(&route.name) {
                routes.insert(route.address.into(), (*id, route.clone()));
            }
        }
        Self {
            classifier: data_path.classifier.clone(),
            enricher: data_path.enricher.clone(),
            interfaces: data_path.interfaces.clone(),
            routes,
            max_exporters,
        }
    }

    pub fn route(&self, address: IpAddr) -> Option<&(SourceId, Route)> {
        self.routes.longest(address.to_canonical())
    }
}
