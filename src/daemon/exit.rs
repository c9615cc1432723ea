//! The end of the process: a shutdown, or a restart. Flows are metered until its last commit.

use std::time::Duration;

use engine::cluster::NodeState;
use tracing::info;

use super::driver::Exited;
use super::handover::{Inherited, PendingExec};
use super::{Daemon, DaemonError, ExitMode, log};
use crate::net::FlowState;

/// The least time that the reports get at shutdown, and all that they get at a restart.
const MIN_REPORTS_WAIT: Duration = Duration::from_secs(1);

/// Who looks after the sessions from now on.
enum Successor {
    /// The next process here, whenever that comes.
    Nobody,
    Standby(NodeState),
    /// This node is a standby.
    ActiveNode,
}

impl Daemon {
    /// Hands over if a standby is ready. Otherwise it records the last of every session, and gives billing time to
    /// take it, unless `hurry` comes first.
    pub async fn shut_down(mut self, hurry: impl Future<Output = ()>) -> Result<(), DaemonError> {
        info!("shutting down");
        let successor = self.begin_exit().await;
        let wait = self.config.shutdown_wait;
        let reports = self.shared.reports.clone();
        let mut hurry = std::pin::pin!(hurry);
        if matches!(successor, Successor::Nobody) {
            let in_order = async {
                self.role.shut_down(wait).await;
                reports.shut_down(wait.max(MIN_REPORTS_WAIT)).await
            };
            tokio::select! { () = in_order => (), () = &mut hurry => () }
            self.role.shut_down(Duration::ZERO).await;
        }
        self.receivers.listen_to([])?;
        let exited = self.end_role(&successor).await;
        if !matches!(successor, Successor::Nobody) {
            tokio::select! { () = reports.shut_down(wait.max(MIN_REPORTS_WAIT)) => (), () = hurry => () }
        }
        log::report_suppressed();
        // SQLite folds its log into the store when the last connection closes, if that one can write.
        match (exited.and_then(Exited::close), successor) {
            (_, Successor::ActiveNode) => info!("stopped"),
            (_, Successor::Standby(node)) => info!("stopped; the node {} takes over", node.name),
            (None, Successor::Nobody) => return Err(DaemonError::Unsaved),
            (Some(0), Successor::Nobody) => info!("stopped; billing has every record"),
            (Some(left), Successor::Nobody) => info!("stopped; {left} records stay on disk for the next start"),
        }
        Ok(())
    }

    /// Commits all that has been received, and spools the rest for the program that is to take this one's place.
    pub(super) async fn leave_to_next(mut self) -> Result<PendingExec, DaemonError> {
        info!("restarting");
        let successor = self.begin_exit().await;
        self.shared.reports.shut_down(MIN_REPORTS_WAIT).await;
        let mut spool = self.receivers.divert()?;
        let mut sockets = self.role.stop_listening().await;
        let is_alone = matches!(successor, Successor::Nobody);
        let ingest = self.role.control.ingest.clone();
        let exporters = is_alone.then(|| ingest.take_exporters());
        let is_saved = self.end_role(&successor).await.and_then(Exited::close).is_some();
        if !is_alone {
            // The other node has those flows, and the peers must turn to it.
            spool = self.receivers.divert()?;
            sockets.clear();
        }
        sockets.append(&mut self.kept);
        log::report_suppressed();
        std::mem::forget(self.socket_file);
        let flows =
            exporters.filter(|_| is_saved).map(|exporters| FlowState { exporters, copies: ingest.take_copies() });
        Ok(PendingExec { left: Inherited { receivers: self.receivers, sockets, flows, must_stop: false }, spool })
    }

    async fn begin_exit(&mut self) -> Successor {
        self.closing.send_replace(());
        while self.servers.join_next().await.is_some() {}
        let Some(membership) = &self.shared.membership else { return Successor::Nobody };
        membership.begin_shutdown();
        match self.role.epoch {
            None => Successor::ActiveNode,
            Some(_) => membership.successor(None).map_or(Successor::Nobody, Successor::Standby),
        }
    }

    async fn end_role(&mut self, successor: &Successor) -> Option<Exited> {
        let mode = if matches!(successor, Successor::ActiveNode) { ExitMode::Abort } else { ExitMode::Save };
        let exited = self.role.exit(mode).await;
        if let Some(membership) = &self.shared.membership {
            membership.leave(if let Successor::Standby(node) = successor { Some(node.id) } else { None }).await;
        }
        exited
    }
}
