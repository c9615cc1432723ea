//! A cluster of nodes, of which one is active: when to take the lease, and which datagrams no commit holds.
//!
//! The database does the coordinating. These types only decide, from what it says and from the time.

mod claims;
mod member;
#[cfg(test)]
mod tests;
mod uncommitted;

pub use claims::{Claims, SourceClaim};
pub use member::{Member, NodeId, NodeState, Observation};
pub use uncommitted::{Digest, Fingerprint, UncommittedDatagrams};
