//! The commands for setting a gateway up and for moving to it.

mod doctor;
mod draft;
pub mod import;
mod init;
mod manual;
mod prompt;
pub mod reconcile;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use clap::{Subcommand, ValueEnum};

use super::Error;
use super::client::Client;
use super::output::Output;
use crate::config::Config;

#[derive(Debug, Subcommand)]
pub enum SetupCommand {
    /// Write a short settings file, asking for what the options leave open
    Init(init::Options),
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

/// What billing takes Acct-Input-Octets for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Input {
    /// What the subscriber sends, as in RFC 2866 and with any NAS
    Upload,
    /// What the subscriber receives, as with fastPCRF unless it has acct_swap_dir=1
    Download,
}

/// `settings` need not exist.
pub fn run(
    command: SetupCommand,
    settings: &Path,
    client: impl Fn() -> Result<Client, Error>,
    out: &mut Output,
) -> Result<(), Error> {
    match command {
        SetupCommand::Init(options) => init::run(options, settings, out),
        SetupCommand::Import(import::Command::Fastpcrf(options)) => import::run(&options, out),
        SetupCommand::Doctor => doctor::run(&Config::load(settings)?, &client()?, out),
        SetupCommand::Reconcile(options) => reconcile::run(&options, settings, &client()?, out),
        SetupCommand::Completions { shell } => manual::completions(shell, out),
        SetupCommand::Man { directory } => manual::write_pages(&directory),
    }
}
