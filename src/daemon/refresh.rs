//! `list_refresh`: reading the subscriber list again, and applying it if it has changed.

use std::time::Duration;
use std::{fs, thread};

use engine::command::Command;
use jiff::Timestamp;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::{error, info, warn};

use super::Daemon;
use super::last_list::LastList;
use super::system::yield_to_receivers;
use crate::api::{Failure, ListState};
use crate::config::Config;
use crate::config::list::{Fingerprint, ListOrigin, ListRules, LoadedList};

/// After a failure, unless `list_refresh` is shorter.
const RETRY: Duration = Duration::from_secs(30);
/// A file that has changed within this time may still be being written.
const QUIET: Duration = Duration::from_millis(500);
const MAX_TRIES: usize = 20;

/// It is `None` if the list is the one in force.
type Loaded = Result<Option<LoadedList>, String>;

pub enum Refresh {
    Off,
    DueAt(Instant),
    /// On a thread of its own, which nothing waits for.
    Loading(oneshot::Receiver<Loaded>),
}

impl Refresh {
    /// Call it whenever a list has been read, or the role has changed.
    pub fn next(config: &Config, state: &ListState, is_standby: bool) -> Self {
        let Some(interval) = config.list_refresh.filter(|_| !is_standby) else { return Self::Off };
        let wait = match (&state.error, state.fingerprint) {
            (Some(_), _) => interval.min(RETRY),
            (None, None) => Duration::ZERO,
            (None, Some(_)) => interval,
        };
        Instant::now().checked_add(wait).map_or(Self::Off, Self::DueAt)
    }

    /// Returns once the list has been read again. Dropping the future loses nothing.
    pub async fn loaded(&mut self, config: &Config, known: Option<Fingerprint>) -> Loaded {
        loop {
            match (&mut *self, &config.list_origin) {
                (Self::Off, _) | (_, None) => std::future::pending().await,
                (Self::DueAt(due), Some(origin)) => {
                    tokio::time::sleep_until(*due).await;
                    let origin = origin.clone();
                    let rules = ListRules::of(config);
                    let (done, loaded) = oneshot::channel();
                    let work = move || done.send(load(&origin, &rules, known)).is_ok();
                    thread::Builder::new().name("list".into()).spawn(work).map_err(|error| error.to_string())?;
                    *self = Self::Loading(loaded);
                }
                (Self::Loading(loaded), _) => return loaded.await.map_err(|error| error.to_string())?,
            }
        }
    }
}

impl Daemon {
    pub(super) fn plan_refresh(&mut self) {
        let is_standby = self.role.control.is_standby();
        if is_standby && self.config.has_list_query() && self.config.list_refresh.is_some() {
            // It would be stale by the time that this node is active, which then runs the query at once.
            self.config.list = None;
        }
        self.refresh = Refresh::next(&self.config, &self.shared.list.borrow(), is_standby);
    }

    pub(super) async fn finish_refresh(&mut self, loaded: Loaded) {
        let outcome = match loaded {
            Ok(Some(list)) => self.apply_refreshed(list).await.map_err(|failure| failure.to_string()),
            Ok(None) => Ok(()),
            Err(cause) => Err(cause),
        };
        let error = outcome.err().map(|cause| cause.replace('\n', " "));
        self.shared.list.send_modify(|state| {
            match (&error, &state.error) {
                (Some(cause), _) if error != state.error => {
                    error!("the subscriber list is not refreshed, and the last one stays in force: {cause}")
                }
                (None, Some(_)) => info!("the subscriber list can be read again"),
                _ => {}
            }
            if let Some(status) = state.status.as_mut().filter(|_| error.is_none()) {
                status.read = Some(Timestamp::now());
            }
            state.error = error;
        });
        self.plan_refresh();
    }

    async fn apply_refreshed(&mut self, mut list: LoadedList) -> Result<(), Failure> {
        let control = &self.role.control;
        let last_list = LastList::beside(&self.config, Some(&list));
        last_list.check().map_err(Failure::invalid)?;
        control.wait_until_idle().await?;
        if let Some(error) = control.store_health().error {
            return Err(Failure::unavailable(format!("the store {error}")));
        }
        let plan = self.plan_list(std::mem::take(&mut list.packed), false).await?;
        let claimable: types::Octets = plan.claimable.iter().map(|own| own.octets).sum();
        info!(
            "the subscriber list has changed: {} subscribers added and {} removed, {} DHCP clients changed",
            plan.added,
            plan.removed,
            plan.changed_dhcp_clients()
        );
        if claimable.0 > 0 {
            info!(
                "{} octets of the added rows' addresses are unbilled, and `flowtally claim` can bill them",
                claimable.0
            );
        }
        control.command(|reply| Command::ApplyList { list: plan, reply }).await?;
        control.leases.repeat_leases();
        last_list.replace();
        for warning in &list.warnings {
            warn!("{warning}");
        }
        self.shared.list.send_replace(ListState::in_force(&self.config, list));
        Ok(())
    }
}

/// A file that is cut at a line's end passes every check, so it must have stood still for a while.
fn load(origin: &ListOrigin, rules: &ListRules, known: Option<Fingerprint>) -> Loaded {
    yield_to_receivers();
    let load = || origin.load(rules, known).map_err(|fault| fault.to_string());
    let ListOrigin::File { path, .. } = origin else { return load() };
    let version = || fs::metadata(path).and_then(|file| Ok((file.len(), file.modified()?))).ok();
    for _ in 0..MAX_TRIES {
        let before = version();
        let loaded = load();
        if matches!(loaded, Ok(None)) {
            return loaded;
        }
        thread::sleep(QUIET);
        if version() == before {
            return loaded;
        }
    }
    Err(format!("{origin} keeps changing"))
}
