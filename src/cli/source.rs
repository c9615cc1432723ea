//! `source …`.

use std::time::Duration;

use flow::{HeldReport, StreamReport, TemplateReport};
use types::Space;

use super::arguments::SourceCommand;
use super::client::{Client, segment};
use super::output::{Output, count, counts, or_never, plural, say, time, word};
use super::{Error, status};
use crate::api::{SourceDetail, Switched};
use crate::config::show_duration;
use crate::net::ExporterView;

pub fn run(client: &Client, command: SourceCommand, out: &mut Output) -> Result<(), Error> {
    let (name, switch) = match command {
        SourceCommand::List => return client.get("/v1/sources")?.print(out, list),
        SourceCommand::Show { name } => {
            return client.get(&format!("/v1/sources/{}", segment(&name)))?.print(out, show);
        }
        SourceCommand::On { name } => (name, "on"),
        SourceCommand::Off { name } => (name, "off"),
    };
    client.post(&format!("/v1/sources/{}/{switch}", segment(&name)), "")?.print(
        out,
        |Switched { sessions_stopped }, out| {
            out.line(format_args!("The source {name} is {switch}: {} stopped.", plural(sessions_stopped, "session")))
        },
    )
}

fn list(sources: Vec<SourceDetail>, out: &mut Output) -> Result<(), Error> {
    let rows = sources.into_iter().map(|SourceDetail { source, flows, .. }| {
        let usage = if source.bill { word(source.usage) } else { "not billed".into() };
        let last_flow = format!(
            "{}{}",
            or_never(source.last_flow),
            if source.silent && source.last_flow.is_some() { " (silent)" } else { "" }
        );
        [
            source.name,
            source.address,
            usage,
            count(source.subscribers),
            count(flows.records),
            last_flow,
            count(source.radius.requests),
            or_never(source.last_radius),
        ]
    });
    out.table(["Source", "Address", "Usage", ">Subscribers", ">Records", "Last flow", ">RADIUS", "Last RADIUS"], rows)
}

fn show(detail: SourceDetail, out: &mut Output) -> Result<(), Error> {
    let source = detail.source;
    out.fields([
        ("Source", format!("{} at {}", source.name, source.address)),
        ("NAS", format!("{} ({})", source.nas_ip, source.nas_id)),
        (
            "Address space",
            if source.address_space == Space::DEFAULT.name() { String::new() } else { source.address_space },
        ),
        ("Usage", if source.bill { format!("from {}", word(source.usage)) } else { "not billed".into() }),
        ("Profile", detail.profile.unwrap_or_default()),
        ("Subscribers", count(source.subscribers)),
        ("Flows", status::flows(detail.flows)),
        ("Last flow", source.last_flow.map_or_else(|| "never".into(), time)),
        ("RADIUS", status::radius(source.radius)),
        ("Last RADIUS", source.last_radius.map(time).unwrap_or_default()),
    ])?;
    if source.nases.len() > 1 {
        say!(out);
        out.table(["NAS", ">Sessions"], source.nases.into_iter().map(|nas| [nas.name, count(nas.sessions)]))?;
    }
    if !source.unusable_records.is_empty() {
        let rows = source.unusable_records.into_iter().map(|last| {
            [
                last.cause,
                count(last.count),
                time(last.time),
                last.user.unwrap_or_default(),
                last.session_id.unwrap_or_default(),
            ]
        });
        say!(out);
        out.table(["Records not used", ">Count", "Last", "User", "Session"], rows)?;
    }
    for exporter in detail.exporters.iter().flatten() {
        show_exporter(exporter, detail.late_flow_wait_ms.unwrap_or(0), out)?;
    }
    for (index, warning) in detail.warnings.iter().flatten().enumerate() {
        say!(out, "{}warning: {warning}", if index == 0 { "\n" } else { "" });
    }
    Ok(())
}

