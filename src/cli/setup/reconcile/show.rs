//! A comparison's outcome, for people.

use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::findings::{Counts, Finding, Outcome, SessionSummary, Totals};
use super::usage::{Bounds, Usage};
use crate::cli::Error;
use crate::cli::client::TABLE_ROWS;
use crate::cli::output::{Output, count, plural, say};

pub fn outcome(outcome: &Outcome, zone: &TimeZone, out: &mut Output) -> Result<(), Error> {
    if out.is_json() {
        return out.json(outcome);
    }
    let time = |time: Timestamp| time.to_zoned_datetime(zone.clone()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string();
    let usage = |Usage { input, output }: Usage| format!("Input {}, Output {} octets", bounds(input), bounds(output));
    out.fields([
        ("Period", format!("{} to {}", time(outcome.from), time(outcome.to))),
        ("Gateway", format!("{}; {}", plural(outcome.counts.sessions, "session"), usage(outcome.ours))),
        ("Billing", format!("{}; {}", plural(outcome.counts.rows, "row"), usage(outcome.billing))),
        ("Billing's last record", outcome.billing_ends.map(time).unwrap_or_default()),
    ])?;
    remarks(&outcome.counts, out)?;

    let mut rows = Vec::new();
    let mut totals = Vec::new();
    for finding in &outcome.findings {
        match finding {
            Finding::SwappedDirections { users } => say!(
                out,
                "\nThe directions are swapped: for {}, our Input is billing's Output. Check accounting.swap_dir.\n\
                 Any totals below have billing's directions exchanged.",
                plural(users, "user")
            ),
            Finding::Missing(row) => rows.push(session("missing at billing", row, time)),
            Finding::Open(row) => rows.push(session("open at billing, no Stop", row, time)),
            Finding::ClosedWithoutStop(row) => rows.push(session("no Stop, closed by On or Off", row, time)),
            Finding::Unknown(row) => rows.push(session("missing at the gateway", row, time)),
            Finding::Swapped(own) => totals.push(user("directions swapped", own)),
            Finding::Difference(own) => totals.push(user("totals differ", own)),
        }
    }
    table(["Finding", "User", "Session", "Started", "Last counted", ">Input", ">Output"], rows, out)?;
    table(["Finding", "User", ">Our Input", ">Billing's", ">Our Output", ">Billing's"], totals, out)?;
    if outcome.findings.is_empty() {
        say!(out, "\nNo difference was found for {}.", plural(outcome.counts.users, "user"));
    }
    Ok(())
}

fn remarks(counts: &Counts, out: &mut Output) -> Result<(), Error> {
    let vague = "known only within wide bounds, since sessions cross the period's edges; compare a longer period, or \
                 detail files on both sides";
    let remarks = [
        (counts.running, "session", "still running, whose counters are not compared"),
        (counts.rows_of_other_nas, "row", "of other NASes left out; see --nas"),
        (counts.vague_users, "user", vague),
    ];
    let mut remarks = remarks.into_iter().filter(|(number, ..)| *number > 0);
    remarks.try_for_each(|(number, noun, rest)| out.line(format_args!("Note: {} {rest}.", plural(number, noun))))
}

fn session(finding: &str, row: &SessionSummary, time: impl Fn(Timestamp) -> String) -> [String; 7] {
    let started = time(row.started);
    let counted = time(row.last_counted);
    let input = count(row.volume.input);
    let output = count(row.volume.output);
    [finding.into(), row.user.clone(), row.session_id.clone(), started, counted, input, output]
}

fn user(finding: &str, Totals { user, ours, billing }: &Totals) -> [String; 6] {
    let [a, b, c, d] = [ours.input, billing.input, ours.output, billing.output].map(bounds);
    [finding.into(), user.clone(), a, b, c, d]
}

fn table<const N: usize>(headings: [&str; N], rows: Vec<[String; N]>, out: &mut Output) -> Result<(), Error> {
    let more = rows.len().saturating_sub(TABLE_ROWS);
    if !rows.is_empty() {
        say!(out);
        out.table(headings, rows.into_iter().take(TABLE_ROWS))?;
    }
    if more > 0 {
        say!(out, "And {} more; --json has them all.", count(more));
    }
    Ok(())
}

fn bounds(Bounds { least, most }: Bounds) -> String {
    if least == most { count(least) } else { format!("{} to {}", count(least), count(most)) }
}
