//! RADIUS accounting from NASes: [`NasServer`] checks and answers it, and [`NasTracker`] says what it means.

mod counters;
mod ended;
mod identify;
mod nases;
mod news;
mod open;
mod passed_on;
mod progress;
mod record;
mod server;
mod session;
#[cfg(test)]
mod tests;
mod tracker;
mod vendors;

pub use nases::{NasId, NasName};
pub use news::{LateNews, News, Notice, SessionNews};
pub use open::SessionKey;
pub use passed_on::{DESCRIBING, is_always_passed_on, is_gateways_own, select, within_bounds};
pub use record::{NasMessage, NasRecord, NasRestart, SLACK, Status, Unusable};
pub use server::{NasServer, Outcome, RadiusCounts, UnusableRecord};
pub use tracker::NasTracker;
pub use vendors::has_counters;
