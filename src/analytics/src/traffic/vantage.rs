//! One exporter's place in the survey.

use std::sync::Arc;

use super::labels::Label;
use super::recognizer::Recognizer;
use super::{Classes, Enricher, Router};

pub struct ExporterContext {
    pub(super) survey: Arc<Enricher>,
    pub(super) classes: Classes,
    pub(super) recognizer: Recognizer,
    /// The source's name, unless its flows are neither sliced nor forwarded.
    pub(super) source: Option<Label>,
}

impl ExporterContext {
    pub fn new(survey: &Arc<Enricher>, source: &str, is_counted: bool, router: &Router) -> Self {
        Self {
            survey: survey.clone(),
            classes: Classes::new(&survey.interfaces, source, router),
            recognizer: Recognizer::default(),
            source: is_counted.then(|| survey.slices.lock().labels.label(source)),
        }
    }

    pub fn is_of(&self, survey: &Arc<Enricher>) -> bool {
        Arc::ptr_eq(&self.survey, survey)
    }
}
