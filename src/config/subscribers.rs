//! Where subscribers come from: the list, and each `[[dhcp]]`.

use std::sync::Arc;
use std::time::Duration;

use engine::{FirstFlow, LeasePolicy};
use storage::sql::DatabaseUrl;
use types::{plural, show_duration, word};

use super::assembler::Assembler;
use super::document::suggestion;
use super::list::{ListOrigin, ListRules};
use super::{Config, ConfigError, file, text, warnings};
use crate::dhcp::{DhcpServer, DhcpSettings, LeaseFile};

const MAX_DHCP_SERVERS: usize = 256;
const QUERY_REFRESH: Duration = Duration::from_secs(300);
const QUERY_TIMEOUT: Duration = Duration::from_secs(30);
/// PostgreSQL takes no timeout beyond 24 days.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);

impl Assembler<'_> {
    pub(super) fn list_origin(&self) -> Result<Option<ListOrigin>, ConfigError> {
        let file::Subscribers { list, list_encoding, list_url, list_url_file, list_query, list_timeout, .. } =
            &self.file.subscribers;
        let Some(url) = self.secret("subscribers.list_url", list_url, list_url_file)? else {
            self.require(
                list_query.is_none(),
                "subscribers.list_query",
                "it needs a database; set subscribers.list_url",
            )?;
            self.require(list_timeout.is_none(), "subscribers.list_timeout", "it is for a query; remove it")?;
            let encoding = list_encoding.as_deref().map(text::parse_encoding).transpose();
            let encoding = encoding.map_err(|cause| self.document.error("subscribers.list_encoding", cause))?;
            return Ok(list.as_ref().map(|path| ListOrigin::File { path: self.document.resolve(path), encoding }));
        };
        self.require(list.is_none(), "subscribers.list", "subscribers.list_url is given too; keep one of the two")?;
        self.require(list_encoding.is_none(), "subscribers.list_encoding", "it is for a file; remove it")?;
        let url = DatabaseUrl::parse(url.text()).map_err(|cause| self.document.error("subscribers.list_url", cause))?;
        let query = self.required("subscribers.list_query", list_query)?.clone();
        let timeout = list_timeout.as_ref().map_or(QUERY_TIMEOUT, |timeout| timeout.0);
        self.require(timeout <= LONGEST_TIMEOUT, "subscribers.list_timeout", "it must be at most 1h")?;
        Ok(Some(ListOrigin::Query { url, query, timeout: self.at_least("subscribers.list_timeout", timeout, 100)? }))
    }

    pub(super) fn list_refresh(&self, origin: Option<&ListOrigin>) -> Result<Option<Duration>, ConfigError> {
        let at = "subscribers.list_refresh";
        match self.file.subscribers.list_refresh.as_ref().map(|refresh| refresh.0) {
            None => Ok(origin.is_some_and(ListOrigin::is_query).then_some(QUERY_REFRESH)),
            Some(Duration::ZERO) => Ok(None),
            Some(refresh) => {
                self.require(origin.is_some(), at, "there is no list; set subscribers.list or list_url")?;
                self.at_least(at, refresh, 100).map(Some)
            }
        }
    }

    pub(super) fn dhcp(&self, engine: &engine::Settings) -> Result<DhcpSettings, ConfigError> {
        let tables = &self.file.dhcp;
        self.require(
            tables.len() <= MAX_DHCP_SERVERS,
            "dhcp",
            format_args!("there can be at most {MAX_DHCP_SERVERS}"),
        )?;
        let servers = tables.iter().enumerate().map(|(index, table)| self.dhcp_server(index, table, engine));
        let servers: Vec<DhcpServer> = servers.collect::<Result<_, _>>()?;
        let numbered = || servers.iter().enumerate();
        self.distinct(numbered().map(|(index, server)| (format!("dhcp[{index}].name"), &server.name)))?;
        self.distinct(numbered().map(|(index, server)| (format!("dhcp[{index}]"), server.file.path())))?;
        Ok(DhcpSettings { servers, max_leases: engine.limits.sessions })
    }

    fn dhcp_server(
        &self,
        index: usize,
        table: &file::Dhcp,
        engine: &engine::Settings,
    ) -> Result<DhcpServer, ConfigError> {
        let at = |key: &str| format!("dhcp[{index}].{key}");
        let name = self.label(&at("name"), &table.name)?;
        let file = match (&table.kea_leases, &table.dnsmasq_leases) {
            (Some(path), None) => LeaseFile::Kea(self.document.resolve(path)),
            (None, Some(path)) => LeaseFile::Dnsmasq(self.document.resolve(path)),
            (None, None) => {
                return Err(self.document.error(&at("kea_leases"), "it is missing; add it, or dnsmasq_leases"));
            }
            (Some(_), Some(_)) => {
                let message = "kea_leases is given too; give each file a [[dhcp]] of its own";
                return Err(self.document.error(&at("dnsmasq_leases"), message));
            }
        };
        self.require(
            !(table.identify_by.is_relays() && table.dnsmasq_leases.is_some()),
            &at("identify_by"),
            "dnsmasq's leases do not have option 82; use \"mac\", \"client_id\", \"duid\" or \"hostname\"",
        )?;
        self.require(
            table.unknown != FirstFlow::Authorize || engine.can_authorize(),
            &at("unknown"),
            "\"authorize\" needs a [[billing.server]] with an auth_address",
        )?;
        let source = table.source.as_ref().map(|name| {
            engine.sources.iter().find(|source| source.name == *name).ok_or_else(|| {
                let guess = suggestion(name, engine.sources.iter().map(|source| source.name.as_str()));
                self.document.error(
                    &at("source"),
                    format!("no [[source]] is named {name:?}; {guess}name one, or remove the key"),
                )
            })
        });
        let space = match (&table.address_space, source.transpose()?) {
            (None, Some(source)) => source.rules.space,
            (name, _) => self.named_space(&at("address_space"), name.as_deref())?,
        };
        let policy = Arc::new(LeasePolicy { unknown: table.unknown, source: table.source.clone() });
        Ok(DhcpServer {
            name,
            file,
            identify_by: table.identify_by,
            space,
            networks: engine.networks_of(space).into(),
            policy,
        })
    }
}

