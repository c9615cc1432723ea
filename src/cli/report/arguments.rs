//! The grammar of `report …`. Its comments are the help.

use analytics::report::Level;
use clap::{Args, Subcommand, ValueEnum};
use storage::export::traffic::Dimension;
use types::Prefix;

#[derive(Debug, Subcommand)]
pub enum ReportCommand {
    /// Show what subscribers used in a billing period
    Statement {
        /// The one that begins in this month, such as 2026-12, or that holds this day or time [default: the present one]
        #[arg(long, value_name = "TIME", conflicts_with_all = ["from", "to", "on"], allow_hyphen_values = true)]
        period: Option<String>,
        #[command(flatten)]
        selection: Selection,
    },
    /// List the traffic that was not billed, by address and reason
    Unbilled {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        form: FormatOptions,
    },
    /// List the unbilled traffic that `claim` has billed
    Claims(FormatOptions),
    /// List the sessions that have ended
    Sessions(Selection),
    /// List the usage per period, subscriber and rating group
    Usage(Selection),
    /// Rank the subscribers, in the latest cycle or in each one of a time range
    Top {
        /// What ranks them
        #[arg(long, value_name = "METRIC", default_value = "total")]
        by: By,
        /// The cycle: daily, hourly or the peak hours, unless the settings say otherwise; or the billing period
        #[arg(long, default_value = "long")]
        cycle: Cycle,
        #[command(flatten)]
        selection: Selection,
    },
    /// Name who held an address
    Who {
        #[arg(value_parser = Prefix::parse_in_any_space)]
        address: Prefix,
        /// A time, or a whole day
        #[arg(long, value_name = "TIME", default_value = "now", allow_hyphen_values = true)]
        at: String,
        /// Print CSV
        #[arg(long)]
        csv: bool,
    },
    /// List the times for which usage may be missing from the books
    Gaps,
    /// Add up the traffic slices; by customer, with each one's 95th percentile
    Traffic(TrafficArguments),
    /// List the rates of traffic that were far above their own history
    Anomalies {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        form: FormatOptions,
    },
    /// Add up the flushed buckets of one [[bucket]], largest first
    Buckets {
        name: String,
        /// The sum that orders them [default: the first]
        #[arg(long, value_name = "SUM")]
        by: Option<String>,
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        form: FormatOptions,
    },
}

#[derive(Debug, Args)]
pub struct Selection {
    #[command(flatten)]
    pub range: Range,
    /// Only this subscriber
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Only whoever held this address
    #[arg(long, alias = "ip", value_parser = Prefix::parse_in_any_space)]
    pub address: Option<Prefix>,
    /// Only this package
    #[arg(long, value_name = "NAME")]
    pub package: Option<String>,
    /// Only this rating group
    #[arg(long, value_name = "NUMBER")]
    pub group: Option<u16>,
    #[command(flatten)]
    pub form: FormatOptions,
}

#[derive(Debug, Args)]
#[command(after_help = "Without a time, the report is on this month.")]
pub struct TrafficArguments {
    /// Any of customer, peer (or as), application, net, source and gateway, with commas between
    #[arg(long, value_name = "DIMENSIONS", default_value = "customer", value_parser = dimensions)]
    pub by: String,
    /// A row for each 5m, hour, day or month
    #[arg(long, value_parser = level)]
    pub step: Option<Level>,
    #[command(flatten)]
    pub range: Range,
    /// Only this customer
    #[arg(long, value_name = "NAME")]
    pub customer: Option<String>,
    /// Only this AS, or local, default or other
    #[arg(long, alias = "as", value_name = "AS")]
    pub peer: Option<String>,
    /// Only this application
    #[arg(long, value_name = "NAME")]
    pub application: Option<String>,
    /// Only on-net or off-net traffic
    #[arg(long, value_parser = ["on", "off"])]
    pub net: Option<String>,
    /// Only what this source has seen
    #[arg(long, value_name = "NAME")]
    pub source: Option<String>,
    /// Only the gateway with this nas_id
    #[arg(long, value_name = "NAME")]
    pub gateway: Option<String>,
    /// Read this SQL output, and so add up all the gateways that write there
    #[arg(long, value_name = "NAME")]
    pub output: Option<String>,
    #[command(flatten)]
    pub form: FormatOptions,
}

#[derive(Debug, Args)]
pub struct Range {
    /// From this time, such as "2026-03-14 18:30", "yesterday" or "2h ago"
    #[arg(long, alias = "since", value_name = "TIME", allow_hyphen_values = true)]
    pub from: Option<String>,
    /// Up to this time; a day or a month counts in full
    #[arg(long, alias = "until", value_name = "TIME", allow_hyphen_values = true)]
    pub to: Option<String>,
    /// One day, week, month or instant, such as "last tuesday"
    #[arg(long, value_name = "TIME", conflicts_with_all = ["from", "to"], allow_hyphen_values = true)]
    pub on: Option<String>,
}

#[derive(Debug, Default, Args)]
pub struct FormatOptions {
    /// Print CSV
    #[arg(long)]
    pub csv: bool,
    /// Show at most this many rows, or places of each ranking [default: 1000 rows or 10 places in a table, else all]
    #[arg(long, value_name = "COUNT")]
    pub limit: Option<usize>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum By {
    Total,
    Upload,
    Download,
    Sessions,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Cycle {
    #[value(alias = "day")]
    Long,
    #[value(alias = "hour")]
    Short,
    Peak,
    Period,
}

fn dimensions(text: &str) -> Result<String, String> {
    text.split(',').try_for_each(|name| name.parse::<Dimension>().map(drop)).map(|()| text.into())
}

fn level(text: &str) -> Result<Level, &'static str> {
    Level::ALL.into_iter().find(|level| level.name() == text).ok_or("the steps are 5m, hour, day and month")
}
