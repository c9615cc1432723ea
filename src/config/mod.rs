//! The settings file and the files that it names, checked and assembled into each layer's own settings.

mod assemble;
mod buckets;
mod changes;
mod file;
pub mod list;
mod monitoring;
mod place;
mod reports;
mod rules;
mod servers;
mod store;
mod summary;
#[cfg(test)]
mod tests;
pub mod text;
mod traffic;
mod values;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use changes::Changes;
use engine::session::{self, List};
pub use file::{LogFormat, LogLevel};
pub use place::ConfigError;
use place::Document;
use radius::Dictionary;
use storage::export::{self, Location};
use storage::store::{Group, Place};
pub use types::show_duration;
pub use values::parse_duration;

use crate::api::Admission;
use crate::net::{AgentSettings, Links, RdrSource, Route};

pub const DEFAULT_PATH: &str = "/etc/flowtally/flowtally.toml";
/// Net-SNMP's branch for local use, since flowtally has no enterprise number.
pub const PLAYPEN: [u32; 10] = [1, 3, 6, 1, 4, 1, 8072, 9999, 9999, 2055];
const DEFAULT_STATE_DIR: &str = "/var/lib/flowtally";

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub engine: session::Settings,
    pub routes: Vec<Route>,
    pub rdr_sources: Vec<RdrSource>,
    pub reports: Arc<export::Settings>,
    pub links: Arc<Links>,
    pub admission: Arc<Admission>,
    pub fixed: Fixed,
    pub shutdown_wait: Duration,
    pub max_exporters: usize,
    pub log_level: LogLevel,
    pub dictionary: Arc<Dictionary>,
    /// It is taken out once it is applied.
    pub list: List,
    pub list_path: Option<PathBuf>,
    /// Why the list is refused, and empty here. Only [`Config::load_despite_list`] leaves it set.
    pub list_fault: Option<ConfigError>,
    /// What works, but may not be meant.
    pub warnings: Vec<String>,
    /// Those of each source that has any.
    source_networks: Vec<Option<Vec<ipnet::IpNet>>>,
    /// Each value in the file by its path, for saying what a reload changes. Secrets are not among them.
    values: BTreeMap<String, String>,
}

/// What only a restart can change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fixed {
    pub places: Places,
    /// `None` for a gateway by itself.
    pub group: Option<Group>,
    pub flows: Vec<SocketAddr>,
    pub flows_tcp: Vec<SocketAddr>,
    pub rdr: Vec<SocketAddr>,
    pub threads: usize,
    pub receive_buffer: usize,
    pub nas: Option<SocketAddr>,
    pub coa: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
    pub agent: Option<AgentSettings>,
    pub source_address: Option<IpAddr>,
    /// The `detail` file of a shadow run.
    pub shadow: Option<PathBuf>,
    pub log_format: LogFormat,
}

/// Where a gateway keeps its state and takes commands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Places {
    pub state_dir: PathBuf,
    pub control_socket: PathBuf,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, &place::read(path)?)
    }

    /// Relative paths in `text` start at the folder of `path`.
    pub fn parse(path: &Path, text: &str) -> Result<Self, ConfigError> {
        let mut config = assemble::assemble(&Document::parse(path, text)?)?;
        config.list_fault.take().map_or(Ok(config), Err)
    }

    /// For a start, at which the state may hold the last good list.
    pub fn load_despite_list(path: &Path) -> Result<Self, ConfigError> {
        assemble::assemble(&Document::parse(path, &place::read(path)?)?)
    }
}

/// Where the reports are, by a settings file or without one. Like [`Places::find`], it reads those settings alone.
pub fn find_reports(path: Option<&Path>) -> Result<Location, ConfigError> {
    let text = path.map(place::read).transpose()?.unwrap_or_default();
    let places = path.map_or_else(|| Ok(Places::default()), Places::find)?;
    Ok(reports::location(&Document::salvage(path.unwrap_or(Path::new(DEFAULT_PATH)), &text).0, &places))
}

/// Where the state is. The rest of the file need be right only if it names a database.
pub fn find_state(path: Option<&Path>) -> Result<Place, ConfigError> {
    let Some(path) = path else { return Ok(Place::Files(Places::default().state_dir)) };
    let text = place::read(path)?;
    let (document, _) = Document::salvage(path, &text);
    let has_url = ["store.url", "store.url_file"].iter().any(|key| document.text_at(key).is_some());
    match has_url.then(|| Config::load(path)).transpose()?.and_then(|config| config.fixed.group) {
        Some(group) => Ok(Place::Group(group)),
        None => Ok(Place::Files(Places::find(path)?.state_dir)),
    }
}

impl Places {
    /// Reads these two settings alone, so that a daemon can be reached while the rest of its file is being mended,
    /// and by somebody who may not read its secrets.
    pub fn find(path: &Path) -> Result<Self, ConfigError> {
        let text = place::read(path)?;
        let (document, fault) = Document::salvage(path, &text);
        let setting = |key: &str| document.text_at(&format!("gateway.{key}")).map(PathBuf::from);
        match (setting("state_dir"), setting("control_socket"), fault) {
            (None, None, Some(fault)) => Err(fault),
            (state_dir, control_socket, _) => Ok(Self::new(&document, state_dir, control_socket)),
        }
    }

    fn new(document: &Document<'_>, state_dir: Option<PathBuf>, control_socket: Option<PathBuf>) -> Self {
        let state_dir = state_dir.map_or_else(|| DEFAULT_STATE_DIR.into(), |path| document.resolve(&path));
        let control_socket =
            control_socket.map_or_else(|| state_dir.join("control.sock"), |path| document.resolve(&path));
        Self { state_dir, control_socket }
    }
}

impl Default for Places {
    fn default() -> Self {
        Self::new(&Document::salvage(Path::new(DEFAULT_PATH), "").0, None, None)
    }
}
