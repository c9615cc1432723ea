//! The commands for setting a gateway up and for moving to it.

mod doctor;

use std::path::Path;

use clap::Subcommand;

use super::Error;
use super::client::Client;
use super::output::Output;
use crate::config::Config;

#[derive(Debug, Subcommand)]
pub enum SetupCommand {
    /// Test ports, permissions, buffers, disk, servers and sources; no accounting record is sent
    Doctor,
}

/// `settings` need not exist.
pub fn run(
    command: SetupCommand,
    settings: &Path,
    client: impl Fn() -> Result<Client, Error>,
    out: &mut Output,
) -> Result<(), Error> {
    match command {
        SetupCommand::Doctor => doctor::run(&Config::load(settings)?, &client()?, out),
    }
}
