//! Tests of the crates together, in one thread under a fake clock, from settings as an operator writes them.

mod reports;
pub mod rig;
mod sessions;
mod text;
mod traffic;
