//! The engine's settings: sessions, authorization, CoA, limits and delivery.

use std::net::Ipv4Addr;
use std::time::Duration;

use engine::{FirstFlow, OutboxSettings, ServerSettings, SourceSettings};
use radius::{Dictionary, MAX_PASSWORD, Secret, Vocabulary};
use types::MeterSize;

use super::ConfigError;
use super::assembler::{Assembler, prefixes};
use super::file::{self, File, Switch};

impl Assembler<'_> {
    pub(super) fn engine(
        &self,
        sources: Vec<SourceSettings>,
        servers: Vec<ServerSettings>,
        dictionary: &Dictionary,
    ) -> Result<engine::Settings, ConfigError> {
        let File { gateway, subscribers, accounting, auth, limits, billing, .. } = self.file;
        let has_nas_ip = gateway.nas_ip.is_some() || servers.is_empty();
        self.require(
            has_nas_ip,
            "gateway.nas_ip",
            "it is required with a billing server; set it to this gateway's IPv4 address",
        )?;
        self.require(
            accounting.swap_dir.is_some() || billing.server.is_empty(),
            "accounting.swap_dir",
            "it is required with a billing server, since a wrong guess would swap upload and download. Set it to \
             true if billing takes Input for the subscriber's upload, as RFC 2866 and most billing systems do, or to \
             false if it takes Input for the download, as fastPCRF sends it and flowtally did without this setting",
        )?;
        let password = self.secret("auth.password", &auth.password, &auth.password_file)?;
        let fits = password.as_ref().is_none_or(|password| password.bytes <= MAX_PASSWORD);
        self.require(fits, "auth.password", format_args!("User-Password holds at most {MAX_PASSWORD} bytes"))?;
        let mut traffic = self.traffic()?;
        let settings = engine::Settings {
            nas_ip: gateway.nas_ip.unwrap_or(Ipv4Addr::UNSPECIFIED),
            nas_id: self.name("gateway.nas_id", &gateway.nas_id)?,
            commit_interval: self.at_least("store.commit_interval", self.file.store.commit_interval.0, 1)?,
            sources,
            networks: prefixes(&subscribers.networks),
            spaces: self.spaces()?,
            meter_size: MeterSize(subscribers.ipv6_prefix_length.0 as u8),
            on_first_flow: subscribers.on_first_flow,
            follows_leases: !self.file.dhcp.is_empty(),
            accounting: engine::Accounting {
                interim_interval: match accounting.interim_interval.0 {
                    Duration::ZERO => Duration::ZERO,
                    interval => self.at_least("accounting.interim_interval", interval, 100)?,
                },
                idle_timeout: accounting.idle_timeout.0,
                binding_timeout: accounting.binding_timeout.0,
                source_silence: accounting.source_silence.0,
                swap_dir: accounting.swap_dir.unwrap_or(false),
                on_off: accounting.on_off,
                source_session_stop: accounting.source_session_stop,
                late_flow_wait: accounting.late_flow_wait.0,
                auth_sync: accounting.auth_sync,
                auth_sync_delay: accounting.auth_sync_delay.0,
            },
            auth: engine::Auth {
                password: password.map_or_else(|| Secret::new("flowtally"), |password| password.secret),
                default_service: auth.default_service == Switch::On,
                on_no_answer: auth.on_no_answer,
                lifetime: auth.lifetime.0,
                remember_rejects: auth.remember_rejects.0,
                max_rate: auth.max_rate.0 as u32,
            },
            reports: None,
            is_shadow: billing.shadow.is_some(),
            is_in_cluster: self.file.store.url.is_some() || self.file.store.url_file.is_some(),
            pass_on: self.pass_on(dictionary)?,
            coa: self.coa()?,
            rating_groups: self.rating_groups(&mut traffic)?,
            billing_periods: self.billing_periods()?,
            boundary_records: self.file.billing_period.boundary,
            quotas: self.quotas(dictionary)?,
            traffic,
            limits: engine::Limits {
                sessions: limits.sessions.0 as usize,
                meters: limits.meters.0 as usize,
                backlog: limits.backlog.0 as u64,
                pending_authorizations: limits.pending_authorizations.0 as usize,
                baselines: limits.baselines.0 as usize,
            },
            outbox: OutboxSettings {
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

    pub(super) fn coa(&self) -> Result<engine::Coa, ConfigError> {
        let client = |(index, client): (usize, &file::Client)| {
            let at = |key: &str| format!("coa.client[{index}].{key}");
            let secret = self.secret(&at("secret"), &client.secret, &client.secret_file)?;
            Ok((
                self.required(&at("address"), &client.address)?.0,
                self.required(&at("secret"), &secret)?.secret.clone(),
            ))
        };
        let clients = self.file.coa.client.iter().enumerate().map(client).collect::<Result<_, _>>()?;
        Ok(engine::Coa { clients, require_event_timestamp: self.file.coa.require_event_timestamp })
    }
}
