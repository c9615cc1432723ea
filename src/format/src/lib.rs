//! The types that are stored.
//!
//! They are encoded with postcard, which is positional: the order and the types of fields, and the order of variants,
//! are the format. This crate depends on no other of ours, so no change to a live type can change a stored byte.
//!
//! A time is a `u64` of milliseconds on the steady clock. A stamp is a `u32` of Unix seconds.

pub mod cluster;
mod codec;
mod common;
pub mod events;
pub mod exporter;
mod growth;
pub mod handover;
pub mod periods;
pub mod pipeline;
pub mod record_key;
pub mod records;
pub mod state;
mod storable;
pub mod traffic;

pub use codec::{Damaged, append, decode, decode_all, decode_extended, encode, take};
pub use common::{
    Address, Addresses, GroupUsage, Groups, Name, Now, Prefix, RatedUsage, SessionId, Traffic, Uptime, Usage,
};
pub use exporter::Router;
pub use growth::{Growth, GrowthWriter, PackedGrowth};
pub use storable::Storable;
