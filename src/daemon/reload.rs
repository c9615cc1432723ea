//! Taking up a new settings file, as a whole or not at all.

use std::time::Duration;

use engine::command::{self, Command, Reload};
use engine::query::{Query, Reply};
use engine::session::CommandError;
use tracing::{error, info, warn};

use super::term::engine_settings;
use super::{Daemon, log, service};
use crate::api::{Control, Failure, Reloaded};
use crate::config::{Changes, Config};

type ReloadReply = Reply<Result<command::Reloaded, CommandError>>;

impl Daemon {
    pub(super) async fn reload(&mut self, force: bool) -> Result<Reloaded, Failure> {
        service::reloading();
        let result = self.try_reload(force).await;
        service::ready();
        self.lasting.refused.send_replace(result.as_ref().err().map(|failure| failure.to_string().replace('\n', " ")));
        match &result {
            Ok(reloaded) => {
                reloaded.changed.iter().for_each(|change| info!("changed {change}"));
                if !reloaded.needs_restart.is_empty() {
                    warn!("these changes need a restart, and wait for it: {}", reloaded.needs_restart.join("; "));
                }
                reloaded.warnings.iter().for_each(|warning| warn!("{warning}"));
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
        let loaded = tokio::task::spawn_blocking(move || Config::load(&path)).await;
        let mut config = loaded.map_err(Failure::invalid)?.map_err(Failure::invalid)?;
        let Changes { changed, needs_restart } = config.succeed(&self.config);
        if !force && self.config.engine.has_billing() && !config.engine.has_billing() {
            let mend = "if that is meant, run `flowtally reload --force`";
            return Err(Failure::invalid(format!(
                "the new settings have no billing server, as a half-written file would not; {mend}"
            )));
        }
        // A list is compared with the bindings as the last one leaves them.
        settle(&self.term.control).await?;

        let (seat, is_standby) = (self.lasting.seat.clone(), self.term.control.is_standby());
        if let Some(seat) = seat.as_ref().filter(|_| config.claims() != self.config.claims()) {
            seat.join(config.claims()).await.map_err(Failure::conflict)?;
        }
        let list = if is_standby { Default::default() } else { std::mem::take(&mut config.list) };
        let settings = engine_settings(&config, is_standby);
        let reload = Box::new(Reload { settings, list, force });
        let command::Reloaded { subscribers_added, subscribers_removed, .. } = self
            .term
            .control
            .command(|reply| Command::Reload { reload, reply: self.follow_engine(&config, reply) })
            .await??;
        log::set_level(config.log_level);
        self.term.dictionary.send_replace(config.dictionary.clone());
        self.term.admission.send_replace(config.admission.clone());
        let mut warnings = config.warnings.clone();
        self.config = config;

        let committed = async {
            settle(&self.term.control).await?;
            self.term.control.change(Command::Commit).await
        };
        warnings.extend(
            committed.await.err().map(|_| "the store has not taken the changes yet; see `flowtally status`".into()),
        );
        Ok(Reloaded { changed, needs_restart, subscribers_added, subscribers_removed, warnings })
    }

    /// The reports, the sockets and the data path take up `config` in the turn in which the engine does.
    fn follow_engine(&self, config: &Config, reply: ReloadReply) -> ReloadReply {
        let control = self.term.control.clone();
        let seat = self.lasting.seat.clone();
        let links_in_use = self.term.links.clone();
        let links = config.links.clone();
        let reports = config.reports.clone();
        let rdr_sources = config.rdr_sources.clone();
        let routes = config.routes.clone();
        let max_exporters = config.max_exporters;
        ReloadReply::new(move |outcome| {
            if let Ok(reloaded) = &outcome {
                control.reports.reconfigure(reports);
                control.rdr.reconfigure(rdr_sources);
                links_in_use.send_replace(links);
                control.ingest.reconfigure(&reloaded.data_path, &routes, max_exporters);
                if let Some(seat) = seat {
                    seat.relay.reconfigure(&routes);
                }
            }
            reply.send(outcome);
        })
    }
}

/// Returns once the engine has worked through its chores, or cannot because the store is failing.
pub async fn settle(control: &Control) -> Result<(), Failure> {
    while control.query(Query::IsBusy).await? && control.store_health().error.is_none() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok(())
}
