//! From the file's tables to each layer's settings, with the checks that span several keys.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use analytics::report::{self, Extra};
use encoding_rs::{Encoding, WINDOWS_1252};
use engine::outbox::{self, ServerSettings};
use engine::session::{self, FirstFlow, List, ListEntry, SourceSettings, UsageFrom};
use flow::{ExporterSettings, Profile, SourceRules};
use ipnet::IpNet;
use radius::{AttributeId, Dictionary, MAX_PASSWORD, Secret, Vocabulary};
use types::{MeterSize, Name, Networks};

use super::document::{Document, nearest};
use super::file::{self, File, Switch};
use super::list::{self, ListRules};
use super::text::{self, TextError};
use super::values::{Endpoint, Hidden, Prefix};
use super::{Config, ConfigError, Fixed, Places, warnings};
use crate::net::Route;

const MAX_SOURCES: usize = 4096;
const MAX_LISTENERS: usize = 64;
pub const MAX_DICTIONARY_BYTES: u64 = 16 << 20;
const MAX_SECRET_BYTES: u64 = 4096;

pub fn assemble(document: &Document<'_>) -> Result<Config, ConfigError> {
    let file: File = document.deserialize()?;
    let assembler = Assembler { document, file: &file };
    let dictionary = assembler.dictionary()?;
    let (sources, mut routes): (_, Vec<Route>) = assembler.sources()?.into_iter().unzip();
    let (servers, links) = assembler.servers(&dictionary)?;
    let mut engine = assembler.engine(sources, servers, &dictionary)?;
    let fixed = assembler.fixed()?;
    let rdr_dictionary = assembler.rdr_dictionary()?;
    let reports = assembler.reports(&fixed.places, &dictionary, &rdr_dictionary)?;
    if reports.enabled {
        feed_reports(&reports.stages, &mut engine, &mut routes);
    }
    let list_path = file.subscribers.list.as_ref().map(|path| document.resolve(path));
    let listed = Assembler::list(list_path.as_deref(), assembler.list_encoding()?, &engine);
    let list_fault = listed.as_ref().err().cloned();
    let (list, list_warnings) = listed.unwrap_or_default();
    let mut config = Config {
        path: document.path.into(),
        engine,
        rdr_sources: assembler.rdr_sources(&routes, &rdr_dictionary)?,
        routes,
        reports: Arc::new(reports),
        links: Arc::new(links),
        access: Arc::new(assembler.access()?),
        fixed,
        shutdown_wait: file.gateway.shutdown_wait.0,
        max_exporters: file.limits.exporters.0 as usize,
        log_level: file.log.level,
        dictionary: Arc::new(dictionary),
        list,
        list_path,
        list_fault,
        warnings: list_warnings,
        source_networks: file.source.iter().map(|source| source.networks.as_deref().map(prefixes)).collect(),
        values: document.values(),
    };
    config.warnings.extend(warnings::find(&config));
    Ok(config)
}

/// Has the engine and the data path log what the stages read.
fn feed_reports(stages: &report::Settings, engine: &mut session::Settings, routes: &mut [Route]) {
    engine.reports = Some(stages.feed());
    let attributes = &mut engine.pass_on.attributes;
    let mut elements = Vec::new();
    for (extra, _) in stages.aggregations.iter().flat_map(|aggregation| &aggregation.extras) {
        match *extra {
            Extra::Attribute(id) if !attributes.contains(&id) && !session::is_always_passed_on(id) => {
                attributes.push(id)
            }
            Extra::Element(element) if !elements.contains(&element) => elements.push(element),
            _ => {}
        }
    }
    for route in routes.iter_mut() {
        Arc::make_mut(&mut route.exporter).wanted.clone_from(&elements);
    }
}

pub struct Assembler<'a> {
    pub document: &'a Document<'a>,
    pub file: &'a File,
}

