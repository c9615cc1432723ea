//! The real binary among real peers, all on loopback. `scripts/test` installs the peers.

#![allow(clippy::unwrap_used, reason = "the lint's exemption for tests does not reach their shared code")]

mod billing_rows;
mod checkpoints;
mod cluster;
mod commands;
mod dashboard;
mod end_to_end;
mod exporters;
mod faults;
mod files;
mod formats;
mod losses;
mod monitoring;
mod month_end;
mod nases;
mod peers;
mod reports;
mod routers;
mod sessions;
mod sql;
mod state_files;
mod subscribers;
mod switching;
