//! What a back end must do, which is to keep numbered rows. Each row has a checksum of its number and its content.

use engine::{Audit, Damaged, Page, PageRequest};

use super::{StoreError, state};

/// The version of all that is packed into the rows.
pub const FORMAT: i64 = format::state::FORMAT as i64;
/// What is read or copied at a time.
pub const CHUNK_BYTES: usize = 8 << 20;

/// The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateTable {
    Journal = 1,
    Outbox = 2,
    Events = 3,
    /// Only a cluster has them.
    Digests = 4,
}

/// Returns whether to go on.
pub type Visitor<'a> = &'a mut dyn FnMut(u64, &[u8]) -> Result<bool, StoreError>;

/// One transaction.
#[derive(Default)]
pub struct Write<'a> {
    /// How many commits there are with this one, and the manifest.
    pub manifest: (u64, &'a [u8]),
    pub rows: Vec<(StateTable, u64, &'a [u8])>,
    /// Rows of the outbox.
    pub finished: Vec<u64>,
    /// The rows of the journal and of the events below these go.
    pub first_row: u64,
    pub first_events: u64,
}

pub trait Backend: Send {
    /// As of the last [`manifest`](Self::manifest) or [`write`](Self::write).
    fn commits(&self) -> u64;

    /// The format that the rows are stored in, as of the last [`manifest`](Self::manifest).
    fn format(&self) -> i64;

    /// `None` if nothing was ever committed.
    fn manifest(&mut self) -> Result<Option<Vec<u8>>, StoreError>;

    /// In order, from the number `from` on, each [`verified`].
    fn scan(&mut self, table: StateTable, from: u64, each: Visitor<'_>) -> Result<(), StoreError>;

    /// Returns once it is durable, except within an upgrade. It may be repeated after an error.
    fn write(&mut self, write: &Write<'_>) -> Result<(), StoreError>;

    /// From here on, nobody else's commits show. It checks the back end's own structures.
    fn begin_snapshot(&mut self) -> Result<(), StoreError>;

    fn end_snapshot(&mut self) -> Result<(), StoreError>;

    /// The writes from here on are one transaction, which takes the state to the present format.
    fn begin_upgrade(&mut self) -> Result<(), StoreError>;

    /// Keeps all of them, or none.
    fn end_upgrade(&mut self, keep: bool) -> Result<(), StoreError>;

    /// Checks every row, and that the books match the sessions and the outbox.
    fn audit(&mut self) -> Result<Audit, StoreError> {
        state::audit(self)
    }

    /// See [`engine::Restorer::abandon`]. The state must have the present format.
    fn abandon_sessions(&mut self) -> Result<(), StoreError> {
        state::abandon_sessions(self)
    }

    /// The state must have the present format, as that of a running gateway has.
    fn read_outbox(&mut self, request: PageRequest) -> Result<Page, StoreError> {
        state::read_outbox(self, request)
    }
}

impl StateTable {
    pub fn name(self) -> &'static str {
        match self {
            Self::Journal => "journal",
            Self::Outbox => "outbox",
            Self::Events => "events",
            Self::Digests => "digests",
        }
    }
}

impl<'a> Write<'a> {
    pub fn of_chunk(manifest: (u64, &'a [u8]), table: StateTable, chunk: &'a [(u64, Vec<u8>)]) -> Self {
        let rows = chunk.iter().map(|(number, data)| (table, *number, data.as_slice())).collect();
        Self { manifest, rows, ..Self::default() }
    }
}

pub fn checksum(number: u64, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_be_bytes());
    hasher.update(data);
    hasher.finalize()
}

/// `table` is its name, and the rest is as the back end has found it.
pub fn verified<'a>(
    table: &str,
    number: u64,
    data: Option<&'a [u8]>,
    stated: Option<i64>,
) -> Result<&'a [u8], Damaged> {
    data.filter(|data| stated == Some(checksum(number, data).into()))
        .ok_or_else(|| Damaged(format!("row {number} of the {table} fails its checksum")))
}

/// Returns a format that this release reads.
pub fn check_format(format: i64) -> Result<i64, StoreError> {
    match format {
        1..=FORMAT => Ok(format),
        ..1 => Err(Damaged(format!("it names format {format}, which never existed")).into()),
        newer => Err(StoreError::Newer(newer)),
    }
}
