//! The command line: its grammar, and each command's way to the daemon or to a file.

mod arguments;
pub mod capture;
mod check;
mod claim;
mod client;
mod cluster;
mod control;
mod decode;
mod demo;
mod error;
mod explain;
mod feed;
mod generate;
mod mib;
mod outbox;
pub mod output;
mod outputs;
mod quota;
mod replay;
mod report;
mod restart;
mod run;
mod runtime;
mod session;
pub mod setup;
mod shell;
mod sink;
mod source;
mod state;
pub mod status;
mod trace;

use std::path::Path;
use std::process::ExitCode;

use arguments::{Arguments, Command};
use clap::{CommandFactory, Parser};
use client::Client;
pub use error::Error;
use output::Output;
use runtime::runtime;

use crate::config::{DEFAULT_PATH, StatePaths};

/// Runs the `flowtally` command with the process's arguments.
pub fn main() -> ExitCode {
    // A gateway that has lost a thread must not go on half alive, whichever way it was built.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
    match dispatch(Arguments::parse()) {
        Ok(()) | Err(Error::ClosedPipe) => ExitCode::SUCCESS,
        Err(error) => {
            output::report(&error);
            if matches!(error, Error::CannotRestart) { ExitCode::from(3) } else { ExitCode::FAILURE }
        }
    }
}

fn dispatch(arguments: Arguments) -> Result<(), Error> {
    let Arguments { config, socket, json, command } = arguments;
    let out = &mut Output::new(json);
    let path = config.as_deref().unwrap_or(Path::new(DEFAULT_PATH));
    let settings = (config.is_some() || path.exists()).then_some(path);
    let places = || settings.map_or_else(|| Ok(StatePaths::default()), StatePaths::find);
    let client =
        || Client::new(socket.clone().map_or_else(|| places().map(|places| places.control_socket), Ok)?, settings);
    let result = match command {
        Command::Run(options) => run::run(path, &options, json),
        Command::Check => check::run(path, out),
        Command::CheckRestart => Ok(crate::daemon::answer_restart_check(path)?),
        Command::Setup(command) => setup::run(command, Arguments::command, path, client, out),
        Command::Demo(options) => runtime()?.block_on(demo::run(&options, out)),
        Command::Generate(options) => generate::run(&options, out),
        Command::Sink(options) => sink::run(&options, out),
        Command::Mib => mib::run(settings, out),
        Command::Shell => shell::run(client()?, json),
        Command::Feed { file } => feed::run(&client()?, file.as_deref(), out),
        Command::Decode(options) => decode::run(&options, config.as_deref(), out),
        Command::Replay(options) => replay::run(&options, config.as_deref(), out),
        Command::State(command) => state::run(command, settings, out),
        Command::Control(command) => control::run(&client()?, command, out),
    };
    let flushed = out.flush();
    result.and(flushed)
}
