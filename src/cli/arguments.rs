//! The grammar of the command line. Its comments are the help.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use engine::Key;
use types::{Prefix, StopReason};

use super::demo::DemoOptions;
use super::generate::GenerateOptions;
use super::report::ReportCommand;
use super::setup::SetupCommand;
use super::sink::SinkOptions;
use crate::api::ClaimOrder;
use crate::config::{LogFormat, LogLevel, parse_size};

/// A RADIUS accounting gateway: flow counters in, exact subscriber accounting out
#[derive(Debug, Parser)]
#[command(name = "flowtally", version)]
pub struct Arguments {
    /// The settings file [default: /etc/flowtally/flowtally.toml]
    #[arg(short, long, global = true, value_name = "FILE", env = "FLOWTALLY_CONFIG", help_heading = "Global options")]
    pub config: Option<PathBuf>,
    /// The daemon's control socket, in place of the one in the settings
    #[arg(long, global = true, value_name = "PATH", help_heading = "Global options")]
    pub socket: Option<PathBuf>,
    /// Print JSON, for programs
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Run the gateway in the foreground; SIGHUP reloads, SIGTERM shuts down
    Run(RunOptions),
    /// Validate the settings and the files that they name, and say what will happen
    Check,
    /// Tell a running gateway whether this program could take its place
    #[command(hide = true)]
    CheckRestart,
    #[command(flatten)]
    Setup(SetupCommand),
    /// Run a gateway, a billing server and traffic on loopback, and compare the bill
    Demo(DemoOptions),
    /// Take the commands for a running gateway at a prompt, or from a pipe
    Shell,
    #[command(flatten)]
    Control(ControlCommand),
    /// Send batches of counters, one JSON object a line
    Feed {
        /// [default: standard input]
        file: Option<PathBuf>,
    },
    /// Print the flows and RADIUS packets in a pcap or pcapng file
    Decode(DecodeOptions),
    /// Send the export datagrams in a capture to a collector
    Replay(ReplayOptions),
    /// Verify, back up, restore or move the stored state
    #[command(subcommand)]
    State(StateCommand),
    /// Print the MIB of the SNMP agent, for the base OID in the settings
    Mib,
    /// Send a seeded stream of flows, to size a machine
    Generate(GenerateOptions),
    /// Stand in for a billing server or a collector, and count what arrives
    Sink(SinkOptions),
}

#[derive(Debug, Subcommand)]
pub enum ControlCommand {
    /// Show sessions, flows, billing and the books
    Status,
    /// Apply the settings file and the subscriber list anew
    Reload {
        /// Accept a list that removes most subscribers, or settings that remove the last billing server
        #[arg(long)]
        force: bool,
    },
    /// Run the installed program and settings anew, without losing a flow or ending a session
    Restart,
    /// Start, stop and show sessions
    #[command(subcommand)]
    Session(SessionCommand),
    /// Say what happened to an address or a user, and what was not billed and why
    Explain(KeyArgument),
    /// Follow a subscriber's flows and RADIUS packets as they pass
    Trace {
        #[command(flatten)]
        key: KeyArgument,
        /// End after this many
        #[arg(long, value_name = "COUNT")]
        count: Option<u64>,
    },
    /// Show the meters: raw counters for each address
    #[command(subcommand)]
    Raw(RawCommand),
    /// Show, retry and drop the records that billing has not acknowledged
    #[command(subcommand)]
    Outbox(OutboxCommand),
    /// Show the billing servers
    #[command(subcommand)]
    Server(ServerCommand),
    /// Show the sources, or say that one has restarted
    #[command(subcommand)]
    Source(SourceCommand),
    /// Show what users have used of their quotas, or add to one
    #[command(subcommand)]
    Quota(QuotaCommand),
    /// Bill an address's unbilled traffic to a user
    Claim(ClaimOrder),
    /// Show statements, past sessions, usage, top subscribers, traffic and who held an address; the gateway may be stopped
    Report {
        /// Over every cluster that shares the database
        #[arg(long, global = true)]
        all_groups: bool,
        #[command(subcommand)]
        command: Box<ReportCommand>,
    },
    /// Show how records reach the report database, CSV files and SQL
    #[command(subcommand)]
    Output(OutputCommand),
    /// Show the clusters and their nodes, or let a standby take over
    #[command(subcommand)]
    Cluster(ClusterCommand),
}

