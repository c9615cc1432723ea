//! Where the stages keep what grows with the number of subscribers. It is on disk, behind a trait.

use format::Storable;

use super::ReportError;

/// What one step of work reads from a table.
const STEP_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KvTable {
    /// The last reading of each session, by its id.
    Readings,
    /// Each subscriber's share of the cycles, by user.
    Subscribers,
    /// The users there whose names are not UTF-8, by their text. Records are in the order of that.
    EscapedNames,
    /// The leaders so far of the cycle that is being closed, by scope.
    Rankings,
    Buckets,
    /// The keys of the buckets, in the order in which they fall due.
    Deadlines,
    /// The parts of open periods of traffic, and the history behind anomalies.
    Traffic,
    /// What the wall clock has read, for purging.
    Clock,
}

/// A key and its data.
pub type Item = (Vec<u8>, Vec<u8>);

/// All changes of one [`StageContext`](super::StageContext) are kept together with its records, or not at all.
pub trait KvStore {
    fn read(&self, table: KvTable, key: &[u8]) -> Result<Option<Vec<u8>>, ReportError>;
    fn write(&self, table: KvTable, key: &[u8], data: &[u8]) -> Result<(), ReportError>;
    fn remove(&self, table: KvTable, key: &[u8]) -> Result<(), ReportError>;
    /// The items after `key` in order, up to the one that reaches `bytes`.
    fn after(&self, table: KvTable, key: &[u8], bytes: usize) -> Result<Vec<Item>, ReportError>;
}

impl KvTable {
    pub const ALL: [Self; 8] = [
        Self::Readings,
        Self::Subscribers,
        Self::EscapedNames,
        Self::Rankings,
        Self::Buckets,
        Self::Deadlines,
        Self::Traffic,
        Self::Clock,
    ];

    /// It is stored.
    pub fn name(self) -> &'static str {
        match self {
            Self::Readings => "Readings",
            Self::Subscribers => "Subscribers",
            Self::EscapedNames => "EscapedNames",
            Self::Rankings => "Rankings",
            Self::Buckets => "Buckets",
            Self::Deadlines => "Deadlines",
            Self::Traffic => "Traffic",
            Self::Clock => "Clock",
        }
    }
}

impl dyn KvStore + '_ {
    pub(super) fn get<T: Storable>(&self, table: KvTable, key: &[u8]) -> Result<Option<T>, ReportError> {
        Ok(self.read(table, key)?.map(|data| T::from_bytes(&data)).transpose()?)
    }

    pub(super) fn put(&self, table: KvTable, key: &[u8], value: &impl Storable) -> Result<(), ReportError> {
        self.write(table, key, &value.to_bytes())
    }

    /// One step's items after `key`; none at the end.
    pub(super) fn step(&self, table: KvTable, key: &[u8]) -> Result<Vec<Item>, ReportError> {
        self.after(table, key, STEP_BYTES)
    }
}
