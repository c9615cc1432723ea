//! A node's changes of role: taking over, losing the lease, and handing over.

use std::time::Duration;

use engine::StartKind;
use storage::store::{Postgres, StoreError};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::role::{Resumed, Role, RoleRuntime};
use super::sockets::ActiveListeners;
use super::{Daemon, DaemonError, ExitMode};
use crate::api::Failure;

/// Before the state is read again.
const RETRY: Duration = Duration::from_millis(500);

impl Daemon {
    /// A node that finds the lease free is active by the time that it takes commands.
    pub(super) async fn take_first_role(&mut self, resumed: Option<Resumed>) -> Result<(), DaemonError> {
        let Some(membership) = self.shared.membership.clone() else { return Ok(()) };
        membership.wait_for_first_role().await;
        self.follow_lease(resumed).await
    }

    /// Takes the role that the lease calls for. `resumed` is what the last process has left, if it was active.
    pub(super) async fn follow_lease(&mut self, resumed: Option<Resumed>) -> Result<(), DaemonError> {
        let Some(membership) = self.shared.membership.clone() else { return Ok(()) };
        if self.role.epoch.is_some_and(|epoch| membership.epoch() != Some(epoch)) {
            warn!("the lease has passed to another node; this one is a standby now");
            self.stand_by(ExitMode::Abort).await?;
        }
        let Some(epoch) = membership.epoch().filter(|_| self.role.epoch.is_none()) else { return Ok(()) };
        let (store, restorer) = match self.preload.load(Postgres::new(&membership.cluster, Some(epoch))).await? {
            Ok(loaded) => loaded,
            Err(error @ (StoreError::Unreachable(_) | StoreError::Refused(_))) => {
                warn!("{}; this node will try again to load it", membership.cluster.about()(error));
                tokio::time::sleep(RETRY).await;
                return Ok(());
            }
            Err(error) => return Err(membership.cluster.about()(error).into()),
        };
        let fixed = &self.config.fixed;
        let kind = membership.start_kind(fixed.flows_tcp.is_empty() && fixed.rdr.is_empty());
        let resumed = match resumed {
            Some(resumed) => resumed,
            None => Resumed { listeners: ActiveListeners::bind(fixed, Vec::new())?, flows: None },
        };
        let goes_on = kind != StartKind::Cold || resumed.flows.is_some();
        let role = Role::Active { store: Box::new(store), restorer, resumed, epoch, kind };
        let mut standby = self.switch_to(role, membership.reports_position())?;
        info!("this node is active in epoch {epoch}{}", if goes_on { ", and the sessions continue" } else { "" });
        standby.exit(ExitMode::Abort).await;
        Ok(())
    }

    pub(super) async fn hand_over(
        &mut self,
        to: Option<&str>,
        done: oneshot::Sender<Result<String, Failure>>,
    ) -> Result<(), DaemonError> {
        let Some(membership) = self.shared.membership.clone().filter(|_| self.role.epoch.is_some()) else {
            return Ok(());
        };
        let successor = match membership.successor(to) {
            Ok(successor) => successor,
            Err(cause) => {
                let _ = done.send(Err(Failure::conflict(cause)));
                return Ok(());
            }
        };
        info!("handing over to the node {}", successor.name);
        self.stand_by(ExitMode::Save).await?;
        membership.release(Some(successor.id));
        let _ = done.send(Ok(successor.name));
        Ok(())
    }

    async fn stand_by(&mut self, mode: ExitMode) -> Result<(), DaemonError> {
        let mut active = self.switch_to(Role::Standby, 0)?;
        active.exit(mode).await;
        if let Some(membership) = &self.shared.membership {
            membership.relay.detach();
        }
        Ok(())
    }

    /// Returns the runtime of the role before.
    fn switch_to(&mut self, role: Role, reports_position: u64) -> Result<RoleRuntime, DaemonError> {
        let runtime = RoleRuntime::start(&mut self.config, &self.shared, role, reports_position)?;
        self.controls.send_replace(runtime.control.clone());
        let before = std::mem::replace(&mut self.role, runtime);
        self.plan_refresh();
        Ok(before)
    }
}
