//! `replay`: a capture's export datagrams, sent to a collector.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use super::Error;
use super::arguments::ReplayOptions;
use super::capture::Capture;
use super::output::{Output, note, plural};
use crate::config::{Config, DEFAULT_PATH};
use crate::lab::{Pacer, socket_to};

const MAX_EXPORTERS: usize = 512;

/// Each exporter in the capture gets a socket of its own, so that the collector keeps their templates apart.
pub fn run(options: &ReplayOptions, config: Option<&Path>, out: &mut Output) -> Result<(), Error> {
    let to = options.to.map_or_else(|| collector(config), Ok)?;
    let unreadable = |error| Error::failed(format!("{} {error}", options.file.display()));
    let mut capture = Capture::open(&options.file).map_err(unreadable)?;
    let progress =
        options.file.metadata().map_or_else(|_| ProgressBar::no_length(), |file| ProgressBar::new(file.len()));
    progress.set_style(
        ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left").map_err(Error::failed)?,
    );

    let mut sockets = HashMap::<SocketAddr, UdpSocket>::new();
    let mut pacer = Pacer::new(options.rate.into());
    let mut sent = 0_u64;
    while let Some(message) = capture.next_message().map_err(unreadable)? {
        progress.set_position(capture.position());
        if !message.is_export() {
            continue;
        }
        let failed = |error| {
            Error::failed(format!(
                "cannot send to {to} after {}: {error}; is the collector running?",
                plural(sent, "datagram")
            ))
        };
        let is_full = sockets.len() >= MAX_EXPORTERS;
        let socket = match sockets.entry(message.from) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(_) if is_full => {
                return Err(Error::failed(format!(
                    "the capture has more than {MAX_EXPORTERS} exporters; filter it first"
                )));
            }
            Entry::Vacant(new) => new.insert(socket_to(to).map_err(failed)?),
        };
        pacer.wait(1);
        socket.send(&message.payload).map_err(failed)?;
        sent += 1;
    }
    progress.finish_and_clear();
    if !capture.skipped().is_empty() {
        note(format_args!("warning: {}", capture.skipped()));
    }
    match sent {
        0 => Err(Error::failed(format!("{} holds no NetFlow, IPFIX or sFlow", options.file.display()))),
        _ if out.is_json() => out.json(&serde_json::json!({"datagrams": sent, "exporters": sockets.len(), "to": to})),
        _ => out.line(format_args!(
            "Sent {} of {} to {to}.",
            plural(sent, "datagram"),
            plural(sockets.len(), "exporter")
        )),
    }
}

/// Replayed flows are billed like any others, so the gateway is never the target unless its settings are named.
fn collector(config: Option<&Path>) -> Result<SocketAddr, Error> {
    let unnamed = || {
        Error::failed(format!(
            "name the collector with --to ADDRESS:PORT, or a gateway's settings with -c, such as -c {DEFAULT_PATH}"
        ))
    };
    let mut address = *Config::load(config.ok_or_else(unnamed)?)?.fixed.flows.first().ok_or_else(unnamed)?;
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    Ok(address)
}
