//! The billing servers: how each is reached.

mod dialect;

use std::net::{Ipv4Addr, SocketAddr};

use engine::{Dialect, ServerSettings};
use radius::{Dictionary, Secret};

use super::assembler::Assembler;
use super::{ConfigError, file};
use crate::net::{Links, Tls};

const MAX_SERVERS: usize = 16;
/// RFC 6614 2.3.
const RADSEC_SECRET: &str = "radsec";
/// For accounting, and as many for authorization. FreeRADIUS takes 16 connections by default.
const RADSEC_CONNECTIONS: usize = 4;
const MAX_RADSEC_WINDOW: usize = RADSEC_CONNECTIONS * 128;
/// Stands for billing in a shadow run whose settings name no server. Nothing is sent to it.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

impl Assembler<'_> {
    pub(super) fn servers(&self, dictionary: &Dictionary) -> Result<(Vec<ServerSettings>, Links), ConfigError> {
        let file::Billing { server: servers, shadow, .. } = &self.file.billing;
        let too_many = format_args!("there can be at most {MAX_SERVERS} servers");
        self.require(servers.len() <= MAX_SERVERS, &format!("billing.server[{MAX_SERVERS}]"), too_many)?;
        let mut all = Vec::new();
        let mut links = Links::default();
        for (index, server) in servers.iter().enumerate() {
            let at = |key: &str| format!("billing.server[{index}].{key}");
            let mut settings = self.server(&at, server)?;
            settings.dialect = self.dialect(&at, server, dictionary)?;
            if let Some(tls) = &server.tls {
                let too_wide = format_args!("over RadSec it can be at most {MAX_RADSEC_WINDOW}");
                self.require(settings.window <= MAX_RADSEC_WINDOW, &at("window"), too_wide)?;
                let tls = self.tls(&at, tls, settings.address)?;
                links.tls.extend(
                    [Some(settings.address), settings.auth_address]
                        .into_iter()
                        .flatten()
                        .map(|address| (address, tls.clone())),
                );
            }
            all.push(settings);
        }
        self.distinct(
            all.iter().enumerate().map(|(index, server)| (format!("billing.server[{index}].address"), server.address)),
        )?;
        if shadow.is_some() && all.is_empty() {
            all.push(settings(&file::Server::default(), (NOWHERE, Some(NOWHERE)), Secret::new("shadow"), None));
        }
        for server in &all {
            links.secrets.extend(server.auth_address.map(|address| ((address, true), server.auth_secret.clone())));
            links.secrets.insert((server.address, false), server.secret.clone());
        }
        Ok((all, links))
    }

    fn server(&self, at: &dyn Fn(&str) -> String, server: &file::Server) -> Result<ServerSettings, ConfigError> {
        let secret = self.secret(&at("secret"), &server.secret, &server.secret_file)?.map(|hidden| hidden.secret);
        let secret = secret.or_else(|| server.tls.as_ref().map(|_| Secret::new(RADSEC_SECRET)));
        let secret = self.required(&at("secret"), &secret)?.clone();
        let auth_secret = self.secret(&at("auth_secret"), &server.auth_secret, &server.auth_secret_file)?;
        let address = self.required(&at("address"), &server.address)?.0;
        let auth_address = server.auth_address.as_ref().map(|endpoint| endpoint.0);
        for (key, address) in [("address", Some(address)), ("auth_address", auth_address)] {
            let is_usable = address.is_none_or(|address| address.port() != 0 && !address.ip().is_unspecified());
            self.require(is_usable, &at(key), "nothing can be sent to this address")?;
        }
        Ok(settings(server, (address, auth_address), secret, auth_secret.map(|hidden| hidden.secret)))
    }

    fn tls(&self, at: &dyn Fn(&str) -> String, tls: &file::Tls, address: SocketAddr) -> Result<Tls, ConfigError> {
        let path = |key: &str, path| {
            self.required(&at(&format!("tls.{key}")), path).map(|path: &std::path::PathBuf| self.document.resolve(path))
        };
        let ca = path("ca_file", &tls.ca_file)?;
        let certificate = path("certificate_file", &tls.certificate_file)?;
        let key = path("key_file", &tls.key_file)?;
        let name = tls.server_name.clone().unwrap_or_else(|| address.ip().to_string());
        Tls::load(&ca, &certificate, &key, &name)
            .map_err(|(key, cause)| self.document.error(&at(&format!("tls.{key}")), cause))
    }
}

fn settings(
    server: &file::Server,
    (address, auth_address): (SocketAddr, Option<SocketAddr>),
    secret: Secret,
    auth_secret: Option<Secret>,
) -> ServerSettings {
    let window = server.window.0 as usize;
    ServerSettings {
        address,
        auth_address,
        auth_secret: auth_secret.unwrap_or_else(|| secret.clone()),
        secret,
        max_rate: server.max_rate.0 as u32,
        window,
        // FreeRADIUS logs a conflict when an identifier returns too soon, so UDP has eight for each request.
        sockets: if server.tls.is_some() { RADSEC_CONNECTIONS } else { window.div_ceil(32).clamp(8, 128) },
        max_attributes: server.max_attributes.0 as usize,
        require_message_authenticator: server.require_message_authenticator,
        status_server: server.status_server,
        dialect: Dialect::default(),
    }
}
