//! `report gaps`. They are a part of the books, so the gateway is asked.

use engine::GapView;

use crate::cli::Error;
use crate::cli::client::Client;
use crate::cli::output::{Output, count, time, word};

pub fn run(client: &Client, out: &mut Output) -> Result<(), Error> {
    client.get("/v1/gaps")?.print(out, |gaps: Vec<GapView>, out| {
        if gaps.is_empty() {
            return out.line(format_args!("There are no gaps."));
        }
        let row = |gap: GapView| {
            [time(gap.from), time(gap.to), word(gap.cause), gap.source.unwrap_or_default(), count(gap.count)]
        };
        out.table(["From", "To", "Cause", "Source", ">Concerned"], gaps.into_iter().map(row))
    })
}
