//! From the file's tables to each layer's settings, with the checks that span several keys.

use std::sync::Arc;

use analytics::report::{self, Extra};

use super::assembler::{Assembler, prefixes};
use super::document::Document;
use super::file::File;
use super::{Config, ConfigError, warnings};
use crate::net::Route;

pub fn assemble(document: &Document<'_>) -> Result<Config, ConfigError> {
    let file: File = document.deserialize()?;
    let assembler = Assembler { document, file: &file };
    let dictionary = assembler.dictionary()?;
    let (sources, mut routes): (_, Vec<Route>) = assembler.sources(&dictionary)?.into_iter().unzip();
    let (servers, links) = assembler.servers(&dictionary)?;
    let mut engine = assembler.engine(sources, servers, &dictionary)?;
    let fixed = assembler.fixed()?;
    let rdr_dictionary = assembler.rdr_dictionary()?;
    let mut reports = assembler.reports(&fixed.places, &engine.billing_periods, &dictionary, &rdr_dictionary)?;
    assembler.add_webhook(&mut reports)?;
    if reports.enabled {
        feed_reports(&reports.stages, &mut engine, &mut routes);
    }
    let list_origin = assembler.list_origin()?;
    let mut config = Config {
        path: document.path.into(),
        dhcp: assembler.dhcp(&engine)?,
        engine,
        rdr_sources: assembler.rdr_sources(&routes, &rdr_dictionary)?,
        routes,
        reports: Arc::new(reports),
        links: Arc::new(links),
        access: Arc::new(assembler.access()?),
        fixed,
        shutdown_wait: file.gateway.shutdown_wait.0,
        max_exporters: file.limits.exporters.0 as usize,
        log_level: file.log.level,
        dictionary: Arc::new(dictionary),
        list_refresh: assembler.list_refresh(list_origin.as_ref())?,
        list_origin,
        list: None,
        list_fault: None,
        warnings: Vec::new(),
        source_networks: file.source.iter().map(|source| source.networks.as_deref().map(prefixes)).collect(),
        values: document.values(),
    };
    if config.has_list_query() {
        config.warnings = warnings::find(&config);
    } else {
        config.load_list();
    }
    Ok(config)
}

/// Has the engine and the data path log what the stages read.
fn feed_reports(stages: &report::Settings, engine: &mut engine::Settings, routes: &mut [Route]) {
    engine.reports = Some(stages.feed());
    let attributes = &mut engine.pass_on.attributes;
    let mut elements = Vec::new();
    for (extra, _) in stages.aggregations.iter().flat_map(|aggregation| &aggregation.extras) {
        match *extra {
            Extra::Attribute(id) if !attributes.contains(&id) && !engine::is_always_passed_on(id) => {
                attributes.push(id)
            }
            Extra::Element(element) if !elements.contains(&element) => elements.push(element),
            _ => {}
        }
    }
    for route in routes.iter_mut() {
        Arc::make_mut(&mut route.exporter).wanted.clone_from(&elements);
    }
}
