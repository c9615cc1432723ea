//! The number of a `[[source]]`.

use serde::{Deserialize, Serialize};

/// A source's number, which stays with its name across reloads and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SourceId(pub u16);
