//! A cluster of nodes, of which one is active: when to take the lease, and which datagrams no commit holds.
//!
//! The database does the coordinating. These types only decide, from what it says and from the time.

mod claims;
mod member;
mod recent;
#[cfg(test)]
mod tests;

pub use claims::{Claims, SourceClaim};
pub use member::{Member, NodeId, NodeState, Observation};
pub use recent::{Digest, Fingerprint, Recent};
