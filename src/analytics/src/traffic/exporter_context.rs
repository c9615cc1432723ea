//! What the enricher knows of one exporter.

use std::sync::Arc;

use super::labels::Label;
use super::recognizer::Recognizer;
use super::{Classes, Enricher, Router};

pub struct ExporterContext {
    pub(super) enricher: Arc<Enricher>,
    pub(super) classes: Classes,
    pub(super) recognizer: Recognizer,
    /// The source's name, unless its flows are neither sliced nor forwarded.
    pub(super) source: Option<Label>,
}

impl ExporterContext {
    pub fn new(enricher: &Arc<Enricher>, source: &str, is_counted: bool, router: &Router) -> Self {
        Self {
            enricher: enricher.clone(),
            classes: Classes::new(&enricher.interfaces, source, router),
            recognizer: Recognizer::default(),
            source: is_counted.then(|| enricher.slices.lock().labels.label(source)),
        }
    }

    pub fn is_of(&self, enricher: &Arc<Enricher>) -> bool {
        Arc::ptr_eq(&self.enricher, enricher)
    }
}
