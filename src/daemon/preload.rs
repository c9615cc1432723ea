//! A standby reads the state while a silent holder's lease runs out, so that a takeover need not wait for that.

use std::io;

use engine::Restorer;
use storage::store::{Postgres, Preloaded, Store, StoreError};
use tokio::task::{JoinHandle, spawn_blocking};

use super::membership::ClusterMembership;

#[derive(Default)]
pub struct Preload(Option<JoinHandle<Option<Preloaded>>>);

impl Preload {
    /// Begins to read when the holder falls silent, and drops what it has read when that is back. It never returns.
    pub async fn follow(&mut self, membership: &ClusterMembership) {
        loop {
            if let Some(reading) = &self.0 {
                membership.wait_for_outlook(|expects_lease| !expects_lease && reading.is_finished()).await;
                self.0 = None;
            }
            membership.wait_for_outlook(|expects_lease| expects_lease).await;
            let mut reader = Postgres::new(&membership.cluster, None);
            // Whatever fails here is met again, and reported, when the state is loaded in earnest.
            self.0 = Some(spawn_blocking(move || Preloaded::read(&mut reader).ok().flatten()));
        }
    }

    /// `store` has the lease, so nothing can be committed any longer.
    pub async fn load(&mut self, mut store: Postgres) -> io::Result<Result<(Postgres, Restorer), StoreError>> {
        let preloaded = match self.0.take() {
            Some(reading) => reading.await?,
            None => None,
        };
        let load = move || {
            let restorer = match preloaded {
                Some(preloaded) => preloaded.or_load(&mut store)?,
                None => store.load()?,
            };
            Ok((store, restorer))
        };
        Ok(spawn_blocking(load).await?)
    }
}
