//! A node's changes of role: taking over, being deposed, and handing over.

use std::time::Duration;

use storage::store::{Postgres, Store, StoreError};
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::term::{Beginning, Term};
use super::{Daemon, DaemonError, ExitMode};
use crate::api::Failure;

/// Before the state is read again.
const RETRY: Duration = Duration::from_millis(500);

impl Daemon {
    /// A node that finds the lease free is active by the time that it takes commands.
    pub(super) async fn take_first_role(&mut self) -> Result<(), DaemonError> {
        let Some(seat) = self.lasting.seat.clone() else { return Ok(()) };
        seat.has_decided().await;
        self.follow_lease().await
    }

    /// Makes the term that the lease calls for.
    pub(super) async fn follow_lease(&mut self) -> Result<(), DaemonError> {
        let Some(seat) = self.lasting.seat.clone() else { return Ok(()) };
        if self.term.epoch.is_some_and(|epoch| seat.epoch() != Some(epoch)) {
            warn!("the lease has passed to another node; this one is a standby now");
            self.stand_by(ExitMode::Abort).await?;
        }
        let Some(epoch) = seat.epoch().filter(|_| self.term.epoch.is_none()) else { return Ok(()) };
        let mut store = Postgres::new(&seat.group, Some(epoch));
        let loading = tokio::task::spawn_blocking(move || store.load().map(|restorer| (store, restorer)));
        let (store, restorer) = match loading.await.map_err(std::io::Error::other)? {
            Ok(loaded) => loaded,
            Err(error @ (StoreError::Away(_) | StoreError::Refused(_))) => {
                warn!("{}; it is read again", seat.group.about()(error));
                tokio::time::sleep(RETRY).await;
                return Ok(());
            }
            Err(error) => return Err(seat.group.about()(error).into()),
        };
        let takes_over = seat.has_stood_by();
        let mut idle = self.begin(Beginning::Active(Box::new(store), restorer, epoch, takes_over), seat.taken())?;
        info!("this node is active in epoch {epoch}{}", if takes_over { ", and the sessions go on" } else { "" });
        idle.end(ExitMode::Abort, std::future::pending()).await;
        Ok(())
    }

    pub(super) async fn hand_over_on_order(
        &mut self,
        to: Option<&str>,
        done: oneshot::Sender<Result<String, Failure>>,
    ) -> Result<(), DaemonError> {
        let Some(seat) = self.lasting.seat.clone().filter(|_| self.term.epoch.is_some()) else { return Ok(()) };
        let successor = match seat.successor(to) {
            Ok(successor) => successor,
            Err(cause) => return done.send(Err(Failure::conflict(cause))).or(Ok(())),
        };
        info!("handing over to the node {}", successor.name);
        self.stand_by(ExitMode::HandOver).await?;
        seat.release(Some(successor.id));
        let _ = done.send(Ok(successor.name));
        Ok(())
    }

    async fn stand_by(&mut self, ending: ExitMode) -> Result<(), DaemonError> {
        let mut active = self.begin(Beginning::Standby, 0)?;
        active.end(ending, std::future::pending()).await;
        self.lasting.seat.iter().for_each(|seat| seat.relay.detach());
        Ok(())
    }

    /// Returns the term before.
    fn begin(&mut self, beginning: Beginning, taken: u64) -> Result<Term, DaemonError> {
        let term = Term::start(&mut self.config, &self.lasting, beginning, taken)?;
        self.controls.send_replace(term.control.clone());
        Ok(std::mem::replace(&mut self.term, term))
    }
}
