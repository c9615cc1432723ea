//! The number of a `[[source]]`.

/// A source's number, which stays with its name across reloads and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SourceId(pub u16);
