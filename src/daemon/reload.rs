//! Taking up a new settings file, as a whole or not at all.

use std::cmp::Reverse;

use engine::command::{Command, DataPath};
use engine::query::Reply;
use tracing::{error, info, warn};
use types::plural;

use super::last_list::LastList;
use super::role::{dhcp_settings, engine_settings};
use super::{Daemon, log, systemd};
use crate::api::{Failure, ListState, Reloaded};
use crate::config::{Changes, Config};

const MAX_CLAIMABLE: usize = 100;

impl Daemon {
    pub(super) async fn reload(&mut self, force: bool) -> Result<Reloaded, Failure> {
        systemd::reloading();
        let result = self.try_reload(force).await;
        systemd::ready();
        self.shared
            .settings_error
            .send_replace(result.as_ref().err().map(|failure| failure.to_string().replace('\n', " ")));
        match &result {
            Ok(reloaded) => {
                for change in &reloaded.changed {
                    info!("changed {change}");
                }
                if !reloaded.needs_restart.is_empty() {
                    warn!("these changes take effect only after a restart: {}", reloaded.needs_restart.join("; "));
                }
                for warning in &reloaded.warnings {
                    warn!("{warning}");
                }
                if !reloaded.claimable.is_empty() {
                    let octets = plural(reloaded.claimable_octets.0, "octet");
                    info!("{octets} of the added rows' addresses are unbilled, and `flowtally claim` can bill them");
                }
                let Reloaded { subscribers_added: added, subscribers_removed: removed, .. } = reloaded;
                info!(
                    "reloaded: {} settings changed, {added} subscribers added and {removed} removed",
                    reloaded.changed.len()
                );
            }
            Err(failure) => error!(
                "the reload is refused, and the old settings stay in force: {}",
                failure.to_string().replace('\n', " ")
            ),
        }
        result
    }

    async fn try_reload(&mut self, force: bool) -> Result<Reloaded, Failure> {
        let path = self.config.path.clone();
        let loaded = tokio::task::spawn_blocking(move || Config::load_with_query(&path)).await;
        let mut config = loaded.map_err(Failure::invalid)?.map_err(Failure::invalid)?;
        let Changes { changed, needs_restart } = config.prepare_reload(&self.config);
        if !force && self.config.engine.has_billing() && !config.engine.has_billing() {
            let hint = "if that is meant, run `flowtally reload --force`";
            return Err(Failure::invalid(format!(
                "the new settings have no billing server, so nothing would be billed; the file may be half-written; {hint}"
            )));
        }
        let last_list = LastList::beside(&config, config.list.as_ref());
        if !force {
            last_list.check().map_err(Failure::invalid)?;
        }
        // A list is compared with the bindings as the last one leaves them.
        self.role.control.wait_until_idle().await?;

        let membership = self.shared.membership.clone();
        let is_standby = self.role.control.is_standby();
        if let Some(membership) = &membership
            && config.claims() != self.config.claims()
        {
            membership.join(config.claims()).await.map_err(Failure::conflict)?;
        }
        let mut loaded = config.list.take_if(|_| !is_standby);
        let packed = loaded.as_mut().map(|loaded| std::mem::take(&mut loaded.packed)).unwrap_or_default();
        let mut list = self.plan_list(packed, force).await?;
        let dhcp_clients_changed = list.changed_dhcp_clients();
        let mut claimable = std::mem::take(&mut list.claimable);
        let claimable_octets = claimable.iter().map(|own| own.octets).sum();
        claimable.sort_by_key(|own| Reverse(own.octets));
        claimable.truncate(MAX_CLAIMABLE);
        let subscribers_added = list.added;
        let subscribers_removed = list.removed;
        let settings = Box::new(engine_settings(&config, is_standby));
        let reload = |reply| Command::Reload { settings, list, reply: self.follow_engine(&config, reply) };
        self.role.control.command(reload).await?;
        self.role.control.leases.reconfigure(dhcp_settings(&config, is_standby));
        last_list.replace();
        self.shared.list.send_replace(loaded.map(|list| ListState::in_force(&config, list)).unwrap_or_default());
        log::set_level(config.log_level);
        self.role.dictionary.send_replace(config.dictionary.clone());
        self.role.access.send_replace(config.access.clone());
        let mut warnings = config.warnings.clone();
        self.config = config;
        self.plan_refresh();

        let committed = async {
            self.role.control.wait_until_idle().await?;
            self.role.control.change(Command::Commit).await
        };
        if committed.await.is_err() {
            warnings.push(
                "the changes are in effect but not saved yet; `flowtally status` shows the state of the store".into(),
            );
        }
        Ok(Reloaded {
            changed,
            needs_restart,
            subscribers_added,
            subscribers_removed,
            dhcp_clients_changed,
            claimable_octets,
            claimable,
            warnings,
        })
    }

    /// The reports, the sockets and the data path take up `config` in the turn in which the engine does.
    fn follow_engine(&self, config: &Config, reply: Reply<()>) -> Reply<DataPath> {
        let control = self.role.control.clone();
        let membership = self.shared.membership.clone();
        let links_in_use = self.role.links.clone();
        let links = config.links.clone();
        let reports = config.reports.clone();
        let rdr_sources = config.rdr_sources.clone();
        let routes = config.routes.clone();
        let max_exporters = config.max_exporters;
        Reply::new(move |data_path| {
            control.reports.reconfigure(reports);
            control.rdr.reconfigure(rdr_sources);
            links_in_use.send_replace(links);
            control.ingest.reconfigure(&data_path, &routes, max_exporters);
            if let Some(membership) = membership {
                membership.relay.reconfigure(&routes);
            }
            reply.send(());
        })
    }
}
