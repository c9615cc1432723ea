//! The settings file and the files that it names, checked and assembled into each layer's own settings.

mod assemble;
mod assembler;
mod attributes;
mod buckets;
mod changes;
mod document;
mod file;
mod history;
pub mod list;
mod load;
mod monitoring;
mod quotas;
mod reports;
mod rules;
mod servers;
mod sessions;
mod settings;
mod sources;
mod spaces;
mod startup;
mod store;
mod subscribers;
mod summary;
mod tariffs;
#[cfg(test)]
mod tests;
pub mod text;
mod traffic;
mod values;
mod warnings;
mod webhook;

pub use changes::Changes;
pub use document::ConfigError;
pub use file::{LogFormat, LogLevel, PLAYPEN};
pub use load::{find_reports, find_state};
pub use settings::{Config, DEFAULT_PATH, StartupSettings, StatePaths};
pub use types::show_duration;
pub use values::{parse_duration, parse_size};