#[derive(Debug, Subcommand)]
pub enum ClusterCommand {
    /// Show each cluster's active node and standbys
    Status,
    /// Let a standby take over from this node, without a Stop
    Handover {
        /// [default: the ready standby that has listened for longest]
        #[arg(long, value_name = "NODE")]
        to: Option<String>,
    },
    /// Delete a stopped cluster and its state, once billing has all of its records
    Forget {
        /// Its store.group
        group: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    #[value(alias = "postgresql")]
    Postgres,
    Sqlite,
}

#[derive(Debug, Args)]
pub struct RunOptions {
    /// In place of log.level
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<LogLevel>,
    /// In place of log.format
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
}

#[derive(Debug, Subcommand)]
pub enum SessionCommand {
    /// Bind addresses to a user and start their session
    Start {
        /// An address or prefix; several share one session
        #[arg(long, required = true, value_name = "ADDRESS", value_parser = address)]
        ip: Vec<String>,
        /// The User-Name [default: the first address]
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
        /// Report rating groups too
        #[arg(long)]
        rating_groups: bool,
        /// The source whose NAS identity the session takes
        #[arg(long, value_name = "NAME")]
        source: Option<String>,
        /// Take the addresses from whoever holds them
        #[arg(long)]
        replace: bool,
        /// Ask billing first, and start when it accepts
        #[arg(long)]
        authorize: bool,
    },
    /// End a session and its binding
    Stop {
        #[command(flatten)]
        key: KeyArgument,
        /// One of the 20 stop reasons
        #[arg(long, value_name = "NAME", default_value = "admin_reset")]
        reason: StopReason,
    },
    /// Stop a session and start the next under a new id
    Restart(KeyArgument),
    /// Do what the idle timeout would
    Idle(KeyArgument),
    /// Send an Interim-Update now
    Interim(KeyArgument),
    /// Send an Access-Request now
    Reauth(KeyArgument),
    /// Show a session with its rating groups
    Show {
        #[command(flatten)]
        key: KeyArgument,
        /// Ask every cluster that shares the database
        #[arg(long)]
        all_groups: bool,
    },
    /// List the sessions
    List {
        /// Bindings without a session too
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        limit: Limit,
    },
}

#[derive(Debug, Args)]
pub struct KeyArgument {
    /// An address, or ip=ADDRESS, user=NAME or session=ID
    #[arg(value_parser = key)]
    pub key: String,
}

#[derive(Debug, Args)]
pub struct Limit {
    /// Show at most this many [default: 1000 in a table, all in JSON]
    #[arg(long, value_name = "COUNT")]
    pub limit: Option<usize>,
}

#[derive(Debug, Subcommand)]
pub enum RawCommand {
    /// List the meters
    List(Limit),
    /// Show the meter of an address
    Show {
        #[arg(value_parser = address)]
        ip: String,
    },
}

#[derive(Debug, Subcommand)]
pub enum OutboxCommand {
    /// List the waiting and parked records
    List {
        /// Only the parked ones
        #[arg(long)]
        parked: bool,
        #[command(flatten)]
        limit: Limit,
    },
    /// Show a record with its attributes
    Show { id: u64 },
    /// Send a record again now
    Retry {
        /// [default: every parked record]
        id: Option<u64>,
    },
    /// Give up on a parked record; its octets stay in the books as dropped
    Drop { id: u64 },
}

#[derive(Debug, Subcommand)]
pub enum QuotaCommand {
    /// Show a user's quotas, and whether the NAS has acted on them
    Show(KeyArgument),
    /// List the quotas of the users who have had traffic
    List {
        /// Only those that are exceeded
        #[arg(long)]
        exceeded: bool,
        #[command(flatten)]
        limit: Limit,
    },
    /// Raise a user's volume for this period
    Add {
        #[command(flatten)]
        key: KeyArgument,
        /// Such as 10GB or 512MiB
        #[arg(value_parser = parse_size)]
        volume: u64,
        /// Which one, if several apply
        #[arg(long, value_name = "NAME")]
        quota: Option<String>,
    },
}

#[derive(Debug, Subcommand)]
pub enum ServerCommand {
    /// List the servers, in order of priority
    List,
}

#[derive(Debug, Subcommand)]
pub enum SourceCommand {
    /// List the sources
    List,
    /// Show a source's templates, sampling, gaps and warnings
    Show { name: String },
    /// Act as if the source had sent Accounting-On
    On { name: String },
    /// Act as if the source had sent Accounting-Off
    Off { name: String },
}

#[derive(Debug, Subcommand)]
pub enum OutputCommand {
    /// List the outputs with their lag and errors
    List,
    /// Show the records that an output has refused
    Show {
        name: String,
        #[command(flatten)]
        limit: Limit,
    },
    /// Queue the refused records again
    Retry { name: String },
    /// Give up on the refused records
    Drop {
        name: String,
        /// And on all that wait
        #[arg(long)]
        all: bool,
    },
}

#[derive(Debug, Subcommand)]
pub enum StateCommand {
    /// Verify the state, or a backup of it; the gateway may be running
    Check {
        /// A backup or a state directory [default: gateway.state_dir]
        path: Option<PathBuf>,
    },
    /// Write a verified copy of the state to a new file; the gateway may be running
    Backup {
        file: PathBuf,
        /// Copy the reports too: beside state.db, to state.pipeline.db and state.reports.db
        #[arg(long)]
        reports: bool,
    },
    /// Move a stopped gateway's state between its directory and the database in store.url
    Migrate {
        /// Where the state goes
        #[arg(long)]
        to: Backend,
    },
    /// Put a backup in the place of the state, which is kept aside; the gateway must be stopped
    Restore {
        file: PathBuf,
        /// The gateway has not run since the backup, so its open sessions can go on
        #[arg(long)]
        latest: bool,
    },
}

#[derive(Debug, Args)]
pub struct DecodeOptions {
    /// A pcap or pcapng file, or - for standard input
    pub file: PathBuf,
    /// Read flows as this source's settings would
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
}

#[derive(Debug, Args)]
pub struct ReplayOptions {
    /// A pcap or pcapng file, or - for standard input
    pub file: PathBuf,
    /// The collector [default: the first of flows.listen in the settings named with -c]
    #[arg(long, value_name = "ADDRESS:PORT")]
    pub to: Option<SocketAddr>,
    /// Datagrams a second; 0 is no limit
    #[arg(long, default_value_t = 5000, value_name = "COUNT")]
    pub rate: u32,
}

fn address(text: &str) -> Result<String, String> {
    Prefix::parse_in_any_space(text).map(|_| text.into())
}

fn key(text: &str) -> Result<String, String> {
    Key::parse(text, Prefix::parse_in_any_space).map(|_| text.into())
}
