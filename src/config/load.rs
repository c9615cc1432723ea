//! Reading the settings file: all of it, or only what says where the state and the reports are.

use std::path::Path;

use storage::export::Location;
use storage::store::StateLocation;

use super::document::{self, Document};
use super::{Config, ConfigError, DEFAULT_PATH, StatePaths, assemble, reports};

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, &document::read(path)?)
    }

    /// Relative paths in `text` start at the folder of `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, ConfigError> {
        let mut config = assemble::assemble(&Document::parse(path, text)?)?;
        config.list_fault.take().map_or(Ok(config), Err)
    }

    /// With the list, even if that takes a database.
    pub fn load_with_query(path: &Path) -> Result<Self, ConfigError> {
        let mut config = Self::load(path)?;
        config.run_list_query().map(|()| config)
    }

    /// For a start, at which the state may hold the last good list.
    pub fn load_despite_list(path: &Path) -> Result<Self, ConfigError> {
        assemble::assemble(&Document::parse(path, &document::read(path)?)?)
    }
}

/// Where the reports are, by a settings file or without one. Like [`StatePaths::find`], it reads those settings alone.
pub fn find_reports(path: Option<&Path>) -> Result<Location, ConfigError> {
    let text = path.map(document::read).transpose()?.unwrap_or_default();
    let places = path.map_or_else(|| Ok(StatePaths::default()), StatePaths::find)?;
    Ok(reports::location(&Document::parse_partly(path.unwrap_or(Path::new(DEFAULT_PATH)), &text).0, &places))
}

/// Where the state is. The rest of the file need be right only if it names a database.
pub fn find_state(path: Option<&Path>) -> Result<StateLocation, ConfigError> {
    let Some(path) = path else { return Ok(StateLocation::Files(StatePaths::default().state_dir)) };
    let text = document::read(path)?;
    let (document, _) = Document::parse_partly(path, &text);
    let has_url = ["store.url", "store.url_file"].iter().any(|key| document.text_at(key).is_some());
    match has_url.then(|| Config::load(path)).transpose()?.and_then(|config| config.fixed.cluster) {
        Some(group) => Ok(StateLocation::Cluster(group)),
        None => Ok(StateLocation::Files(StatePaths::find(path)?.state_dir)),
    }
}
