//! The billing servers: how each is reached, and in which dialect.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};

use super::ConfigError;
use super::assemble::Assembler;
use super::file;
use crate::net::{Links, Tls};
use crate::outbox::{Dialect, MAX_ADDED_BYTES, Piece, ServerSettings};
use crate::radius::{AttributeId, Dictionary, Secret, Vocabulary, rfc2866};

const MAX_SERVERS: usize = 16;
const MAX_ADDED: usize = 16;
/// RFC 6614 2.3.
const RADSEC_SECRET: &str = "radsec";
/// Stands for billing in a shadow run whose settings name no server. Nothing is sent to it.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

impl Assembler<'_> {
    pub(super) fn servers(&self, dictionary: &Dictionary) -> Result<(Vec<ServerSettings>, Links), ConfigError> {
        let file::Billing { server: servers, shadow, .. } = &self.file.billing;
        let too_many = format_args!("there can be at most {MAX_SERVERS} servers");
        self.require(servers.len() <= MAX_SERVERS, &format!("billing.server[{MAX_SERVERS}]"), too_many)?;
        let (mut all, mut links) = (Vec::new(), Links::default());
        for (index, server) in servers.iter().enumerate() {
            let at = |key: &str| format!("billing.server[{index}].{key}");
            let mut settings = self.server(&at, server)?;
            settings.dialect = self.dialect(&at, server, dictionary)?;
            if let Some(tls) = &server.tls {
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
        let (ca, certificate, key) = (
            path("ca_file", &tls.ca_file)?,
            path("certificate_file", &tls.certificate_file)?,
            path("key_file", &tls.key_file)?,
        );
        let name = tls.server_name.clone().unwrap_or_else(|| address.ip().to_string());
        Tls::load(&ca, &certificate, &key, &name)
            .map_err(|(key, cause)| self.document.error(&at(&format!("tls.{key}")), cause))
    }

    fn dialect(
        &self,
        at: &dyn Fn(&str) -> String,
        server: &file::Server,
        dictionary: &Dictionary,
    ) -> Result<Dialect, ConfigError> {
        let parts = Vocabulary::look_up(dictionary)
            .map(|words| words.rating_group.map(|part| part.id()).to_vec())
            .unwrap_or_default();
        let attribute = |path: &str, name: &str, may_be_group: bool| {
            let id = self.attribute(path, name, dictionary)?;
            let is_needed = id.vendor == 0
                && [rfc2866::ACCT_STATUS_TYPE.number, rfc2866::ACCT_SESSION_ID.number, 26, 33, 80]
                    .map(u32::from)
                    .contains(&id.number);
            self.require(!is_needed, path, format_args!("{name} belongs to the protocol, and cannot be changed"))?;
            let is_group = parts.iter().skip(may_be_group.into()).any(|part| *part == id);
            let mend = "leave out VasExperts-Acct-Rating-Group for all five, or renumber them in billing.dictionaries";
            self.require(!is_group, path, format_args!("{name} is a part of a rating group; {mend}")).map(|()| id)
        };
        let omit =
            server.omit.iter().enumerate().map(|(index, name)| attribute(&at(&format!("omit[{index}]")), name, true));
        let rename = server.rename.iter().map(|(from, to)| {
            let path = at(&format!("rename.{from}"));
            let ids = (attribute(&path, from, false)?, attribute(&path, to, false)?);
            self.require(dictionary.are_alike(ids.0, ids.1), &path, format_args!("{to} has another type than {from}"))
                .map(|()| ids)
        });
        let add = self.additions(at, &server.add, dictionary, |path, name| attribute(path, name, false))?;
        Ok(Dialect {
            standard_only: server.standard_only,
            omit: omit.collect::<Result<_, _>>()?,
            rename: rename.collect::<Result<_, _>>()?,
            add,
        })
    }

    fn additions(
        &self,
        at: &dyn Fn(&str) -> String,
        add: &BTreeMap<String, super::values::Word>,
        dictionary: &Dictionary,
        attribute: impl Fn(&str, &str) -> Result<AttributeId, ConfigError>,
    ) -> Result<Vec<(AttributeId, Vec<Piece>)>, ConfigError> {
        let addition = |(name, text): (&String, &super::values::Word)| {
            let path = at(&format!("add.{name}"));
            let id = attribute(&path, name)?;
            pieces(&text.0, id, dictionary)
                .map(|pieces| (id, pieces))
                .map_err(|cause| self.document.error(&path, format!("{name} {cause}")))
        };
        let all: Vec<(AttributeId, Vec<Piece>)> = add.iter().map(addition).collect::<Result<_, _>>()?;
        let fixed = all
            .iter()
            .flat_map(|(_, pieces)| pieces)
            .map(|piece| if let Piece::Fixed(bytes) = piece { bytes.len() } else { 0 });
        let fits = all.len() <= MAX_ADDED && fixed.sum::<usize>() <= MAX_ADDED_BYTES / 2;
        self.require(
            fits,
            &at("add"),
            format_args!("at most {MAX_ADDED} attributes with {} fixed bytes can be added", MAX_ADDED_BYTES / 2),
        )
        .map(|()| all)
    }
}

fn settings(
    server: &file::Server,
    (address, auth_address): (SocketAddr, Option<SocketAddr>),
    secret: Secret,
    auth_secret: Option<Secret>,
) -> ServerSettings {
    ServerSettings {
        address,
        auth_address,
        auth_secret: auth_secret.unwrap_or_else(|| secret.clone()),
        secret,
        max_rate: server.max_rate.0 as u32,
        window: server.window.0 as usize,
        max_attributes: server.max_attributes.0 as usize,
        require_message_authenticator: server.require_message_authenticator,
        status_server: server.status_server,
        dialect: Dialect::default(),
    }
}

/// Reads a value in which `${name}` stands for something of the session.
fn pieces(text: &str, id: AttributeId, dictionary: &Dictionary) -> Result<Vec<Piece>, String> {
    let as_text = dictionary.takes_text(id);
    let mut parts = text.split("${");
    let mut pieces = vec![Piece::Fixed(parts.next().unwrap_or_default().into())];
    for part in parts {
        let (name, rest) = part.split_once('}').ok_or("has a ${ that is not closed")?;
        let piece = match name {
            "user" => Piece::User,
            "session_id" => Piece::SessionId,
            "address" => Piece::Address { as_text },
            "nas_ip" => Piece::NasIp { as_text },
            "nas_id" => Piece::NasId,
            "package" => Piece::Package,
            _ => {
                return Err(format!(
                    "names ${{{name}}}; a session has user, session_id, address, nas_ip, nas_id and package"
                ));
            }
        };
        pieces.extend([piece, Piece::Fixed(rest.into())]);
    }
    if pieces.len() == 1 {
        return dictionary
            .encode(id, text)
            .map(|bytes| vec![Piece::Fixed(bytes)])
            .map_err(|needed| format!("takes {needed}"));
    }
    pieces.retain(|piece| *piece != Piece::Fixed(Vec::new()));
    let is_address = matches!(pieces[..], [Piece::Address { .. } | Piece::NasIp { .. }])
        && dictionary.encode(id, "192.0.2.1").is_ok();
    (as_text || is_address)
        .then_some(pieces)
        .ok_or("does not hold text, so it takes a fixed value or one address".into())
}
