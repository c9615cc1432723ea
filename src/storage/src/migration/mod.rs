//! Reads a state of an earlier format as one of the present format, and rewrites it as one.

mod format1;

use engine::Damaged;
use format1::Upgrade;

use crate::store::StoreError;
use crate::store::backend::{Backend, CHUNK_BYTES, FORMAT, StateTable, Visitor, Write};

/// One pass over a state, in the present format whichever it is stored in. The journal must be read before the outbox,
/// and no row twice.
pub struct StateReader<'a, R: ?Sized> {
    rows: &'a mut R,
    upgrade: Option<Upgrade>,
    /// `None` if nothing was ever committed.
    pub manifest: Option<Vec<u8>>,
}

impl<'a, R: Backend + ?Sized> StateReader<'a, R> {
    pub fn new(rows: &'a mut R) -> Result<Self, StoreError> {
        let stored = rows.manifest()?;
        let mut upgrade = (rows.format() < FORMAT).then(Upgrade::default);
        let manifest = match (&mut upgrade, stored) {
            (Some(upgrade), Some(old)) => {
                Some(upgrade.manifest(&old).map_err(|cause| Damaged(format!("its head is unreadable: {cause}")))?)
            }
            (_, stored) => stored,
        };
        Ok(Self { rows, upgrade, manifest })
    }

    pub fn commits(&self) -> u64 {
        self.rows.commits()
    }

    pub fn scan(&mut self, table: StateTable, from: u64, each: Visitor<'_>) -> Result<(), StoreError> {
        let Some(upgrade) = &mut self.upgrade else { return self.rows.scan(table, from, each) };
        self.rows.scan(table, from, &mut |number, old| {
            let converted = match table {
                StateTable::Journal => upgrade.journal_row(old),
                StateTable::Outbox => upgrade.record(old),
                StateTable::Events | StateTable::Digests => return each(number, old),
            };
            let name = table.name();
            each(
                number,
                &converted.map_err(|cause| Damaged(format!("row {number} of the {name} is unreadable: {cause}")))?,
            )
        })
    }

    /// The rows from `*next` on, up to the one that reaches [`CHUNK_BYTES`]. There are none at the table's end.
    pub fn chunk(&mut self, table: StateTable, next: &mut u64) -> Result<Vec<(u64, Vec<u8>)>, StoreError> {
        let mut chunk = Vec::new();
        let mut bytes = 0;
        self.scan(table, *next, &mut |number, data| {
            chunk.push((number, data.to_vec()));
            bytes += data.len();
            *next = number + 1;
            Ok(bytes < CHUNK_BYTES)
        })?;
        Ok(chunk)
    }
}

/// Rewrites the state in the present format. Call it within [`Backend::begin_upgrade`] and [`Backend::end_upgrade`].
pub fn rewrite(rows: &mut (impl Backend + ?Sized)) -> Result<(), StoreError> {
    let mut reader = StateReader::new(rows)?;
    let Some(manifest) = reader.manifest.take() else { return Ok(()) };
    let commits = reader.commits();
    reader.rows.write(&Write { manifest: (commits, &manifest), ..Write::default() })?;
    for table in [StateTable::Journal, StateTable::Outbox] {
        let mut next = 0;
        while let chunk @ [_, ..] = &reader.chunk(table, &mut next)?[..] {
            reader.rows.write(&Write::of_chunk((commits, &manifest), table, chunk))?;
        }
    }
    Ok(())
}
