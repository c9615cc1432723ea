//! The command line: its grammar, and each command's way to the daemon or to a file.

mod arguments;
pub mod capture;
mod client;
mod cluster;
mod decode;
mod error;
mod explain;
mod feed;
mod mib;
mod outbox;
pub mod output;
mod outputs;
mod replay;
mod report;
mod session;
pub mod setup;
mod shell;
mod source;
mod state;
pub mod status;
mod trace;

use std::path::Path;
use std::process::ExitCode;

use arguments::{Arguments, Command, ControlCommand, RunOptions};
use clap::Parser;
use client::Client;
pub use error::Error;
use output::{Output, say};

use crate::config::{Config, DEFAULT_PATH, Places};
use crate::daemon::{self, log};
use crate::lab;

/// Runs the `flowtally` command with the process's arguments.
pub fn main() -> ExitCode {
    // A gateway that has lost a thread must not go on half alive, whichever way it was built.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
    match run(Arguments::parse()) {
        Ok(()) | Err(Error::ClosedPipe) => ExitCode::SUCCESS,
        Err(error) => {
            error.report();
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { config, socket, json, command } = arguments;
    let (out, path) = (&mut Output::new(json), config.as_deref().unwrap_or(Path::new(DEFAULT_PATH)));
    let settings = (config.is_some() || path.exists()).then_some(path);
    let places = || settings.map_or_else(|| Ok(Places::default()), Places::find);
    let client =
        || Client::new(socket.clone().map_or_else(|| places().map(|places| places.control_socket), Ok)?, settings);
    let result = match command {
        Command::Run(options) => run_daemon(path, &options, json),
        Command::Check => check(&Config::load(path)?, out),
        Command::Setup(command) => setup::run(command, path, client, out),
        Command::Demo(options) => runtime()?.block_on(lab::demo(&options, out)),
        Command::Generate(options) => lab::generate(&options, out),
        Command::Sink(options) => lab::sink(&options, out),
        Command::Mib => mib::run(settings, out),
        Command::Shell => shell::run(&client()?, json),
        Command::Feed { file } => feed::run(&client()?, file.as_deref(), out),
        Command::Decode(options) => decode::run(&options, config.as_deref(), out),
        Command::Replay(options) => replay::run(&options, config.as_deref(), out),
        Command::State(command) => state::run(command, settings, out),
        Command::Control(command) => control(&client()?, command, out),
    };
    let flushed = out.flush();
    result.and(flushed)
}

/// The commands that the shell has too.
fn control(client: &Client, command: ControlCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        ControlCommand::Status => status::show(client, out),
        ControlCommand::Reload { force } => status::reload(client, force, out),
        ControlCommand::Session(command) => session::run(client, command, out),
        ControlCommand::Explain(argument) => explain::run(client, &argument.key, out),
        ControlCommand::Trace { key, count } => trace::run(client, &key.key, count, out),
        ControlCommand::Raw(command) => session::raw(client, command, out),
        ControlCommand::Outbox(command) => outbox::run(client, command, out),
        ControlCommand::Server(arguments::ServerCommand::List) => outbox::list_servers(client, out),
        ControlCommand::Source(command) => source::run(client, command, out),
        ControlCommand::Report { all_groups, command } => report::run(client, *command, all_groups, out),
        ControlCommand::Cluster(command) => cluster::run(client, command, out),
        ControlCommand::Output(command) => outputs::run(client, command, out),
    }
}

fn run_daemon(path: &Path, options: &RunOptions, json: bool) -> Result<(), Error> {
    let config = Config::load_despite_list(path)?;
    let format =
        options.log_format.or(json.then_some(crate::config::LogFormat::Json)).unwrap_or(config.fixed.log_format);
    let _log = log::init(format, config.log_level, options.log_level);
    Ok(runtime()?.block_on(daemon::run(config))?)
}

fn check(config: &Config, out: &mut Output) -> Result<(), Error> {
    if out.is_json() {
        return out.json(&serde_json::json!({"valid": true, "summary": config.summary(), "warnings": config.warnings}));
    }
    say!(out, "{} is valid.\n", config.path.display());
    for line in config.summary() {
        say!(out, "{line}");
    }
    for (index, warning) in config.warnings.iter().enumerate() {
        say!(out, "{}warning: {warning}", if index == 0 { "\n" } else { "" });
    }
    Ok(())
}

pub fn runtime() -> Result<tokio::runtime::Runtime, Error> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(|error| Error::failed(format!("cannot start: {error}")))
}
