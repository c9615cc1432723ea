//! The settings as the gateway runs with them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use radius::Dictionary;
use storage::export;
use storage::store::Cluster;

use super::document::{self, Document};
use super::list::{ListOrigin, LoadedList};
use super::{ConfigError, LogFormat, LogLevel};
use crate::api::AccessControl;
use crate::dhcp::DhcpSettings;
use crate::net::{AgentSettings, Links, RdrSource, Route};

pub const DEFAULT_PATH: &str = "/etc/flowtally/flowtally.toml";
const DEFAULT_STATE_DIR: &str = "/var/lib/flowtally";

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub engine: engine::Settings,
    pub routes: Vec<Route>,
    pub rdr_sources: Vec<RdrSource>,
    pub reports: Arc<export::Settings>,
    pub links: Arc<Links>,
    pub access: Arc<AccessControl>,
    pub fixed: StartupSettings,
    pub shutdown_wait: Duration,
    pub max_exporters: usize,
    pub log_level: LogLevel,
    pub dictionary: Arc<Dictionary>,
    pub dhcp: DhcpSettings,
    pub list_origin: Option<ListOrigin>,
    pub list_refresh: Option<Duration>,
    /// `None` if it is refused, or its query has yet to run. It is taken out once it is applied.
    pub list: Option<LoadedList>,
    /// Why the list is refused. Of the ways to load settings, only [`Config::load_despite_list`] leaves it set.
    pub list_fault: Option<ConfigError>,
    /// What works, but may not be meant.
    pub warnings: Vec<String>,
    /// Those of each source that has any.
    pub(super) source_networks: Vec<Option<Vec<ipnet::IpNet>>>,
    /// Each value in the file by its path, for saying what a reload changes. Secrets are not among them.
    pub(super) values: BTreeMap<String, String>,
}

/// What only a restart can change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StartupSettings {
    pub places: StatePaths,
    /// `None` for a gateway by itself.
    pub cluster: Option<Cluster>,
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
pub struct StatePaths {
    pub state_dir: PathBuf,
    pub control_socket: PathBuf,
}

impl StatePaths {
    /// Reads these two settings alone, so that a daemon can be reached while the rest of its file is being edited,
    /// and by somebody who may not read its secrets.
    pub fn find(path: &Path) -> Result<Self, ConfigError> {
        let text = document::read(path)?;
        let (document, fault) = Document::parse_partly(path, &text);
        let setting = |key: &str| document.text_at(&format!("gateway.{key}")).map(PathBuf::from);
        match (setting("state_dir"), setting("control_socket"), fault) {
            (None, None, Some(fault)) => Err(fault),
            (state_dir, control_socket, _) => Ok(Self::new(&document, state_dir, control_socket)),
        }
    }

    pub(super) fn new(document: &Document<'_>, state_dir: Option<PathBuf>, control_socket: Option<PathBuf>) -> Self {
        let state_dir = state_dir.map_or_else(|| DEFAULT_STATE_DIR.into(), |path| document.resolve(&path));
        let control_socket =
            control_socket.map_or_else(|| state_dir.join("control.sock"), |path| document.resolve(&path));
        Self { state_dir, control_socket }
    }
}

impl Default for StatePaths {
    fn default() -> Self {
        Self::new(&Document::parse_partly(Path::new(DEFAULT_PATH), "").0, None, None)
    }
}
