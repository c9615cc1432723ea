//! `generate`: a seeded stream of flows at a set rate.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;
use types::parse_prefix;

use super::Error;
use super::output::{Output, count, plural, say, size};
use crate::config::parse_duration;
use crate::lab::{Export, Format, Pacer, TrafficSource, socket_between, socket_to};
use crate::net::unix_millis;

#[derive(Debug, clap::Args)]
pub struct GenerateOptions {
    /// The collector; give it once for each node of a cluster, and all get the same datagrams
    #[arg(long, value_name = "ADDRESS:PORT", required_unless_present = "list")]
    to: Vec<SocketAddr>,
    /// A second address of this machine that reports every flow too, as a second router on its path would
    #[arg(long, value_name = "ADDRESS", conflicts_with = "list")]
    copy_from: Option<IpAddr>,
    /// Print the subscribers as a list for the gateway, and send nothing
    #[arg(long, conflicts_with = "to")]
    list: bool,
    /// The network over which the subscribers are spread
    #[arg(long, default_value = "100.64.0.0/10", value_parser = parse_prefix)]
    network: IpNet,
    /// How many subscribers there are
    #[arg(long, default_value_t = 1000, value_name = "COUNT")]
    subscribers: u32,
    /// Flow records a second
    #[arg(long, default_value_t = 10_000, value_name = "COUNT", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    rate: u64,
    /// For how long; the stream has rate times duration records, however long they take
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// The export protocol
    #[arg(long, default_value = "ipfix")]
    format: Format,
    /// Remote ports run from 1 to this
    #[arg(long, default_value_t = 1024, value_name = "COUNT")]
    ports: u16,
    /// How many exporters share the stream, each from a port of its own
    #[arg(long, default_value_t = 1, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..=256))]
    exporters: u16,
    /// The same seed gives the same flows
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

#[derive(Default, Serialize)]
struct Sent {
    datagrams: u64,
    records: u64,
    octets: u64,
    seconds: f64,
}

pub fn run(options: &GenerateOptions, out: &mut Output) -> Result<(), Error> {
    let mut source =
        TrafficSource::new(options.network, options.subscribers, options.ports, options.seed).map_err(Error::Failed)?;
    let Some(&to) = options.to.first() else {
        say!(out, "user,address");
        return (0..options.subscribers)
            .try_for_each(|number| out.line(format_args!("user{number},{}", source.address(number))));
    };
    let failed = |error| Error::failed(format!("cannot send to {to}: {error}; is the collector running?"));
    let exporter = |_| {
        let mut sockets = options.to.iter().map(|to| socket_to(*to)).collect::<io::Result<Vec<_>>>().map_err(failed)?;
        if let Some(from) = options.copy_from {
            for to in &options.to {
                let refused = |error| Error::failed(format!("cannot send from {from} to {to}: {error}"));
                sockets.push(socket_between(from, *to).map_err(refused)?);
            }
        }
        let export = Export::new(options.format, options.network.addr().is_ipv6(), unix_millis());
        Ok((sockets, export.map_err(Error::Failed)?))
    };
    let mut exporters =
        (0..options.exporters).map(exporter).collect::<Result<Vec<(Vec<UdpSocket>, Export)>, Error>>()?;

    let total = (options.rate as f64 * options.duration.as_secs_f64()) as u64;
    let mut pacer = Pacer::new(options.rate);
    let mut sent = Sent::default();
    let mut flows = Vec::new();
    let mut datagram = Vec::new();
    while sent.records < total {
        let (sockets, export) = &mut exporters[(sent.datagrams % u64::from(options.exporters)) as usize];
        let count = (total - sent.records).min(export.records_per_datagram() as u64);
        flows.clear();
        flows.extend((0..count).map(|_| source.flow()));
        pacer.wait(count);
        export.write(&flows, unix_millis(), &mut datagram);
        // One node of a cluster may be down.
        let results = sockets.iter().map(|socket| socket.send(&datagram));
        results.reduce(Result::or).transpose().map_err(failed)?;
        sent.datagrams += 1;
        sent.records += count;
        sent.octets += flows.iter().map(|flow| u64::from(flow.octets)).sum::<u64>();
    }
    if options.copy_from.is_some() {
        sent = Sent { datagrams: 2 * sent.datagrams, records: 2 * sent.records, octets: 2 * sent.octets, ..sent };
    }
    sent.seconds = pacer.elapsed().as_secs_f64();
    if out.is_json() {
        return out.json(&sent);
    }
    let records = plural(sent.records, "record");
    let datagrams = plural(sent.datagrams, "datagram");
    say!(
        out,
        "Sent {records} in {datagrams} over {:.1} s. They stand for {} octets ({}).",
        sent.seconds,
        count(sent.octets),
        size(sent.octets)
    );
    Ok(())
}