fn show_exporter(
    ExporterView { address, report, name, interfaces, snmp_error, .. }: &ExporterView,
    wait_ms: u64,
    out: &mut Output,
) -> Result<(), Error> {
    let span = |millis: u64| show_duration(Duration::from_millis(millis));
    let skew = report.clock_skew_ms.map(|skew| match skew / 1000 {
        0 => "right".into(),
        seconds => format!(
            "{} {}",
            span(seconds.unsigned_abs().saturating_mul(1000)),
            if seconds > 0 { "ahead" } else { "behind" }
        ),
    });
    let HeldReport { sets, templates, sets_without_rate, .. } = &report.held;
    let held = [
        (*sets > 0).then(|| format!("{} for the templates {templates:?}", plural(*sets, "set"))),
        (*sets_without_rate > 0).then(|| format!("{} for a sampling rate", plural(*sets_without_rate, "set"))),
    ];
    say!(out);
    out.fields([
        ("Exporter", address.to_string()),
        ("Name", name.clone().unwrap_or_default()),
        ("SNMP fails", snmp_error.clone().unwrap_or_default()),
        ("Clock", skew.unwrap_or_default()),
        ("Longest flow", format!("{}, against a late_flow_wait of {}", span(report.longest_flow_ms), span(wait_ms))),
        ("Latest export", format!("{} after the flow's end", span(report.oldest_flow_end_ms))),
        ("Waiting", held.into_iter().flatten().collect::<Vec<_>>().join(", ")),
        ("Recognized", report.recognized.join("; ")),
        ("Last fault", report.last_malformed.clone().unwrap_or_default()),
    ])?;
    if !interfaces.is_empty() {
        let rows = interfaces.iter().map(|own| {
            let addresses: Vec<String> = own.addresses.iter().map(ToString::to_string).collect();
            [own.index.to_string(), own.name.clone(), own.class.map(word).unwrap_or_default(), addresses.join(" ")]
        });
        say!(out);
        out.table([">Interface", "Name", "Class", "Addresses"], rows)?;
    }
    report.streams.iter().try_for_each(|stream| show_stream(stream, out))
}

fn show_stream(stream: &StreamReport, out: &mut Output) -> Result<(), Error> {
    say!(out, "\n  {} from {}, domain {}", stream.protocol, stream.transport, stream.domain);
    let restarts = if stream.restarts == 1 { "restart" } else { "restarts" };
    let faults = counts([(stream.repeated, "repeated"), (stream.malformed, "malformed"), (stream.restarts, restarts)]);
    say!(
        out,
        "    {}, {}{}{faults}",
        plural(stream.datagrams, "datagram"),
        plural(stream.records, "record"),
        if faults.is_empty() { "" } else { ", " }
    );
    say!(out, "    {} in the sequence, {} {} lost", plural(stream.gaps, "gap"), count(stream.lost), stream.lost_unit);
    if let Some(sampling) = stream.sampling {
        say!(out, "    sampling: {sampling}");
    }
    stream.templates.iter().try_for_each(|template| show_template(template, out))
}

fn show_template(template: &TemplateReport, out: &mut Output) -> Result<(), Error> {
    say!(
        out,
        "    {} {}: {}",
        if template.options { "options template" } else { "template" },
        template.id,
        plural(template.records, "record")
    );
    say!(out, "      fields: {}", template.fields.join(", "));
    if !template.options {
        let names = if template.by_subscriber {
            ["upload", "upload packets", "download", "download packets"]
        } else {
            ["octets", "packets", "reverse octets", "reverse packets"]
        };
        let fields = [&template.octets, &template.packets, &template.reverse_octets, &template.reverse_packets];
        let used: Vec<String> = names
            .iter()
            .zip(fields)
            .filter_map(|(name, field)| Some(format!("{name} from {}", field.as_ref()?)))
            .collect();
        let kind = if template.running_totals { "; running totals" } else { "" };
        say!(out, "      counts: {}{kind}", if used.is_empty() { "nothing".into() } else { used.join(", ") });
    }
    Ok(())
}
