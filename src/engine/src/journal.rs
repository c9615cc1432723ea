//! The journal: the state as numbered rows of changes.
//!
//! Each change gives a thing's whole new value, or adds usage to a session. So a checkpoint is only the whole values of
//! everything, spread over several commits, and the rows before it can then go.

use std::collections::BTreeMap;
use std::ops::Bound;

use format::state::{Change, JournalExtent};
use types::Time;

/// A checkpoint begins when the journal is this many times the size of the last, and at least this large.
const GROWTH: u64 = 4;
const SMALLEST: u64 = 4 << 20;
/// What one commit adds to a checkpoint.
const CHECKPOINT_STEP_BYTES: usize = 512 << 10;

/// A table that lives in the journal.
pub trait Journaled {
    /// Writes what has changed since the last call.
    fn save_changes(&mut self, row: &mut Row, now: Time);

    fn begin_checkpoint(&mut self);

    /// Writes more of the table, until the row has `up_to` bytes. Returns whether all of it is written.
    fn continue_checkpoint(&mut self, row: &mut Row, up_to: usize) -> bool;
}

/// [`Journaled::continue_checkpoint`] for a table that is an ordered map. `next` says where it goes on, if anywhere.
pub fn continue_map_checkpoint<K: Ord + Clone, V>(
    map: &BTreeMap<K, V>,
    next: &mut Option<Bound<K>>,
    row: &mut Row,
    up_to: usize,
    change: impl Fn(&K, &V) -> Change,
) -> bool {
    let Some(from) = next.take() else { return true };
    for (key, value) in map.range((from, Bound::Unbounded)) {
        if row.len() >= up_to {
            *next = Some(Bound::Included(key.clone()));
            return false;
        }
        row.push(&change(key, value));
    }
    true
}

/// A value of a [`RecentMap`](crate::recent::RecentMap) that is stored.
pub trait StoredEntry<K> {
    fn change(&self, key: &K, at: u64) -> Change;

    /// Entries that only expire need none: those that a start reads in again expire again.
    fn removal(_key: &K) -> Option<Change> {
        None
    }
}

#[derive(Default)]
pub struct Row(Vec<u8>);

pub struct Journal {
    extent: JournalExtent,
    /// The size of its rows.
    bytes: u64,
    checkpoint: Option<Checkpoint>,
    /// Since this start.
    checkpoints: u64,
}

struct Checkpoint {
    first_row: u64,
    /// The size of the rows since `first_row`, and of the checkpoint's own part in them.
    row_bytes: u64,
    own_bytes: u64,
}

impl Row {
    pub fn push(&mut self, change: &Change) {
        format::append(change, &mut self.0);
    }

    pub fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

impl Journal {
    pub fn new(extent: JournalExtent, bytes: u64) -> Self {
        Self { extent, bytes, checkpoint: None, checkpoints: 0 }
    }

    pub fn extent(&self) -> JournalExtent {
        self.extent
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpoints
    }

    pub fn is_checkpointing(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn begin_checkpoint(&mut self, tables: &mut [&mut dyn Journaled]) {
        self.checkpoint = Some(Checkpoint { first_row: self.extent.next_row, row_bytes: 0, own_bytes: 0 });
        for table in tables {
            table.begin_checkpoint();
        }
    }

    /// The next row with its number: what has changed in `tables`, and the next part of a checkpoint.
    pub fn next_row(&mut self, tables: &mut [&mut dyn Journaled], now: Time) -> Option<(u64, Vec<u8>)> {
        if self.checkpoint.is_none() && self.bytes > SMALLEST.max(GROWTH * self.extent.checkpoint_bytes) {
            self.begin_checkpoint(tables);
        }
        let mut row = Row::default();
        row.push(&Change::Clock(now.millis()));
        let empty = row.len();
        for table in tables.iter_mut() {
            table.save_changes(&mut row, now);
        }
        let changes = row.len();
        let is_complete = self.checkpoint.is_some()
            && tables.iter_mut().all(|table| table.continue_checkpoint(&mut row, changes + CHECKPOINT_STEP_BYTES));

        let number = self.extent.next_row;
        let has_content = row.len() > empty;
        if has_content {
            self.extent.next_row += 1;
            self.bytes += row.len() as u64;
            if let Some(checkpoint) = &mut self.checkpoint {
                checkpoint.row_bytes += row.len() as u64;
                checkpoint.own_bytes += (row.len() - changes) as u64;
            }
        }
        if let Some(checkpoint) = self.checkpoint.take_if(|_| is_complete) {
            self.extent.first_row = checkpoint.first_row;
            self.extent.checkpoint_bytes = checkpoint.own_bytes;
            self.bytes = checkpoint.row_bytes;
            self.checkpoints += 1;
        }
        has_content.then_some((number, row.0))
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr};

    use super::*;
    use crate::devices::Templates;
    use crate::recent::RecentMap;
    use crate::testing::at;

    fn exporters_in(row: &[u8]) -> usize {
        format::decode_all(row).filter(|change| matches!(change, Ok(Change::Templates { .. }))).count()
    }

    #[test]
    fn a_row_holds_only_what_has_changed_and_a_checkpoint_spreads_everything_over_several() {
        let mut journal = Journal::new(JournalExtent::default(), 0);
        let mut table = RecentMap::<IpAddr, Templates>::default();
        for number in 0..50 {
            table.put(Ipv4Addr::from_bits(number).into(), Templates(vec![0; 100 << 10]), at(0));
        }
        let (number, row) = journal.next_row(&mut [&mut table], at(1)).unwrap();
        assert_eq!((number, exporters_in(&row), journal.is_checkpointing()), (0, 50, false));

        // The journal is now past its smallest size.
        let rows = std::iter::from_fn(|| journal.next_row(&mut [&mut table], at(2)));
        assert_eq!(rows.map(|(_, row)| exporters_in(&row)).collect::<Vec<_>>(), [6, 6, 6, 6, 6, 6, 6, 6, 2]);
        assert_eq!((journal.extent().first_row, journal.extent().next_row, journal.checkpoints()), (1, 10, 1));
    }
}
