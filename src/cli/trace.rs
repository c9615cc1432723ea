//! `trace`: one subscriber's flows and RADIUS packets, as they pass.

use jiff::tz::TimeZone;
use types::escaped;

use super::Error;
use super::client::{Client, segment};
use super::output::{Output, count, note, plural, say, word};
use crate::net::{TraceDetail, TraceEvent};

/// Ends after `limit` events, if there is one.
pub fn run(client: &Client, key: &str, limit: Option<u64>, out: &mut Output) -> Result<(), Error> {
    let mut text = Vec::new();
    let mut shown = 0;
    let mut has_begun = false;
    let followed = client.follow(&format!("/v1/trace/{}", segment(key)), |chunk| {
        if !std::mem::replace(&mut has_begun, true) {
            note(format_args!("Following {}; Ctrl-C ends it.", escaped(key)));
        }
        text.extend(chunk);
        while let Some(end) = text.iter().position(|byte| *byte == b'\n') {
            let line: Vec<u8> = text.drain(..=end).collect();
            if end > 0 {
                if out.is_json() {
                    out.raw(&line)?
                } else {
                    show(serde_json::from_slice(&line).map_err(Error::failed)?, out)?
                }
                shown += 1;
            }
            if limit.is_some_and(|limit| shown >= limit) {
                return Err(Error::ClosedPipe);
            }
        }
        out.flush()
    });
    if matches!(followed, Err(Error::ClosedPipe)) { out.flush() } else { followed }
}

fn show(TraceEvent { time, missed, detail }: TraceEvent, out: &mut Output) -> Result<(), Error> {
    if missed > 0 {
        say!(out, "({} left out, because this output is too slow)", plural(missed, "line"));
    }
    let time = time.to_zoned_datetime(TimeZone::system()).strftime("%H:%M:%S%.3f");
    match detail {
        TraceDetail::Flow {
            source,
            src,
            dst,
            protocol,
            upload,
            download,
            is_running_total,
            rating_group,
            set_aside,
        } => {
            let remarks = [
                is_running_total.then(|| "a running total".into()),
                rating_group.map(|group| format!("rating group {group}")),
                set_aside.map(|reason| format!("NOT BILLED: {}", word(reason))),
            ];
            let remarks: String = remarks.into_iter().flatten().map(|remark: String| format!(", {remark}")).collect();
            out.line(format_args!(
                "{time}  flow from {source}: {src} > {dst}, protocol {protocol}, {} up, {} down{remarks}",
                count(upload),
                count(download)
            ))
        }
        TraceDetail::Packet { peer, is_sent, code, attributes, .. } => {
            say!(out, "{time}  {code} {} {peer}", if is_sent { "to" } else { "from" });
            attributes.iter().try_for_each(|attribute| {
                out.line(format_args!("    {} = {}", attribute.name, escaped(&attribute.value)))
            })
        }
    }
}
