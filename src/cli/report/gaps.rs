//! `report gaps`, and what any report says of the time that it cannot vouch for.

use engine::GapView;
use storage::store::StateLocation;
use types::Stamp;

use super::Reports;
use crate::cli::Error;
use crate::cli::client::Client;
use crate::cli::output::{Output, count, counts, note, plural, time, word};
use crate::config::find_state;
use crate::net::unix_stamp;

pub fn run(client: &Client, out: &mut Output) -> Result<(), Error> {
    let gaps = read(client)?;
    if out.is_json() {
        return out.json(&gaps);
    }
    if gaps.is_empty() {
        return out.line(format_args!("There are no gaps."));
    }
    let row = |gap: GapView| {
        let lost = counts([(gap.lost_records, "records"), (gap.lost_datagrams, "datagrams")]);
        [time(gap.from), time(gap.to), word(gap.cause), gap.source.unwrap_or_default(), count(gap.count), lost]
    };
    out.table(["From", "To", "Cause", "Source", ">Concerned", "Lost"], gaps.into_iter().map(row))
}

/// They are a part of the state, so the gateway is asked if it runs.
pub(super) fn read(client: &Client) -> Result<Vec<GapView>, Error> {
    match client.get("/v1/gaps") {
        Err(Error::NoGateway(_)) => {
            let place = find_state(client.settings())?;
            // Another node of a cluster may well be running.
            let down_until = matches!(place, StateLocation::Files(_)).then(unix_stamp);
            Ok(place.peek()?.gaps(down_until))
        }
        answer => answer?.parse(),
    }
}

impl Reports<'_> {
    /// Says if a report that begins at `from` reaches past what `table` keeps.
    pub fn note_retention(&self, table: &str, from: Option<Stamp>) -> Result<(), Error> {
        if let Some(limit) = self.reader.kept(table)?.limit_passed_by(from, self.now) {
            note(format_args!(
                "This reaches past what is kept: the table {table} goes back to {}, and anything earlier is missing. \
                 See reports.retention.",
                self.time(limit)
            ));
        }
        Ok(())
    }

    pub fn note_gaps(&self, from: Option<Stamp>, to: Option<Stamp>) {
        let mut gaps = match read(self.client) {
            Ok(gaps) => gaps,
            Err(error) => return note(format_args!("Whether this touches a gap is not known: {error}")),
        };
        gaps.retain(|gap| gap.touches(from, to));
        if let Some(last) = gaps.last() {
            note(format_args!(
                "This touches {}, from which usage may be missing; the last is from {} to {} ({}). See `flowtally report gaps`.",
                plural(gaps.len(), "gap"),
                self.time(last.from.into()),
                self.time(last.to.into()),
                word(last.cause)
            ));
        }
    }
}