impl Config {
    pub fn has_list_query(&self) -> bool {
        self.list_origin.as_ref().is_some_and(ListOrigin::is_query)
    }

    /// Loading the settings asks no database, so whoever needs a query's list calls this. It may take its timeout.
    pub fn run_list_query(&mut self) -> Result<(), ConfigError> {
        if self.has_list_query() {
            self.load_list();
        }
        self.list_fault.clone().map_or(Ok(()), Err)
    }

    pub(super) fn load_list(&mut self) {
        let loaded = self.list_origin.as_ref().map(|origin| origin.load(&ListRules::of(self), None));
        match loaded.transpose() {
            Ok(list) => self.list = list.unwrap_or(Some(Default::default())),
            Err(fault) => self.list_fault = Some(fault),
        }
        self.warnings = warnings::find(self);
    }

    pub(super) fn subscribers_summary(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if let Some(origin) = &self.list_origin {
            let list = if origin.is_query() { format!("The query on {origin}") } else { format!("The list {origin}") };
            let effect = match self.list.as_ref().map(|list| (list.packed.len(), list.packed.dhcp_clients())) {
                None => "gives the subscriber list".into(),
                Some((sessions, 0)) => format!("starts {}", plural(sessions, "session")),
                Some((sessions, clients)) => {
                    format!("starts {}, and names {}", plural(sessions, "session"), plural(clients, "DHCP client"))
                }
            };
            let refresh =
                self.list_refresh.map(|refresh| format!(" It is read again every {}.", show_duration(refresh)));
            lines.push(format!("{list} {effect}.{}", refresh.unwrap_or_default()));
        }
        for server in &self.dhcp.servers {
            let unknown = match server.policy.unknown {
                FirstFlow::Ignore => "is not billed",
                FirstFlow::Start => "starts a session in that name",
                FirstFlow::Authorize => "brings an Access-Request",
            };
            lines.push(format!(
                "The leases of {} are followed in {}. A client is known by its {}; one that the list has no dhcp_id for {unknown}.",
                server.name,
                server.file.path().display(),
                word(server.identify_by)
            ));
        }
        lines
    }
}
