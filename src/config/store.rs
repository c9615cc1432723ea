//! The cluster that `[store]` puts a gateway in, and what the cluster claims.

use engine::cluster::{Claims, SourceClaim};
use ipnet::IpNet;
use storage::sql::{DatabaseUrl, Dialect};
use storage::store::Cluster;

use super::assembler::Assembler;
use super::{Config, ConfigError};

/// With it, the name of a connection fits PostgreSQL's 63 bytes.
const MAX_CLUSTER_NAME: usize = 40;

impl Assembler<'_> {
    pub(super) fn cluster(&self) -> Result<Option<Cluster>, ConfigError> {
        let store = &self.file.store;
        let name = self.label("store.group", &Some(store.group.clone()))?;
        let is_plain = name.len() <= MAX_CLUSTER_NAME && name.bytes().all(|byte| byte.is_ascii_graphic());
        self.require(
            is_plain,
            "store.group",
            format_args!("it has up to {MAX_CLUSTER_NAME} letters, digits and signs of ASCII"),
        )?;
        let host = || Some(rustix::system::uname().nodename().to_string_lossy().into());
        let node = self.label("store.node", &store.node.clone().or_else(host))?;
        let lease = self.at_least("store.lease", store.lease.0, 1000)?;
        let buffer = store.standby_buffer.0;
        self.require((1 << 20..=1 << 30).contains(&buffer), "store.standby_buffer", "it must be from 1MiB to 1GiB")?;
        let Some(url) = self.secret("store.url", &store.url, &store.url_file)? else { return Ok(None) };
        let url = DatabaseUrl::parse(url.text()).map_err(|cause| self.document.error("store.url", cause))?;
        self.require(
            url.dialect == Dialect::Postgres,
            "store.url",
            "the store needs PostgreSQL; MySQL can only be an [[output]]",
        )?;
        Ok(Some(Cluster { url, name, node, lease, buffer: buffer as usize }))
    }
}

impl Config {
    pub fn claims(&self) -> Claims {
        let engine = &self.engine;
        let nas_ips = [engine.nas_ip].into_iter().chain(engine.sources.iter().filter_map(|source| source.nas_ip));
        let sources = engine.sources.iter().zip(&self.source_networks).filter(|(source, _)| source.rules.bill).map(
            |(source, own)| {
                let narrower = |a: &IpNet, b: &IpNet| (a.contains(b).then_some(*b)).or(b.contains(a).then_some(*a));
                let metered = engine.networks_of(source.rules.space);
                let own = own.as_deref().unwrap_or(metered);
                let networks = own.iter().flat_map(|own| metered.iter().filter_map(|metered| narrower(own, metered)));
                SourceClaim { name: source.name.clone(), address: source.address, networks: networks.collect() }
            },
        );
        Claims { nas_ips: nas_ips.filter(|_| engine.has_billing()).collect(), sources: sources.collect() }
    }
}
