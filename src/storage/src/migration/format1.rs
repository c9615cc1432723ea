//! From format 1 to the present one. No other module knows format 1.

use engine::session::Damaged;

/// Converts one state: first its manifest, then each row of its journal, and then each record of its outbox. Rows come
/// once, in order, and keep their numbers. The log of events and the digests have not changed.
///
/// The back ends record which format a state has, in a way that keeps the old release out, so the results need not.
#[derive(Default)]
pub struct Upgrade {}

impl Upgrade {
    pub fn manifest(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        Ok(old.into())
    }

    pub fn journal_row(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        Ok(old.into())
    }

    pub fn record(&mut self, old: &[u8]) -> Result<Vec<u8>, Damaged> {
        Ok(old.into())
    }
}
