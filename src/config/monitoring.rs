//! HTTP and SNMP: where they listen, and who may ask.

use std::net::SocketAddr;

use super::assembler::Assembler;
use super::values::SecretText;
use super::{ConfigError, file};
use crate::api::AccessControl;
use crate::net::{AgentSettings, Community};

const SHORTEST_TOKEN: usize = 16;
const NO_SNMP: &str = "this flowtally was built without the Cargo feature snmp";

impl Assembler<'_> {
    pub(super) fn access(&self) -> Result<AccessControl, ConfigError> {
        let http = &self.file.http;
        let token = |key: &str, given: &Option<SecretText>, file| {
            let path = format!("http.{key}");
            let token = self.secret(&format!("http.{key}"), given, file)?;
            let is_fit = |own: &SecretText| {
                own.bytes >= SHORTEST_TOKEN && own.text().bytes().all(|byte| byte.is_ascii_graphic())
            };
            let rule = format_args!(
                "a token has at least {SHORTEST_TOKEN} letters, digits or signs; `openssl rand -hex 24` makes one"
            );
            self.require(token.as_ref().is_none_or(is_fit), &path, rule).map(|()| token.map(|own| own.text().into()))
        };
        let read_token = token("read_token", &http.read_token, &http.read_token_file)?;
        let change_token = token("change_token", &http.change_token, &http.change_token_file)?;
        let is_exposed = http.listen.as_ref().is_some_and(|endpoint| !is_loopback(endpoint.0));
        let hint = "an address other than loopback needs credentials; set http.read_token";
        self.require(!is_exposed || read_token.is_some(), "http.listen", hint)?;
        for (index, host) in http.hosts.iter().enumerate() {
            let is_name = url::Host::parse(host).is_ok();
            self.require(
                is_name,
                &format!("http.hosts[{index}]"),
                "write a bare name, without a scheme, a port or a path",
            )?;
        }
        Ok(AccessControl {
            hosts: http.hosts.iter().map(|host| host.to_lowercase()).collect(),
            read_token,
            change_token,
        })
    }

    pub(super) fn agent(&self) -> Result<Option<AgentSettings>, ConfigError> {
        let snmp = &self.file.snmp;
        let Some(address) = snmp.listen.as_ref().map(|endpoint| endpoint.0) else { return Ok(None) };
        self.require(cfg!(feature = "snmp"), "snmp.listen", NO_SNMP)?;
        let community = self.secret("snmp.community", &snmp.community, &snmp.community_file)?;
        let hint = "an address other than loopback needs credentials; set snmp.community";
        self.require(is_loopback(address) || community.is_some(), "snmp.listen", hint)?;
        let community = Community::new(community.as_ref().map_or("public", SecretText::text));
        Ok(Some(AgentSettings { address, community, base: snmp.base_oid.0.clone() }))
    }

    /// How a source's exporters are asked for their interfaces.
    pub(super) fn discovery(&self, at: &str, source: &file::Source) -> Result<Option<(Community, u16)>, ConfigError> {
        let path = format!("{at}.snmp_community");
        let community = self.secret(&path, &source.snmp_community, &source.snmp_community_file)?;
        self.require(cfg!(feature = "snmp") || community.is_none(), &path, NO_SNMP)?;
        Ok(community.map(|own| (Community::new(own.text()), source.snmp_port.0 as u16)))
    }
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}
