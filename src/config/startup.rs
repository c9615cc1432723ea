//! The settings that only a restart can change: where the gateway listens, and where it keeps its state.

use std::net::SocketAddr;

use super::assembler::Assembler;
use super::file::File;
use super::values::Endpoint;
use super::{ConfigError, StartupSettings, StatePaths};

const MAX_LISTENERS: usize = 64;

impl Assembler<'_> {
    pub(super) fn fixed(&self) -> Result<StartupSettings, ConfigError> {
        let File { gateway, flows, nas, coa, rdr, .. } = self.file;
        let addresses = |list: &[Endpoint]| -> Vec<SocketAddr> { list.iter().map(|endpoint| endpoint.0).collect() };
        let few = flows.listen.len().max(flows.listen_tcp.len()) <= MAX_LISTENERS;
        self.require(few, "flows.listen", format_args!("there can be at most {MAX_LISTENERS} addresses"))?;
        let few = rdr.listen.len() <= MAX_LISTENERS;
        self.require(few, "rdr.listen", format_args!("there can be at most {MAX_LISTENERS} addresses"))?;
        let buffer = flows.receive_buffer.0;
        self.require((4096..=1 << 29).contains(&buffer), "flows.receive_buffer", "it must be from 4KiB to 512MiB")?;
        let udp =
            flows.listen.iter().enumerate().map(|(index, endpoint)| (format!("flows.listen[{index}]"), Some(endpoint)));
        let udp = udp.chain([
            ("nas.listen".into(), nas.listen.as_ref()),
            ("coa.listen".into(), coa.listen.as_ref()),
            ("snmp.listen".into(), self.file.snmp.listen.as_ref()),
        ]);
        self.distinct(
            udp.filter_map(|(path, endpoint)| Some((path, endpoint.filter(|endpoint| endpoint.0.port() != 0)?.0))),
        )?;
        Ok(StartupSettings {
            places: StatePaths::new(self.document, gateway.state_dir.clone(), gateway.control_socket.clone()),
            cluster: self.cluster()?,
            flows: addresses(&flows.listen),
            flows_tcp: addresses(&flows.listen_tcp),
            rdr: addresses(&rdr.listen),
            threads: flows.threads.0 as usize,
            receive_buffer: buffer as usize,
            nas: nas.listen.as_ref().map(|endpoint| endpoint.0),
            coa: coa.listen.as_ref().map(|endpoint| endpoint.0),
            http: self.file.http.listen.as_ref().map(|endpoint| endpoint.0),
            agent: self.agent()?,
            source_address: self.file.billing.source_address,
            shadow: self.file.billing.shadow.as_ref().map(|path| self.document.resolve(path)),
            log_format: self.file.log.format,
        })
    }
}