impl Assembler<'_> {
    fn engine(
        &self,
        sources: Vec<SourceSettings>,
        servers: Vec<ServerSettings>,
        dictionary: &Dictionary,
    ) -> Result<session::Settings, ConfigError> {
        let File { gateway, subscribers, accounting, auth, limits, billing, .. } = self.file;
        let has_nas_ip = gateway.nas_ip.is_some() || servers.is_empty();
        self.require(
            has_nas_ip,
            "gateway.nas_ip",
            "it is required with a billing server; set it to this gateway's IPv4 address",
        )?;
        let password = self.secret("auth.password", &auth.password, &auth.password_file)?;
        let fits = password.as_ref().is_none_or(|password| password.bytes <= MAX_PASSWORD);
        self.require(fits, "auth.password", format_args!("User-Password holds at most {MAX_PASSWORD} bytes"))?;
        let mut traffic = self.traffic()?;
        let settings = session::Settings {
            nas_ip: gateway.nas_ip.unwrap_or(Ipv4Addr::UNSPECIFIED),
            nas_id: self.name("gateway.nas_id", &gateway.nas_id)?,
            commit_interval: self.at_least("store.commit_interval", self.file.store.commit_interval.0, 1)?,
            sources,
            networks: prefixes(&subscribers.networks),
            meter_size: MeterSize(subscribers.ipv6_prefix_length.0 as u8),
            on_first_flow: subscribers.on_first_flow,
            accounting: session::Accounting {
                interim_interval: match accounting.interim_interval.0 {
                    Duration::ZERO => Duration::ZERO,
                    interval => self.at_least("accounting.interim_interval", interval, 100)?,
                },
                idle_timeout: accounting.idle_timeout.0,
                binding_timeout: accounting.binding_timeout.0,
                source_silence: accounting.source_silence.0,
                swap_dir: accounting.swap_dir,
                on_off: accounting.on_off,
                source_session_stop: accounting.source_session_stop,
                late_flow_wait: accounting.late_flow_wait.0,
                auth_sync: accounting.auth_sync,
                auth_sync_delay: accounting.auth_sync_delay.0,
            },
            auth: session::Auth {
                password: password.map_or_else(|| Secret::new("flowtally"), |password| password.secret),
                default_service: auth.default_service == Switch::On,
                on_no_answer: auth.on_no_answer,
                lifetime: auth.lifetime.0,
                remember_rejects: auth.remember_rejects.0,
                max_rate: auth.max_rate.0 as u32,
            },
            reports: None,
            is_shadow: billing.shadow.is_some(),
            is_in_group: self.file.store.url.is_some() || self.file.store.url_file.is_some(),
            pass_on: self.pass_on(dictionary)?,
            coa: self.coa()?,
            rating_groups: self.rating_groups(&mut traffic)?,
            traffic,
            limits: session::Limits {
                sessions: limits.sessions.0 as usize,
                meters: limits.meters.0 as usize,
                backlog: limits.backlog.0 as u64,
                pending_authorizations: limits.pending_authorizations.0 as usize,
                baselines: limits.baselines.0 as usize,
            },
            outbox: outbox::Settings {
                servers,
                timeout: self.at_least("billing.timeout", billing.timeout.0, 10)?,
                dead_after: self.at_least("billing.dead_after", billing.dead_after.0, 10)?,
                revive_period: self.at_least("billing.revive_period", billing.revive_period.0, 10)?,
                final_tries: self.file.rating_groups.final_tries.0 as u32,
                records_in_memory: limits.records_in_memory.0 as usize,
                vocabulary: Vocabulary::look_up(dictionary)
                    .map_err(|unusable| self.document.error("billing.dictionaries", unusable))?,
            },
        };
        let can_ask = settings.on_first_flow != FirstFlow::Authorize || settings.can_authorize();
        self.require(
            can_ask,
            "subscribers.on_first_flow",
            "\"authorize\" needs a [[billing.server]] with an auth_address",
        )?;
        Ok(settings)
    }

    fn fixed(&self) -> Result<Fixed, ConfigError> {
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
        Ok(Fixed {
            places: Places::new(self.document, gateway.state_dir.clone(), gateway.control_socket.clone()),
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

    fn sources(&self) -> Result<Vec<(SourceSettings, Route)>, ConfigError> {
        self.require(
            self.file.source.len() <= MAX_SOURCES,
            "source",
            format_args!("there can be at most {MAX_SOURCES} sources"),
        )?;
        let all =
            self.file.source.iter().enumerate().map(|(index, source)| self.source(&format!("source[{index}]"), source));
        let all: Vec<(SourceSettings, Route)> = all.collect::<Result<_, _>>()?;
        self.distinct(
            all.iter().enumerate().map(|(index, (source, _))| (format!("source[{index}].name"), &source.name)),
        )?;
        self.distinct(
            all.iter().enumerate().map(|(index, (source, _))| (format!("source[{index}].address"), source.address)),
        )?;
        Ok(all)
    }

    fn source(&self, at: &str, source: &file::Source) -> Result<(SourceSettings, Route), ConfigError> {
        let name = self.label(&format!("{at}.name"), &source.name)?;
        let address = self.required(&format!("{at}.address"), &source.address)?.0;
        let secret =
            self.secret(&format!("{at}.secret"), &source.secret, &source.secret_file)?.map(|hidden| hidden.secret);
        let can_count = source.usage == UsageFrom::Flows || secret.is_some();
        self.require(
            can_count,
            &format!("{at}.usage"),
            "\"radius\" takes usage from the source's RADIUS accounting, so it needs a secret",
        )?;
        let bills_flows = source.usage == UsageFrom::Flows && source.rdr_usage.is_none();
        self.require(
            source.usage == UsageFrom::Flows || source.rdr_usage.is_none(),
            &format!("{at}.rdr_usage"),
            "with usage = \"radius\", the same traffic would be billed twice; keep one of the two",
        )?;
        let has_networks = source.networks.as_ref().is_none_or(|networks| !networks.is_empty());
        self.require(
            has_networks,
            &format!("{at}.networks"),
            "an empty list is ambiguous; leave the key out to bill all, or set bill = false",
        )?;

        let base = source.profile.map(Profile::settings).unwrap_or_default();
        let exporter = ExporterSettings {
            sampling: source.sampling.unwrap_or(base.sampling),
            port_varies: source.port_varies.unwrap_or(base.port_varies),
            firewall_events: source.firewall_events.unwrap_or(base.firewall_events),
            filter: source.filter.clone().over(base.filter),
            fields: source.fields.clone().over(base.fields),
            wanted: Vec::new(),
        };
        exporter.fields.validate().map_err(|cause| self.document.error(&format!("{at}.fields"), cause))?;
        let rules = SourceRules {
            bill: source.bill,
            networks: source.networks.as_ref().map(|networks| Networks::new(&prefixes(networks))),
            overhead: source.overhead.0 as i16,
            max_flow_rate: source.max_flow_rate.0,
        };
        let route = Route {
            name: name.clone(),
            address,
            rules: SourceRules { bill: source.bill && bills_flows, ..rules.clone() },
            exporter: Arc::new(exporter),
            is_surveyed: source.traffic,
            discovery: self.discovery(at, source)?,
            evidence: source.profile.map(Profile::evidence),
        };
        let nas_id = source.nas_id.as_ref().map(|id| self.name(&format!("{at}.nas_id"), id)).transpose()?;
        Ok((SourceSettings { name, address, nas_ip: source.nas_ip, nas_id, secret, usage: source.usage, rules }, route))
    }

    fn coa(&self) -> Result<session::Coa, ConfigError> {
        let client = |(index, client): (usize, &file::Client)| {
            let at = |key: &str| format!("coa.client[{index}].{key}");
            let secret = self.secret(&at("secret"), &client.secret, &client.secret_file)?;
            Ok((
                self.required(&at("address"), &client.address)?.0,
                self.required(&at("secret"), &secret)?.secret.clone(),
            ))
        };
        let clients = self.file.coa.client.iter().enumerate().map(client).collect::<Result<_, _>>()?;
        Ok(session::Coa { clients, require_event_timestamp: self.file.coa.require_event_timestamp })
    }

    fn pass_on(&self, dictionary: &Dictionary) -> Result<session::PassOn, ConfigError> {
        let mut attributes = Vec::new();
        for (index, name) in self.file.nas.pass_on.iter().enumerate() {
            let id = self.attribute_to_pass_on(&format!("nas.pass_on[{index}]"), name, dictionary)?;
            if !attributes.contains(&id) && !session::is_always_passed_on(id) {
                attributes.push(id);
            }
        }
        let unique_key =
            self.file.nas.unique_key.as_ref().map(|name| self.attribute("nas.unique_key", name, dictionary));
        Ok(session::PassOn { attributes, unique_key: unique_key.transpose()? })
    }

    pub(super) fn attribute_to_pass_on(
        &self,
        path: &str,
        name: &str,
        dictionary: &Dictionary,
    ) -> Result<AttributeId, ConfigError> {
        let id = self.attribute(path, name, dictionary)?;
        let is_ours = session::is_gateways_own(id) || dictionary.is_encrypted(id);
        let why = "the gateway writes it itself, or it holds only in the NAS's packet";
        self.require(!is_ours, path, format_args!("{name} cannot be passed on: {why}")).map(|()| id)
    }

    pub(super) fn attribute(
        &self,
        path: &str,
        name: &str,
        dictionary: &Dictionary,
    ) -> Result<AttributeId, ConfigError> {
        dictionary.id(name).ok_or_else(|| {
            let guess = nearest(name, dictionary.names()).unwrap_or_default();
            let message = format!("no dictionary has a top-level attribute {name:?}; did you mean {guess}? Otherwise add its file to billing.dictionaries");
            self.document.error(path, message)
        })
    }

    fn dictionary(&self) -> Result<Dictionary, ConfigError> {
        // Names are ASCII, and comments come in any encoding.
        let mut read = |path: &Path| match text::read(path, Some(WINDOWS_1252), MAX_DICTIONARY_BYTES) {
            Ok(text) => Ok(Some(text)),
            Err(TextError::Io(error)) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("it {error}")),
        };
        let mut dictionary = Dictionary::shipped();
        for (index, path) in self.file.billing.dictionaries.iter().enumerate() {
            let loaded = dictionary.load(&self.document.resolve(path), &mut read);
            loaded.map_err(|error| self.document.error(&format!("billing.dictionaries[{index}]"), error))?;
        }
        Ok(dictionary)
    }

    fn list_encoding(&self) -> Result<Option<&'static Encoding>, ConfigError> {
        let encoding = self.file.subscribers.list_encoding.as_deref().map(text::parse_encoding);
        encoding.transpose().map_err(|cause| self.document.error("subscribers.list_encoding", cause))
    }

    fn list(
        path: Option<&Path>,
        encoding: Option<&'static Encoding>,
        engine: &session::Settings,
    ) -> Result<(List, Vec<String>), ConfigError> {
        let mut packed = List::default();
        let Some(path) = path else { return Ok((packed, Vec::new())) };
        let rules = ListRules {
            networks: engine.networks.clone(),
            ipv6_prefix_length: engine.meter_size.0,
            sources: engine.sources.iter().map(|source| source.name.clone()).collect(),
            max_rows: engine.limits.sessions,
        };
        let mut unfit = None;
        let loaded = list::load(path, encoding, &rules, &mut |row| match (
            Name::new(row.user),
            row.package.map(Name::new).transpose(),
        ) {
            (Ok(user), Ok(package)) => {
                let addresses = row.addresses.iter().copied().collect();
                packed.push(&ListEntry {
                    user,
                    addresses,
                    rating_groups: row.rating_groups,
                    package,
                    source: row.source,
                });
            }
            (Err(bad), _) | (_, Err(bad)) => {
                _ = unfit.get_or_insert(format!("line {}: a name is refused: {bad}", row.line))
            }
        });
        match (loaded, unfit) {
            (Ok(summary), None) => {
                Ok((packed, summary.warnings.iter().map(|warning| format!("{}: {warning}", path.display())).collect()))
            }
            (Ok(_), Some(cause)) => {
                Err(ConfigError(format!("the subscriber list {} is refused:\n{cause}", path.display())))
            }
            (Err(errors), _) => {
                Err(ConfigError(format!("the subscriber list {} is refused:\n{errors}", path.display())))
            }
        }
    }

    /// The secret at `path`, or in the file named at `path` with `_file` added.
    pub(super) fn secret(
        &self,
        path: &str,
        given: &Option<Hidden>,
        file: &Option<PathBuf>,
    ) -> Result<Option<Hidden>, ConfigError> {
        let Some(file) = file else { return Ok(given.clone()) };
        let at = format!("{path}_file");
        let file = self.document.resolve(file);
        self.require(given.is_none(), &at, format_args!("{path} is given too; keep one of the two"))?;
        let text = text::read(&file, None, MAX_SECRET_BYTES)
            .map_err(|error| self.document.error(&at, format!("{} {error}", file.display())))?;
        let line = text.trim_matches('\n');
        self.require(
            !line.contains('\n'),
            &at,
            format_args!("{} has several lines; it must hold the secret alone", file.display()),
        )?;
        Hidden::new(line).map(Some).map_err(|cause| self.document.error(&at, format!("{}: {cause}", file.display())))
    }

    /// The name by which the settings and the output know something.
    pub(super) fn label(&self, path: &str, name: &Option<String>) -> Result<String, ConfigError> {
        let name = self.required(path, name)?;
        let is_plain = (1..=64).contains(&name.len()) && !name.contains(char::is_control) && name.trim() == name;
        let rule = "a name has 1 to 64 bytes, with no control characters and no space at its ends";
        self.require(is_plain, path, rule).map(|()| name.clone())
    }

    fn name(&self, path: &str, text: &str) -> Result<Name, ConfigError> {
        Name::new(text).map_err(|bad| self.document.error(path, bad))
    }

    pub(super) fn at_least(&self, path: &str, duration: Duration, millis: u64) -> Result<Duration, ConfigError> {
        self.require(duration >= Duration::from_millis(millis), path, format_args!("it must be at least {millis}ms"))
            .map(|()| duration)
    }

    pub(super) fn required<'v, T>(&self, path: &str, value: &'v Option<T>) -> Result<&'v T, ConfigError> {
        value.as_ref().ok_or_else(|| self.document.error(path, "it is missing; add it"))
    }

    pub(super) fn require(&self, holds: bool, path: &str, message: impl std::fmt::Display) -> Result<(), ConfigError> {
        if holds { Ok(()) } else { Err(self.document.error(path, message)) }
    }

    pub(super) fn distinct<T: std::hash::Hash + Eq>(
        &self,
        values: impl Iterator<Item = (String, T)>,
    ) -> Result<(), ConfigError> {
        let mut seen: HashMap<T, String> = HashMap::new();
        for (path, value) in values {
            if let Some(first) = seen.insert(value, path.clone()) {
                let line = self.document.line_of(&first);
                return Err(self
                    .document
                    .error(&path, format!("it is the same as {first} on line {line}; change one of them")));
            }
        }
        Ok(())
    }
}

pub(super) fn prefixes(list: &[Prefix]) -> Vec<IpNet> {
    list.iter().map(|prefix| prefix.0).collect()
}
