//! The commands for a running gateway, which the shell has too.

use super::arguments::{ControlCommand, ServerCommand};
use super::client::Client;
use super::output::Output;
use super::{Error, claim, cluster, explain, outbox, outputs, quota, report, restart, session, source, status, trace};

pub fn run(client: &Client, command: ControlCommand, out: &mut Output) -> Result<(), Error> {
    match command {
        ControlCommand::Status => status::show(client, out),
        ControlCommand::Reload { force } => status::reload(client, force, out),
        ControlCommand::Restart => restart::run(client, out),
        ControlCommand::Session(command) => session::run(client, command, out),
        ControlCommand::Explain(argument) => explain::run(client, &argument.key, out),
        ControlCommand::Trace { key, count } => trace::run(client, &key.key, count, out),
        ControlCommand::Raw(command) => session::raw(client, command, out),
        ControlCommand::Outbox(command) => outbox::run(client, command, out),
        ControlCommand::Server(ServerCommand::List) => outbox::list_servers(client, out),
        ControlCommand::Source(command) => source::run(client, command, out),
        ControlCommand::Quota(command) => quota::run(client, command, out),
        ControlCommand::Claim(order) => claim::run(client, &order, out),
        ControlCommand::Report { all_groups, command } => report::run(client, *command, all_groups, out),
        ControlCommand::Cluster(command) => cluster::run(client, command, out),
        ControlCommand::Output(command) => outputs::run(client, command, out),
    }
}
