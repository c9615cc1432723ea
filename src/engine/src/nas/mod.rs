//! RADIUS accounting from NASes: [`NasServer`] checks and answers it, and [`NasTracker`] says what it means.

mod passed_on;
mod reading;
mod record;
mod server;
mod stored;
#[cfg(test)]
mod tests;
mod tracker;

pub use passed_on::{DESCRIBING, is_always_passed_on, is_gateways_own, within_bounds};
pub use record::{NasMessage, NasRecord, NasRestart, SLACK, Unusable};
pub use server::{NasServer, Outcome, RadiusCounts};
pub use tracker::{Change, Context, LateRecord, NasTracker, NewSession, Update, Verdict};
