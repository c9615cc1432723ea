//! The commands for setting a gateway up and for moving to it.

pub(super) mod doctor;
mod draft;
pub mod import;
mod init;
mod input;
mod manual;
mod prompt;
pub mod reconcile;
mod router;
#[cfg(test)]
mod tests;
mod ways;

use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::Error;
use super::client::Client;
use super::output::Output;

#[derive(Debug, Subcommand)]
pub enum SetupCommand {
    /// Write a short settings file, asking for what the options leave open
    Init(Box<init::Options>),
    /// Turn another product's settings into ours
    #[command(subcommand)]
    Import(import::Command),
    /// Test ports, permissions, buffers, disk, servers and sources; no accounting record is sent
    Doctor,
    /// Compare the gateway's sessions with billing's records; fails if they differ
    Reconcile(reconcile::Options),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command into a directory
    Man { directory: PathBuf },
}

/// `grammar` is that of the whole command line. `settings` need not exist.
pub fn run(
    command: SetupCommand,
    grammar: fn() -> clap::Command,
    settings: &Path,
    client: impl Fn() -> Result<Client, Error>,
    out: &mut Output,
) -> Result<(), Error> {
    match command {
        SetupCommand::Init(options) => init::run(*options, settings, out),
        SetupCommand::Import(import::Command::Fastpcrf(options)) => import::run(&options, out),
        SetupCommand::Doctor => doctor::run(settings, &client()?, out),
        SetupCommand::Reconcile(options) => reconcile::run(&options, settings, &client()?, out),
        SetupCommand::Completions { shell } => manual::completions(grammar(), shell, out),
        SetupCommand::Man { directory } => manual::write_pages(grammar(), &directory),
    }
}
